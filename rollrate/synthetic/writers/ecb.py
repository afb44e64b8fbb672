"""The ECB's RMBS template and the Bank of England's version of it."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from rollrate.synthetic.months import spell
from rollrate.synthetic.process import Chunk
from rollrate.synthetic.writers import europe
from rollrate.synthetic.writers.europe import BEHIND, CUT_OFF, ORIGINATION, or_no_data
from rollrate.synthetic.writers.text import (
    CLOSED,
    IS_LIQUIDATED,
    IS_REMOVED,
    MONTH,
    Field,
    append_csv,
    choose,
    coded,
    decimals,
    named,
    one_in,
)


def write(folder: Path, chunks: Iterable[Chunk], *, step: int = 1, boe: bool = False) -> None:
    """A file every `step` months. The ECB keeps all closed loans, the Bank of England only defaulted ones."""
    columns = named(_fields(boe))
    for chunk in chunks:
        for month, report in europe.reports(chunk, step, lingers=IS_LIQUIDATED if boe else CLOSED):
            name = f"{'boe' if boe else 'ecb'}_rmbs_{np.datetime64(month, 'M')}.csv"
            append_csv(folder / name, report.select(columns))


def _fields(boe: bool) -> dict[str, Field]:
    not_collected, not_relevant = ("ND", "ND") if boe else ("ND,1", "ND,5")

    def date(month: pl.Expr) -> pl.Expr:
        return spell(month, "%d-%m-%Y" if boe else "%Y-%m", last_day=True)

    def where(condition: pl.Expr, value: pl.Expr) -> pl.Expr:
        return or_no_data(choose(condition, value), not_relevant)

    written_off = IS_LIQUIDATED if boe else IS_LIQUIDATED & ~one_in(3)  # the rest show as redeemed at a loss
    status = (
        pl.when(europe.IN_DEFAULT | written_off)
        .then(3)
        .when(CLOSED)
        .then(4 + IS_REMOVED.cast(pl.Int32))
        .otherwise(1 + (BEHIND > 0).cast(pl.Int32))
    )
    return {
        "AR1": spell(CUT_OFF, "%d-%m-%Y" if boe else "%Y-%m-%d", last_day=True),
        "AR2": europe.POOL,
        "AR3": pl.col("loan_id"),
        "AR5": pl.col("seller"),
        "AR6": "Example Servicing Ltd",
        "AR7": europe.BORROWER_ID,
        "AR8": europe.PROPERTY_ID,
        "AR21": choose(pl.col("self_employed"), "5", "1"),
        "AR26": pl.col("income"),
        "AR27": choose(one_in(17), not_collected, "3"),
        "AR28": not_collected,
        "AR55": date(ORIGINATION),
        "AR56": date(pl.col("maturity")),
        "AR57": date(ORIGINATION),
        "AR59": coded("purpose", {"purchase": "1", "refinance": "2", "cash_out": "4"}),
        "AR61": pl.col("term"),
        "AR65": "2",
        "AR66": pl.col("original_balance"),
        "AR67": pl.col("balance"),
        "AR69": "2",
        "AR70": "1",
        "AR71": pl.col("instalment") * ~CLOSED,
        "AR72": "1",
        "AR73": not_collected if boe else "ND,4,2027-01",
        "AR84": "1",
        "AR107": "3",
        "AR108": not_relevant,
        "AR109": decimals(pl.col("current_rate") * 100, 4),
        "AR110": not_relevant,
        "AR122": choose(pl.col("modified"), "Y", "N"),
        "AR128": europe.ITL_REGION if boe else pl.col("region"),
        "AR129": not_collected if boe else "ND,3",
        "AR130": coded("occupancy", {"owner": "1", "investment": "3"}),
        "AR131": coded("property_type", {"house": "1", "flat": "2"}),
        "AR135": pl.col("ltv") * 100,
        "AR136": europe.ORIGINAL_VALUE,
        "AR138": date(ORIGINATION),
        "AR141": pl.col("balance") / europe.CURRENT_VALUE * 100,
        "AR143": europe.CURRENT_VALUE,
        "AR145": date(europe.VALUED_IN),
        "AR151": where(IS_LIQUIDATED, date(MONTH)),
        "AR166": status,
        "AR169": europe.ARREARS,
        "AR170": BEHIND,
        "AR174": choose(europe.IN_DEFAULT, "Y", "N"),
        "AR175": where(CLOSED & ~written_off, date(MONTH)),
        "AR177": where(IS_LIQUIDATED, decimals(pl.col("exit_balance"))),
        "AR178": where(IS_LIQUIDATED, date(MONTH)),
        "AR179": where(IS_LIQUIDATED, decimals(pl.col("sale_proceeds") // 10_000 * 10_000)),
        "AR180": where(IS_LIQUIDATED, decimals(pl.col("net_loss"))),
        "AR181": where(IS_LIQUIDATED, decimals(europe.RECOVERED)),
    }
