"""The plain methods: remaining life, open pool, vintage and roll rate. Each gives undiscounted lifetime loss."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.cashflows.transition_models import LIQUIDATED
from rollrate.errors import TooLittleData
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.model import Floats
from rollrate.months import months_between, shift_month
from rollrate.panel.states import CHAIN, LIVE
from rollrate.panel.tables import PRODUCT
from rollrate.settings.allowance import METHODS, EclSettings, Method
from rollrate.tables import Column, Table

c = pl.col
YEAR = 12
_RUN_OFF, _LEAST_RUN_OFF = 0.9, 0.5
# A vintage is whole if this share of its loans was first reported within so many months of being made.
_WHOLE, _REPORTED_WITHIN = 0.9, 6
_MOST_MONTHS = 1200

ALLOWANCE_METHODS = Table(
    "allowance_methods",
    "Lifetime loss on each product's pooled loans, by the model and by each plain method.",
    (Column("method", "text", "The method.", METHODS), PRODUCT),
    (
        Column("allowance", "money", "The model's is CECL's. NULL if the history cannot support the method."),
        Column("balance", "money", "What the pooled loans owe."),
        Column("chosen", "flag", "Whether it sets the product's allowance."),
        Column(
            "scale",
            "number",
            "For a chosen plain method, the factor on `ecl_lifetime` that spreads it over loans.",
        ),
        Column("source", "text", "How it was worked out, or why it is withheld."),
    ),
)


class Estimate(NamedTuple):
    allowance: float
    source: str


@dataclass(frozen=True)
class Experience:
    """What the plain methods know of one product."""

    cut_off: date
    step: int
    pool: pl.DataFrame
    """The pooled loans' `balance`, by `state`, `maturity_month` and whether they are `revolving`."""
    cohorts: pl.DataFrame
    """Its `loans`, and what was `lent` and is still `owed`, by `origination_month` and `first_month`."""
    losses: pl.DataFrame
    """Net charge-offs as `loss`, by `loan_id` and `month`, with those two months of the loan and its `exit_month`."""
    balances: pl.DataFrame
    """Its `balance` in each past `month`."""
    run_off: Floats
    """The opening balance of each future month in the baseline, as a share of today's."""
    counts: Floats
    """Its transitions, as live states × `CHAIN`."""
    severity: float

    @property
    def balance(self) -> float:
        return float(self.pool["balance"].sum())


def warm(product: Experience, settings: EclSettings) -> Estimate:
    """Weighted-average remaining maturity: the mean yearly net charge-off rate, on each future opening balance."""
    past = product.balances.filter(c("month") < product.cut_off, c("balance") > 0)
    if settings.warm_months:
        past = past.filter(c("month") >= shift_month(product.cut_off, -settings.warm_months))
    months = past.select(months_between(c("month").min(), pl.lit(product.cut_off))).item() or 0
    if months < YEAR:
        raise TooLittleData(f"it needs a year of history, and there are {months} months")
    lost = _some(product.losses.filter(c("month") > past["month"].min()))
    rate = lost / past.select(c("balance").mean()).item() * YEAR / months
    life = float(
        product.run_off[::YEAR].sum() if settings.warm_life == "years" else product.run_off.sum() / YEAR
    )
    return Estimate(
        rate * life * product.balance,
        f"{rate:.3%} a year over {months} months, for a life of {life:.2f} years counted in "
        f"{'whole years' if settings.warm_life == 'years' else 'months'}",
    )


def open_pool(product: Experience, settings: EclSettings) -> Estimate:
    """What the loans open at a past date have lost since, as a share of their balance then."""
    owed = product.cohorts.group_by(month="first_month").agg(c("owed").sum()).sort("month")
    past = product.balances.filter(c("month") < product.cut_off, c("balance") > 0).sort("month")
    past = past.join_asof(owed.with_columns(c("owed").cum_sum()), on="month")
    past = past.with_columns(gone=(1 - c("owed") / c("balance")).clip(0))
    if given := settings.open_pool_month:
        chosen = past.filter(month=given)
    elif (chosen := past.filter(c("gone") >= _RUN_OFF)).is_empty():
        chosen = past.filter(c("gone") >= _LEAST_RUN_OFF).sort(c("gone") * c("balance"))
    if chosen.is_empty():
        raise TooLittleData(
            f"it had no balance in {given:%Y-%m}, or that is not before the cut-off; change ecl.open_pool_month"
            if given
            else "no past month's loans are half run off; set ecl.open_pool_month to follow some all the same"
        )
    month, balance, gone = chosen["month", "balance", "gone"].row(-1)
    open_then = (c("first_month") <= month) & (c("exit_month") > month).fill_null(True)
    lost = _some(product.losses.filter(open_then, c("month") > month))
    return Estimate(
        lost / balance * product.balance,
        f"{lost:,.0f} lost on the {balance:,.0f} open in {month:%Y-%m}, of which {gone:.0%} has run off",
    )


