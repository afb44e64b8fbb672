"""What each loan owes, month by month, if it pays as agreed."""

from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.months import month_number, months_between
from rollrate.panel.schedule import amortisation_end, annuity_factor, repayment_now
from rollrate.panel.states import LIVE
from rollrate.products import LendingClass

c = pl.col
Integers = NDArray[np.int64]
TERMS = (
    *("state_code", "balance", "deferred", "accrued", "monthly_rate"),
    *("principal", "growth", "behind", "waiting", "due"),
)
"""What the kernels read of a loan, and the place of each."""
STATE, BALANCE, DEFERRED, ACCRUED, RATE, PRINCIPAL, GROWTH, BEHIND, WAITING, DUE = range(len(TERMS))
LANES = 64
"""The loans in a batch. The compiled loops run across them."""
RUN_ON_MONTHS = 60
"""A loan that is still open this long after maturity is liquidated."""
# A maturity beyond this, such as a lifetime mortgage's placeholder, is brought forward to it.
_MOST_MONTHS_LEFT = 1200


class UsualTerms(NamedTuple):
    """What stands in for a loan's missing terms."""

    months_left: int
    rate: float

    @classmethod
    def of(cls, loans: pl.DataFrame, lending: LendingClass) -> Self:
        left = months_between("month", "maturity_month").median().ceil().fill_null(lending.months_left)
        return cls(*loans.select(left.cast(pl.Int64), c("rate").median().fill_null(0)).row(0))

    def assumed(self, no_maturity: int, no_rate: int) -> list[str]:
        """The same in words, given how many loans lack each."""
        return [
            f"{count:,} loans have no {what}, and are given {value}"
            for count, what, value in (
                (no_maturity, "maturity date", f"{self.months_left} months"),
                (no_rate, "interest rate", f"{self.rate:.2%}"),
            )
            if count
        ]


def with_contract(loans: pl.DataFrame, usual: UsualTerms) -> pl.DataFrame:
    """Adds the `TERMS`.

    Every kind of loan repays `principal` with its next instalment, and `growth` more with each one after:
    an annuity's principal grows at its rate, a linear loan's is level, and an interest-only loan's is 0.
    It is `behind` by some instalments, or `waiting` some months for its first. The `lump_sum` that is left, such as a
    balloon or a deferred balance, falls due in month `due`.
    """
    now = month_number("month")
    left = months_between("month", "maturity_month")
    state = c("state").cast(pl.Enum(LIVE)).to_physical().cast(pl.Int64)
    loans = loans.with_columns(
        state_code=state,
        yearly_rate=c("rate").fill_null(usual.rate),
        left=left.fill_null(usual.months_left).clip(upper_bound=_MOST_MONTHS_LEFT).cast(pl.Int64),
        behind=c("months_late").fill_null(state),
        waiting=(months_between("month", "first_payment_month") - 1).clip(0).fill_null(0).cast(pl.Int64),
        deferred=c("deferred_balance").fill_null(0).clip(0, c("balance")),
    )
    bearing, rate = c("balance") - c("deferred"), c("yearly_rate") / 12
    payments = ((amortisation_end() - now).fill_null(c("left")) + c("behind") - c("waiting")).clip(1)
    instalment = pl.coalesce("instalment", bearing / annuity_factor(c("yearly_rate"), payments))
    kind = repayment_now().fill_null("annuity")
    level = kind.is_in(["annuity", "balloon"])
    loans = loans.with_columns(
        monthly_rate=rate,
        level_payment=level,
        growth=pl.when(level & (rate.abs() > 1e-10)).then(rate).otherwise(0.0),
        principal=pl.when(level)
        .then((instalment - bearing * rate).clip(0))
        .when(kind == "linear")
        .then(bearing / payments)
        .otherwise(0.0),
        accrued=c("behind") * bearing * rate,
    )
    # A loan that has paid ahead keeps its instalment, and so ends before its maturity.
    shares = c("balance") / c("principal")
    needed = (
        pl.when(c("growth") == 0).then(shares).otherwise((shares * c("growth")).log1p() / c("growth").log1p())
    )
    ends = pl.when(needed.is_finite() & (c("deferred") == 0)).then(
        (needed - 1e-6).ceil().clip(1, 1e6).cast(pl.Int64)
    )
    loans = loans.with_columns(due=pl.min_horizontal("left", ends - c("behind") + c("waiting")))
    count = (c("due") + c("behind") - c("waiting")).clip(0)
    summed = pl.when(c("growth") == 0).then(count).otherwise(((1 + c("growth")) ** count - 1) / c("growth"))
    return loans.with_columns(lump_sum=(c("balance") - c("principal") * summed).clip(0))
