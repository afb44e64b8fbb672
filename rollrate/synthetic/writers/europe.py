"""What the European templates share: a file for each cut-off, in which closed loans linger."""

from collections.abc import Iterator

import polars as pl

from rollrate.synthetic.months import CUTOFF
from rollrate.synthetic.process import Chunk
from rollrate.synthetic.writers.text import CLOSED, MONTH, choose, padded

LOAN_ID = "L" + padded(pl.col("number") + 1, 8)
BORROWER_ID = "B" + padded(pl.col("number") + 1, 8)
PROPERTY_ID = "P" + padded(pl.col("number") + 1, 8)
POOL = "SYNTHETIC-RMBS-1"
ITL_REGION = "TL" + pl.col("region").str.slice(2)

CUT_OFF = pl.col("cut_off")
"""The month of the file. `month` stays at the exit month once a loan has closed."""
ORIGINATION = pl.col("origination_month")
BEHIND = pl.col("behind") * ~CLOSED
ARREARS = BEHIND * pl.col("instalment")
IN_DEFAULT = BEHIND >= 6
ORIGINAL_VALUE = (pl.col("original_balance") / pl.col("ltv")).round(2)
CURRENT_VALUE = (ORIGINAL_VALUE * pl.col("valued_ratio")).round(2)
VALUED_IN = MONTH - pl.col("age") % 36
RECOVERED = (pl.col("exit_balance") - pl.col("net_loss")).clip(0)


def reports(chunk: Chunk, step: int, lingers: pl.Expr) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each cut-off, `step` months apart, with the latest row of each loan that is reported at it.

    A closed loan is reported once, and after that only where `lingers` holds.
    """
    revalued = choose(pl.col("age") % 36 == 0, pl.col("price_ratio")).forward_fill()
    rows = chunk.joined().with_columns(valued_ratio=revalued).collect()
    live = rows.filter(~CLOSED).partition_by("month", as_dict=True)
    closed = rows.filter(CLOSED)
    for month in range(rows["month"][0], CUTOFF + 1):
        if (CUTOFF - month) % step == 0:
            gone = closed.filter(MONTH.le(month) & (MONTH.gt(month - step) | lingers))
            report = pl.concat([live.get((month,), rows.clear()), gone]).sort("number")
            yield month, report.with_columns(cut_off=month)


def or_no_data(value: pl.Expr, code: str) -> pl.Expr:
    return value.cast(pl.String).fill_null(code)