def vintage(product: Experience, _: EclSettings) -> Estimate:
    """What each vintage has still to lose. Vintages and their years are counted back from the cut-off."""

    def years_ago(month: pl.Expr) -> pl.Expr:
        return (months_between(month, pl.lit(product.cut_off)) // YEAR).clip(0)

    made = years_ago(c("origination_month"))
    loans = product.cohorts.with_columns(vintage=made)
    prompt = months_between("origination_month", "first_month") <= _REPORTED_WITHIN
    early = c("loans").filter(prompt).sum() / c("loans").sum()
    vintages = loans.drop_nulls("vintage").group_by("vintage").agg(c("owed", "lent").sum(), early=early)
    whole = vintages.sort("vintage").filter((c("early") < _WHOLE).cum_sum() == 0)
    if len(whole) < 2 or whole["owed"].sum() < _WHOLE * float(loans["owed"].sum()):
        raise TooLittleData(
            "it needs two yearly vintages, and nine tenths of the balance, followed from origination"
        )
    oldest, gone = whole.select("vintage", gone=1 - c("owed") / c("lent")).row(-1)
    if not gone >= _LEAST_RUN_OFF:
        raise TooLittleData(
            "the oldest vintage is not half run off, so later years of loss have not been seen"
        )
    losses = product.losses.with_columns(vintage=made).filter(c("vintage") <= oldest)
    _some(losses)
    cells = losses.select(oldest - c("vintage"), year=(c("vintage") - years_ago(c("month"))).clip(0))
    triangle = np.zeros((oldest + 1, oldest + 1))
    np.add.at(triangle, tuple(cells.to_numpy().T), losses["loss"].to_numpy())
    lent, owed = np.zeros((2, oldest + 1))
    places = oldest - whole["vintage"].to_numpy()
    lent[places], owed[places] = whole["lent"], whole["owed"]
    developed = chain_ladder(triangle.cumsum(axis=1))
    # A vintage that is gone can lose no more.
    reserves = np.where(np.isnan(developed), _like_older(triangle, lent), developed)[owed > 0]
    if not (to_come := float(reserves.sum())) > 0:
        raise TooLittleData("the older vintages lost nothing at the ages that the open ones have ahead")
    undeveloped = np.isnan(developed[owed > 0]).sum()
    return Estimate(
        to_come * product.balance / owed.sum(),
        f"chain ladder on {len(whole)} yearly vintages, the oldest of which is {gone:.0%} run off"
        + (f"; {undeveloped} with no loss to develop take the older ones' rates" if undeveloped else ""),
    )


def chain_ladder(cumulative: Floats) -> Floats:
    """What each row of a square triangle has still to develop, or NaN if it has no loss to develop from.

    The oldest row is first, and has every column. A row counts in a year's growth only if it had a loss to grow from.
    """
    size = len(cumulative)
    latest = np.fliplr(cumulative).diagonal()
    ultimate = np.where(latest > 0, latest, np.nan)
    for year in range(1, size):
        pairs = cumulative[: size - year, year - 1 : year + 1]
        before, after = pairs[pairs[:, 0] > 0].sum(axis=0)
        ultimate[size - year :] *= after / before if before > 0 else np.nan
    return ultimate - latest


def _like_older(triangle: Floats, lent: Floats) -> Floats:
    """What each vintage would lose in the years that it has ahead, at the older ones' loss on each unit lent."""
    rates = triangle.sum(axis=0) / lent.cumsum()[::-1]
    return lent * np.append(0, rates[::-1].cumsum()[:-1])


def roll_rate(product: Experience, _: EclSettings) -> Estimate:
    """Each loan's balance, times the matrix's chance of liquidation before maturity, times severity.

    A late loan has at least a year. A line, or a loan with no maturity, has the product's average life.
    """
    chain = np.vstack([transition_probabilities(product.counts), np.eye(len(CHAIN))[len(LIVE) :]])
    chances = [np.eye(len(CHAIN))[LIQUIDATED]]
    for _step in range(_MOST_MONTHS):
        chances.append(chain @ chances[-1])
    state = c("state").cast(pl.Enum(LIVE)).to_physical().cast(pl.Int64)
    left = pl.when(~c("revolving")).then(months_between(pl.lit(product.cut_off), "maturity_month"))
    months = left.fill_null(round(float(product.run_off.sum()))).clip(YEAR * (state > 0), _MOST_MONTHS)
    steps, states = product.pool.select(months // product.step, state).cast(pl.Int64).to_numpy().T
    if safe := [LIVE[each] for each in np.unique(states) if not chances[-1][each]]:
        raise TooLittleData(f"no moves that were seen lead from {' or '.join(safe)} to liquidation")
    liquidated = float(np.array(chances)[steps, states] @ product.pool["balance"].to_numpy())
    return Estimate(
        liquidated * product.severity,
        f"{liquidated / product.balance:.2%} of the balance liquidated, at a severity of {product.severity:.1%}",
    )


def _some(losses: pl.DataFrame) -> float:
    if not (total := float(losses["loss"].sum())) > 0:
        raise TooLittleData("the history that it reads shows no net charge-off")
    return total


PLAIN_METHODS: dict[Method, Callable[[Experience, EclSettings], Estimate]] = {
    "warm": warm,
    "open_pool": open_pool,
    "vintage": vintage,
    "roll_rate": roll_rate,
}
