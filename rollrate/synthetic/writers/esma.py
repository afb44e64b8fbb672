"""ESMA's Annex 2: a loan file and a collateral file for each cut-off."""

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

_TWO_PROPERTIES = one_in(8)


def write(folder: Path, chunks: Iterable[Chunk]) -> None:
    loans, collateral = named(_loans()), named(_collateral())
    for chunk in chunks:
        for month, report in europe.reports(chunk, step=1, lingers=CLOSED):
            stamp = np.datetime64(month, "M")
            properties = pl.concat(
                [report.with_columns(second=False), report.filter(_TWO_PROPERTIES).with_columns(second=True)]
            ).sort("number", "second")
            append_csv(folder / f"loans_{stamp}.csv", report.select(loans))
            append_csv(folder / f"collaterals_{stamp}.csv", properties.select(collateral))


def _date(month: pl.Expr) -> pl.Expr:
    return spell(month, "%Y-%m-%d", last_day=True)


def _where(condition: pl.Expr, value: Field) -> pl.Expr:
    return or_no_data(choose(condition, value), "ND5")


def _amount(code: str, value: pl.Expr) -> dict[str, Field]:
    return {code: or_no_data(decimals(value), "ND5"), f"{code}_CURRENCY": choose(value.is_not_null(), "GBP")}


def _loans() -> dict[str, Field]:
    modified = pl.col("modified")
    status = (
        pl.when(IS_LIQUIDATED)
        .then(choose(one_in(7), "REDF", choose(one_in(3), "RDMD", "DFLT")))
        .when(CLOSED)
        .then(choose(IS_REMOVED, choose(modified, "RERE", "REBR"), "RDMD"))
        .when(europe.IN_DEFAULT)
        .then(choose(one_in(5), "NDFT", "DFLT"))
        .when(BEHIND > 0)
        .then(choose(modified, "RARR", "ARRE"))
        .otherwise(choose(modified, "RNAR", "PERF"))
    )
    repurchased = IS_REMOVED | (IS_LIQUIDATED & one_in(7))
    return {
        "Sec_Id": europe.POOL,
        "Pool_Cutoff_Date": _date(CUT_OFF),
        "RREL1": europe.POOL,
        "RREL6": _date(CUT_OFF),
        "RREL3": pl.col("loan_id"),
        "RREL2": pl.col("loan_id"),
        "RREL5": europe.BORROWER_ID,
        "RREL4": europe.BORROWER_ID,
        "RREL7": _date(ORIGINATION),
        "RREL8": _where(repurchased, _date(MONTH)),
        **_amount("RREL16", pl.col("income")),
        "RREL17": "GRAN",
        "RREL19": choose(one_in(17), "ND1", "VRFD"),
        "RREL13": choose(pl.col("self_employed"), "SFEM", "EMRS"),
        "RREL27": coded("purpose", {"purchase": "PURC", "refinance": "RMRT", "cash_out": "EQRE"}),
        "RREL23": _date(ORIGINATION),
        "RREL24": _date(pl.col("maturity")),
        "RREL25": pl.col("term"),
        "RREL28": "GBP",
        **_amount("RREL30", pl.col("balance")),
        **_amount("RREL29", pl.col("original_balance")),
        "RREL37": "MNTH",
        "RREL38": "MNTH",
        "RREL35": "FRXX",
        "RREL43": decimals(pl.col("current_rate") * 100, 4),
        "RREL44": "ND5",
        "RREL42": "FXRL",
        "RREL46": "ND5",
        "RREL40": "ND4-2027-01-31",
        "RREL69": status,
        "RREL9": _where(CLOSED & ~repurchased, _date(MONTH)),
        "RREL65": _where(modified, _date(pl.col("modified_in"))),
        **_amount("RREL39", pl.col("instalment") * ~CLOSED),
        **_amount("RREL67", europe.ARREARS),
        # Days past the last whole month vary, up to 29, and a few current loans have some too.
        "RREL68": BEHIND * 30 + pl.col("number") % 30 * ((BEHIND > 0) | (~CLOSED & one_in(97, rows=True))),
        "RREL72": _where(IS_LIQUIDATED, _date(MONTH)),
        "RREL70": _where(IS_LIQUIDATED | europe.IN_DEFAULT, "PDXX"),
        **_amount("RREL71", pl.col("opening") * IS_LIQUIDATED),
        "RREL75": choose(europe.IN_DEFAULT, "TRUE", "FALSE"),
        **_amount("RREL74", choose(IS_LIQUIDATED, europe.RECOVERED)),
        **_amount("RREL73", choose(IS_LIQUIDATED, pl.col("net_loss"))),
        "RREL82": pl.col("seller"),
    }


def _collateral() -> dict[str, Field]:
    second = pl.col("second")

    def share(total: pl.Expr) -> pl.Expr:
        """This property's part of a total. A loan's parts add up to the cent."""
        smaller = (total * 0.3).round(2)
        return choose(second, smaller, total - smaller * _TWO_PROPERTIES)

    property_id = europe.PROPERTY_ID + choose(second, "B", "A")
    return {
        "Sec_Id": europe.POOL,
        "Pool_Cutoff_Date": _date(CUT_OFF),
        "RREC1": europe.POOL,
        "RREC2": pl.col("loan_id"),
        "RREC3": property_id,
        "RREC4": property_id,
        "RREC6": europe.ITL_REGION,
        "RREC8": "1",
        "RREC7": coded("occupancy", {"owner": "FOWN", "investment": "TLET"}),
        "RREC9": coded("property_type", {"house": "RHOS", "flat": "RFLT"}),
        "RREC16": pl.col("ltv") * 100,
        **_amount("RREC17", share(europe.ORIGINAL_VALUE)),
        "RREC19": _date(ORIGINATION),
        "RREC12": pl.col("balance") / europe.CURRENT_VALUE * 100,
        **_amount("RREC13", share(europe.CURRENT_VALUE)),
        "RREC15": _date(europe.VALUED_IN),
        "RREC20": _where(IS_LIQUIDATED, _date(MONTH)),
        **_amount("RREC21", choose(IS_LIQUIDATED, share(pl.col("sale_proceeds")))),
    }
