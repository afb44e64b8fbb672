"""What each loan owes, month by month, if it pays as agreed."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.cashflows.resets import with_resets
from rollrate.months import month_number, months_between
from rollrate.panel.schedule import amortisation_end, annuity_factor, repayment_now
from rollrate.panel.states import LIVE
from rollrate.products import LendingClass

c = pl.col
Integers = NDArray[np.int64]
TERMS = (
    *("state_code", "balance", "deferred", "accrued", "monthly_rate"),
    *("principal", "growth", "behind", "waiting", "due", "fails", "delay", "forgone"),
)
"""What the kernels read of a loan, and the place of each."""
STATE, BALANCE, DEFERRED, ACCRUED, RATE = range(5)
PRINCIPAL, GROWTH, BEHIND, WAITING, DUE, FAILS, DELAY, FORGONE = range(5, len(TERMS))
LANES = 64
"""The loans in a batch. The compiled loops run across them."""
RUN_ON_MONTHS = 60
"""A loan that is still open this long after maturity is liquidated."""
# A maturity beyond this, such as a lifetime mortgage's placeholder, is brought forward to it.
_MOST_MONTHS_LEFT = 1200
_MOST_MONTHS_TO_REPAY = 480
# A line runs off until this share of it is left, or for this long. The rest is then paid.
_LINE_TAIL, _MOST_LINE_MONTHS = 1e-4, 360


class UsualTerms(NamedTuple):
    """What stands in for a loan's missing terms, and what its product adds to them."""

    months_left: int
    rate: float
    payment_rate: float = 0.1
    """The share of its balance that a line of credit repays in a month."""
    balloon_failure: float = 0.0
    recovery_timing: Sequence[float] = (1.0,)
    """The share of what is recovered that comes in the month of a liquidation, and in each month after."""
    index_levels: Mapping[str, float] = {}
    loss_includes_interest: bool = False
    """Whether severities hold the interest that a liquidated loan did not pay."""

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


def _months_to_repay() -> pl.Expr:
    """How long an annuity's instalment takes to repay it, if that is known and within a loan's usual life."""
    shares, rate = c("balance") / c("instalment"), c("rate") / 12
    months = pl.when(rate == 0).then(shares).otherwise(-(-shares * rate).log1p() / rate.log1p())
    level = ~c("revolving") & (repayment_now().fill_null("annuity") == "annuity")
    return pl.when(level & months.is_between(0, _MOST_MONTHS_TO_REPAY)).then(months.ceil().clip(1))


