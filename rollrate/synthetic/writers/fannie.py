"""Fannie Mae's single file and its legacy pair of files, one set for each quarter."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from rollrate.synthetic.months import month_number, spell
from rollrate.synthetic.process import Chunk
from rollrate.synthetic.writers import agency
from rollrate.synthetic.writers.agency import on_loss
from rollrate.synthetic.writers.text import (
    CLOSED,
    IS_REMOVED,
    MONTH,
    Field,
    append_pipes,
    choose,
    coded,
    decimals,
    one_in,
    padded,
    percent,
    positional,
    whole,
)

LOAN_ID = (pl.col("number") * 37 + 100_000_000_019).cast(pl.String)
ACQUISITION_WIDTHS = {31: 25, 29: 24, 28: 24, 15: 23}
"""By the number of performance columns."""

# Where each legacy column sits in the single file.
_ACQUISITION = (
    2,
    4,
    5,
    8,
    10,
    13,
    14,
    15,
    20,
    21,
    22,
    23,
    24,
    26,
    27,
    28,
    29,
    30,
    31,
    33,
    34,
    35,
    25,
    73,
    81,
)
_PERFORMANCE = (2, 3, 6, 9, 12, 16, 17, 18, 19, 32, 40, 42, 44, 45, *range(51, 65), 105, 80, 74)

_MASKED = pl.col("age") < 6
_EXIT_CODE = agency.zero_balance_code(choose(pl.col("modified"), "16", choose(one_in(4), "96", "06")))
_NON_STANDARD = 112


def write(folder: Path, chunks: Iterable[Chunk], width: int) -> None:
    static = _origination("%m%Y")
    fields = {position: _ready(position, field) for position, field in static.items()} | _monthly(
        "%m%Y", "%m%Y"
    )
    if width == _NON_STANDARD:
        fields |= {109: "N", 110: "Y", 111: "N", 112: "N"}
    elif width > _NON_STANDARD:
        scored = MONTH.lt(month_number(2026, 3))
        fields |= {
            24: choose(scored, fields[24]),
            25: choose(scored, fields[25]),
            111: choose(MONTH.ge(month_number(2025, 12)), pl.col("score")),
        }
    columns = positional(fields, width)
    # Origination fields repeat on every row, so they are spelt once for each loan.
    spelt = {f"c{position}": field for position, field in static.items() if isinstance(field, pl.Expr)}
    for chunk in chunks:
        loans = chunk.loans.with_columns(**spelt, file=agency.QUARTER + ".csv")
        append_pipes(folder, Chunk(loans, chunk.months).joined(), pl.col("file"), columns)


def write_legacy(folder: Path, chunks: Iterable[Chunk], width: int) -> None:
    fields = _origination("%m/%Y") | _monthly("%m/%Y", "%m/%d/%Y")
    fields |= {
        9: decimals(pl.col("current_rate") * 100, 3),
        10: whole(pl.col("original_balance")),
        12: choose(CLOSED, pl.col("opening"), choose(~_MASKED, pl.col("balance"))),
        16: pl.col("age"),
        17: pl.col("maturity") - MONTH,
        19: spell(pl.col("maturity"), "%m/%Y"),
        40: choose(CLOSED, "X", pl.col("behind").cast(pl.String)),
        42: choose(pl.col("modified"), "Y", "N"),
    }
    if width == 15:
        fields[51] = choose(_EXIT_CODE == "06", spell(MONTH, "%m/%d/%Y"))  # the repurchase date

    def arranged(order: tuple[int, ...], count: int) -> list[pl.Expr]:
        return positional({place: fields.get(source) for place, source in enumerate(order, start=1)}, count)

    acquisition, performance = (
        arranged(_ACQUISITION, ACQUISITION_WIDTHS[width]),
        arranged(_PERFORMANCE, width),
    )
    for chunk in chunks:
        append_pipes(folder, chunk.loans.lazy(), "Acquisition_" + agency.QUARTER + ".txt", acquisition)
        append_pipes(folder, chunk.joined(), "Performance_" + agency.QUARTER + ".txt", performance)


def _ready(position: int, field: Field) -> Field:
    return pl.col(f"c{position}") if isinstance(field, pl.Expr) else field


def _origination(form: str) -> dict[int, Field]:
    # The loan's score is the lower of its borrowers', and either borrower may have it.
    score, joint = pl.col("score"), pl.col("borrowers") > 1
    higher = (score + pl.col("number") % 23).clip(upper_bound=850)
    return {
        2: pl.col("loan_id"),
        4: agency.CHANNEL,
        5: pl.col("seller"),
        8: decimals(pl.col("rate") * 100, 3),
        10: decimals(pl.col("original_balance")),
        13: pl.col("term"),
        14: spell(agency.ORIGINATION, form),
        15: spell(agency.FIRST_PAYMENT, form),
        20: percent("ltv"),
        21: percent("ltv"),
        22: pl.col("borrowers"),
        23: percent("dti"),
        24: choose(joint & one_in(3), higher, score),
        25: choose(joint, choose(one_in(3), score, higher)),
        26: agency.FIRST_TIME_BUYER,
        27: coded("purpose", {"purchase": "P", "refinance": "R", "cash_out": "C"}),
        28: agency.PROPERTY_TYPE,
        29: "1",
        30: agency.OCCUPANCY,
        31: pl.col("region"),
        32: padded(agency.MSA.fill_null(0), 5),
        33: agency.ZIP3,
        34: agency.INSURANCE,
        35: "FRM",
        36: "N",
        37: "N",
        73: choose(agency.INSURED, "1"),
        79: "7",
        81: "N",
        86: "A",
        87: "N",
        103: "N",
    }


def _monthly(month_form: str, day_form: str) -> dict[int, Field]:
    live, remaining = ~CLOSED, pl.col("maturity") - MONTH
    has_deferral = pl.col("deferrals") > 0
    since_april_2020, since_july_2020 = (live & (MONTH.ge(month_number(2020, month))) for month in (4, 7))
    closing_day = on_loss(spell(MONTH, day_form))
    return {
        3: spell(MONTH, day_form),
        6: choose(live, "Example Servicing LLC"),
        9: choose(live, decimals(pl.col("current_rate") * 100, 3)),
        12: choose(_MASKED, pl.lit(0.0), pl.col("balance")),
        16: choose(live, pl.col("age")),
        17: choose(live, remaining),
        18: choose(live & ~pl.col("modified"), remaining.clip(0)),
        19: choose(live, spell(pl.col("maturity"), month_form)),
        40: choose(live, padded(pl.col("behind").clip(upper_bound=99), 2), "XX"),
        42: choose(live, choose(pl.col("modified"), "Y", "N")),
        44: _EXIT_CODE,
        45: choose(CLOSED, spell(MONTH, month_form)),
        46: choose(CLOSED, pl.col("opening")),
        49: choose(since_april_2020 & (pl.col("age") > 6), pl.col("principal")),
        51: on_loss(spell(pl.col("last_paid"), day_form)),
        52: closing_day,
        53: closing_day,
        54: on_loss(pl.col("legal_costs")),
        55: on_loss(pl.col("upkeep_costs")),
        57: on_loss(pl.col("other_costs")),
        58: on_loss(pl.col("tax_costs")),
        59: on_loss(pl.col("sale_proceeds")),
        60: on_loss(choose(agency.INSURED, pl.col("insurance_proceeds"))),
        62: on_loss(pl.col("other_proceeds")),
        63: choose(pl.col("modified"), pl.col("forborne")),
        74: choose(live, "N"),
        102: choose(since_april_2020, "7"),
        105: choose(CLOSED, choose(IS_REMOVED & ~pl.col("modified"), "Y", "N")),
        106: choose(since_july_2020, choose(has_deferral, "P", "7")),
        107: choose(live & has_deferral, pl.col("deferrals")),
        108: choose(live & has_deferral, pl.col("deferred")),
        109: "7",
    }
