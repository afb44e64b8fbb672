"""When each loan's rate resets, and to what."""

from collections.abc import Mapping

import polars as pl

from rollrate.macro.indexes import index_named
from rollrate.macro.series import INDEXES
from rollrate.months import months_between
from rollrate.panel.schedule import may_float

c = pl.col
RESETS = (
    *("yearly_rate", "reset_in", "reset_every", "next_cap", "later_cap", "highest", "lowest"),
    *("indexed_rate", "index", "amortises_in", "payments", "level_payment"),
)
"""What the kernel that recasts a schedule reads of a loan, and the place of each. NaN is never."""
(
    YEARLY,
    RESET_IN,
    EVERY,
    NEXT_CAP,
    LATER_CAP,
    HIGHEST,
    LOWEST,
    INDEXED,
    INDEX,
    AMORTISES_IN,
    PAYMENTS,
    LEVEL,
) = range(len(RESETS))
_SHORT_RATE = INDEXES.index("treasury_3m")
_NO_LIMIT = 10.0


def with_resets(loans: pl.DataFrame, levels: Mapping[str, float]) -> pl.DataFrame:
    """Adds `floats`, the `RESETS`, and whether the `margin_assumed` or the `reset_assumed`.

    A reset aims at `indexed_rate` plus the index's change. That is today's index plus the margin, or else today's
    rate. An index that is not known moves as the short Treasury rate does.
    """

    def given(name: str) -> pl.Expr:
        return pl.when(c(name) > 0).then(name)

    age, named = months_between("origination_month", "month"), index_named(c("rate_index"))
    told, to_first = months_between("month", "next_reset_month"), given("fixed_months") - age
    has_fixed_period = (
        c("rate_type").str.contains("^fixed").fill_null(False) | pl.coalesce(told, to_first).is_not_null()
    )
    every = pl.coalesce(given("reset_months"), pl.when(has_fixed_period).then(12).otherwise(1))
    planned = pl.coalesce(told, to_first, -age, 0)
    # A date that has passed is rolled on by whole intervals.
    reset_in = pl.when(planned > 0).then(planned).otherwise(every - (-planned) % every)
    floats = (may_float() | ((told > 0) & c("rate_type").is_null())).fill_null(False)
    indexed = named.replace_strict(levels, default=None, return_dtype=pl.Float64) + c("margin")
    is_first = pl.coalesce(to_first > 0, told > every, False)
    rate, span = c("yearly_rate"), given("lifetime_cap")
    highest = pl.min_horizontal(given("rate_ceiling"), pl.coalesce("original_rate", rate) + span, _NO_LIMIT)
    lowest = pl.coalesce(given("rate_floor"), pl.coalesce("original_rate", rate) - span, 0).clip(0)
    return loans.with_columns(
        floats=floats,
        reset_in=pl.when(floats).then(reset_in),
        reset_every=every,
        next_cap=pl.coalesce(pl.when(is_first).then(given("first_cap")), given("periodic_cap"), _NO_LIMIT),
        later_cap=given("periodic_cap").fill_null(_NO_LIMIT),
        highest=pl.max_horizontal(highest, rate),
        lowest=pl.min_horizontal(lowest, rate),
        indexed_rate=pl.coalesce(indexed, rate),
        index=named.replace_strict(INDEXES, range(len(INDEXES)), default=_SHORT_RATE).fill_null(_SHORT_RATE),
        margin_assumed=floats & indexed.is_null(),
        reset_assumed=floats & pl.coalesce(told, to_first, given("reset_months")).is_null(),
    )


def assumed_resets(counts: Mapping[str, float]) -> list[str]:
    """What had to be assumed, in words, given how many loans have each flag of `with_resets`."""
    causes = {
        "margin_assumed": "have no margin, or no series for their index, and move with it from today's rate",
        "reset_assumed": "have no reset dates, and reset monthly, or yearly if they have fixed periods",
    }
    return [f"{count:,} floating loans {text}" for name, text in causes.items() if (count := counts[name])]