def with_contract(loans: pl.DataFrame, usual: UsualTerms) -> pl.DataFrame:
    """Adds the `TERMS`.

    Every kind of loan repays `principal` with its next instalment, and `growth` more with each one after:
    an annuity's principal grows at its rate, a linear loan's is level, and an interest-only loan's is 0.
    It is `behind` by some instalments, or `waiting` some months for its first. The `lump_sum` that is left, such as a
    balloon or a deferred balance, falls due in month `due`, and a balloon `fails` with some chance. A line of
    credit repays a share of what is left, so its principal shrinks. `delay` is what the wait for recoveries takes
    off their present value. Interest that is `forgone` before a liquidation is lost besides its severity.
    """
    now = month_number("month")
    left, line = months_between("month", "maturity_month"), c("revolving")
    run_off = min(math.ceil(math.log(_LINE_TAIL) / math.log1p(-usual.payment_rate)), _MOST_LINE_MONTHS)
    # A card's date is only that of its renewal, which may have passed.
    left = pl.when(line).then(pl.min_horizontal(pl.when(left > 0).then(left), run_off)).otherwise(left)
    state = c("state").cast(pl.Enum(LIVE)).to_physical().cast(pl.Int64)
    loans = loans.with_columns(repaid_in=_months_to_repay()).with_columns(
        state_code=state,
        yearly_rate=c("rate").fill_null(usual.rate),
        left=pl.coalesce(left, "repaid_in", usual.months_left)
        .clip(upper_bound=_MOST_MONTHS_LEFT)
        .cast(pl.Int64),
        behind=c("months_late").fill_null(state),
        waiting=(months_between("month", "first_payment_month") - 1).clip(0).fill_null(0).cast(pl.Int64),
        deferred=c("deferred_balance").fill_null(0).clip(0, c("balance")),
    )
    bearing, rate = c("balance") - c("deferred"), c("yearly_rate") / 12
    payments = ((amortisation_end() - now).fill_null(c("left")) + c("behind") - c("waiting")).clip(1)
    instalment = pl.coalesce("instalment", bearing / annuity_factor(c("yearly_rate"), payments))
    kind = pl.when(line).then(pl.lit("line")).otherwise(repayment_now().fill_null("annuity"))
    level = kind.is_in(["annuity", "balloon"])
    loans = loans.with_columns(
        monthly_rate=rate,
        level_payment=level,
        payments=payments,
        # Months until an interest-only period ends, where it does so before maturity.
        amortises_in=pl.when(
            kind == "interest_only", c("amortisation_start_month") <= c("maturity_month")
        ).then(months_between("month", "amortisation_start_month") - 1),
        growth=pl.when(line)
        .then(-usual.payment_rate)
        .when(level & (rate.abs() > 1e-10))
        .then(rate)
        .otherwise(0.0),
        principal=pl.when(level)
        .then((instalment - bearing * rate).clip(0))
        .when(kind == "linear")
        .then(bearing / payments)
        .when(line)
        .then(bearing * usual.payment_rate)
        .otherwise(0.0),
        accrued=c("behind") * bearing * rate,
    )
    # A loan that has paid ahead keeps its instalment, and so ends before its maturity.
    shares = c("balance") / c("principal")
    needed = (
        pl.when(c("growth") == 0).then(shares).otherwise((shares * c("growth")).log1p() / c("growth").log1p())
    )
    ends = pl.when(needed.is_finite() & (c("deferred") == 0) & ~line).then(
        (needed - 1e-6).ceil().clip(1, 1e6).cast(pl.Int64)
    )
    loans = loans.with_columns(due=pl.min_horizontal("left", ends - c("behind") + c("waiting")))
    count = (c("due") + c("behind") - c("waiting")).clip(0)
    summed = pl.when(c("growth") == 0).then(count).otherwise(((1 + c("growth")) ** count - 1) / c("growth"))
    after = c("payments") - count
    unamortised = annuity_factor(c("yearly_rate"), after) / annuity_factor(
        c("yearly_rate"), c("payments") - c("behind") - c("amortises_in")
    )
    lump_sum = pl.coalesce(
        c("deferred") + bearing * unamortised, c("balance") - c("principal") * summed
    ).clip(0)
    discounted = (share * (1 + rate) ** -lag for lag, share in enumerate(usual.recovery_timing) if share)
    loans = with_resets(
        loans.with_columns(lump_sum=pl.when(line).then(0.0).otherwise(lump_sum)), usual.index_levels
    )
    return loans.with_columns(
        fails=(has_balloon() & (c("lump_sum") > c("deferred") + 1)).fill_null(False) * usual.balloon_failure,
        delay=1 - pl.sum_horizontal(discounted),
        forgone=pl.lit(not usual.loss_includes_interest),
        # A reset spreads the balance over all the months left.
        due=pl.when(c("floats") & c("level_payment")).then("left").otherwise("due"),
    )


def has_balloon() -> pl.Expr:
    """Whether a loan's terms leave a lump sum to refinance at maturity."""
    never_amortises = (c("amortisation_start_month") > c("original_maturity_month")).fill_null(
        c("amortisation_start_month").is_null()
    )
    bullet = (c("repayment") == "interest_only") & never_amortises
    return (bullet | (c("repayment") == "balloon") | (c("amortisation_term") > c("term"))) & ~c("revolving")
