"""What Freddie Mac's and Fannie Mae's tapes spell alike."""

import polars as pl

from rollrate.synthetic.writers.text import (
    CLOSED,
    IS_LIQUIDATED,
    IS_REMOVED,
    choose,
    coded,
    one_in,
    padded,
    percent,
)

ORIGINATION = pl.col("origination_month")
FIRST_PAYMENT = ORIGINATION + 1
YEAR = (ORIGINATION // 12 + 1970).cast(pl.String)
QUARTER = pl.format("{}Q{}", YEAR, ORIGINATION % 12 // 3 + 1)

CHANNEL = coded("channel", {"retail": "R", "broker": "B", "correspondent": "C"})
OCCUPANCY = coded("occupancy", {"owner": "P", "investment": "I"})
PROPERTY_TYPE = coded("property_type", {"house": "SF", "flat": "CO"})
FIRST_TIME_BUYER = choose(pl.col("first_time_buyer"), "Y", "N")
INSURED = pl.col("insurance") > 0
INSURANCE = choose(INSURED, percent("insurance"))
ZIP3 = padded(pl.col("region_row") * 110 + 21, 3)
MSA = choose(~one_in(7), pl.col("region_row") * 4000 + 10_180)

REPOSSESSED = (pl.col("behind") >= 12) & one_in(2)
"""Set by the arrears so far, never by the outcome, so that the status gives nothing away."""


def zero_balance_code(removed: pl.Expr) -> pl.Expr:
    sale = choose(one_in(11), "15", choose(one_in(3), "02", "03"))
    code = choose(IS_LIQUIDATED, choose(REPOSSESSED, "09", sale), choose(IS_REMOVED, removed, "01"))
    return choose(CLOSED, code)


def on_loss(amount: pl.Expr) -> pl.Expr:
    return choose(IS_LIQUIDATED, amount)
