"""Freddie Mac's origination and performance files, named like its yearly samples.

A layout is known by its number of performance columns, which also dates its codes.
"""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from rollrate.synthetic.months import month_number, spell
from rollrate.synthetic.process import MASKED_AGE, Chunk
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
    padded,
    percent,
    positional,
    whole,
)

ORIGINATION_WIDTHS = {35: 31, 32: 32, 30: 31, 28: 27, 26: 27, 25: 27, 24: 27, 23: 26, 22: 26, 17: 25}
RELEASE_47 = 35

_SERVICER = "Example Servicing LLC"


def loan_id(width: int) -> pl.Expr:
    prefix, digits = ("F", 7) if width >= 30 else ("F1", 6)
    return prefix + agency.QUARTER.str.slice(2) + padded(pl.col("number_in_quarter"), digits)


def write(folder: Path, chunks: Iterable[Chunk], width: int) -> None:
    origination = positional(_origination(width), ORIGINATION_WIDTHS[width])
    performance = positional(_performance(width), width)
    prefix = "sample_perf_" if width == RELEASE_47 else "sample_svcg_"
    for chunk in chunks:
        append_pipes(folder, chunk.loans.lazy(), "sample_orig_" + agency.YEAR + ".txt", origination)
        append_pipes(folder, chunk.joined(), prefix + agency.YEAR + ".txt", performance)


def _date(month: pl.Expr) -> pl.Expr:
    return spell(month, "%Y%m")


def _negated(amount: pl.Expr) -> pl.Expr:
    """Never "-0.00"."""
    return choose(amount == 0, amount, -amount)


def _origination(width: int) -> dict[int, Field]:
    latest = width == RELEASE_47

    def or_sentinel(value: pl.Expr, sentinel: int) -> pl.Expr:
        return value.fill_null(sentinel) if width > 23 else value

    seller = pl.col("seller")
    fields: dict[int, Field] = {
        1: or_sentinel(pl.col("score"), 9999),
        2: _date(agency.FIRST_PAYMENT),
        3: agency.FIRST_TIME_BUYER,
        4: _date(agency.ORIGINATION + pl.col("term")),
        5: agency.MSA,
        6: agency.INSURANCE.cast(pl.String).fill_null("0" if latest else "000"),
        7: "1",
        8: agency.OCCUPANCY,
        9: percent("ltv"),
        10: or_sentinel(percent("dti"), 999),
        11: whole(pl.col("original_balance")),
        12: percent("ltv"),
        13: decimals(pl.col("rate") * 100, 3),
        14: agency.CHANNEL,
        15: "N",
        16: "FRM",
        17: pl.col("region"),
        18: agency.PROPERTY_TYPE,
        19: agency.ZIP3 if latest else agency.ZIP3 + "00",
        20: pl.col("loan_id"),
        21: coded("purpose", {"purchase": "P", "refinance": "N", "cash_out": "C"}),
        22: pl.col("term"),
        23: padded(pl.col("borrowers"), 1 if latest else 2),
        24: seller.str.to_uppercase() if latest else seller.replace("Other", "Other sellers"),
    }
    if latest:
        return fields | {25: "N", 27: "9", 28: "N", 29: "2", 30: "N", 31: "9999"}
    return fields | {25: _SERVICER, 28: "9", 30: "2", 31: "N", 32: choose(agency.INSURED, "N", "7")}


def _performance(width: int) -> dict[int, Field]:
    latest, recent = width == RELEASE_47, width >= 32
    modified, modified_now = pl.col("modified"), pl.col("modified_in") == MONTH
    age = pl.col("age")

    rounded = (age <= MASKED_AGE) & (pl.col("balance") > 500)
    if width < 27:
        # With no removal balance, the row before an exit is the only record of what was owed.
        rounded &= pl.col("exit_month").ne_missing(MONTH + 1)
    balance = choose(rounded, (pl.col("balance") / 1000).round() * 1000, pl.col("balance"))
    set_aside = pl.col("forborne") + pl.col("deferred") if width >= 25 else pl.col("forborne")

    status = padded(pl.col("behind").clip(upper_bound=99), 2 if latest else 1)
    code = agency.zero_balance_code(choose(modified, "16", "96") if recent else pl.lit("06"))
    deferred_now = pl.col("deferred_in") == MONTH
    if recent:
        repurchase = choose(IS_REMOVED & ~modified, _date(MONTH))
        deferral = choose(deferred_now, "C" if latest else "Y", choose(pl.col("deferrals") > 0, "P"))
    else:
        repurchase = choose(CLOSED, choose(IS_REMOVED, "Y", "N"))
        deferral = choose(deferred_now, "Y", "N")

    def cost(amount: pl.Expr) -> pl.Expr:
        return on_loss(amount if latest else _negated(amount))

    def proceeds(column: str) -> pl.Expr:
        return on_loss(_negated(pl.col(column)) if latest else pl.col(column))

    has_estimate = (MONTH.ge(month_number(2017, 4))) & ~CLOSED
    return {
        1: pl.col("loan_id"),
        2: _date(MONTH),
        3: balance,
        4: choose(agency.REPOSSESSED, "RA" if recent else "R", status),
        5: choose(modified, MONTH - pl.col("modified_in"), age) if recent else age,
        6: pl.col("maturity") - MONTH,
        7: repurchase,
        8: choose(modified_now, "Y", choose(modified, "P") if recent else None),
        9: code,
        10: choose(CLOSED, _date(MONTH)),
        11: decimals(pl.col("current_rate") * 100, 3),
        # A closing row keeps the forborne principal, on which no interest was lost.
        12: choose(CLOSED, on_loss(pl.col("forborne")).fill_null(0), set_aside),
        13: choose(CLOSED, _date(pl.col("last_paid"))),
        14: proceeds("insurance_proceeds"),
        15: proceeds("sale_proceeds"),
        16: proceeds("other_proceeds"),
        17: cost(pl.sum_horizontal("legal_costs", "upkeep_costs", "tax_costs", "other_costs")),
        18: cost(pl.col("legal_costs")),
        19: cost(pl.col("upkeep_costs")),
        20: cost(pl.col("tax_costs")),
        21: cost(pl.col("other_costs")),
        22: cost(pl.col("net_loss")) if recent else choose(IS_REMOVED, pl.lit(0.0), cost(pl.col("net_loss"))),
        23: "0.00" if latest else choose(CLOSED, "0.00"),
        24: choose(modified, "N"),
        25: deferral,
        26: choose(has_estimate, percent("indexed_ltv").clip(1), pl.lit(999) if latest else None),
        27: choose(CLOSED, pl.col("opening")),
        28: on_loss(pl.col("lost_interest")),
        32: choose(CLOSED, pl.lit(0.0), balance - set_aside),
        33: choose(agency.INSURED, "N", "7"),
        34: _SERVICER.upper(),
    }
