"""What moves loans between states: a monthly model, a matrix, or the user's own speeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.contracts import LANES, Integers
from rollrate.cashflows.covariates import Months
from rollrate.cashflows.odds import Odds, logit_odds, network_odds, no_odds, speed_odds
from rollrate.models.learning.design import Design
from rollrate.models.learning.model import Floats, Model
from rollrate.models.learning.network import Network
from rollrate.models.learning.rates import Rates
from rollrate.models.transition.logit import MonthlyLogit
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings.risk import Assumptions

CURRENT, DEFAULT, PREPAID, LIQUIDATED = map(CHAIN.index, ("current", "dpd90", "prepaid", "liquidated"))
NEVER, EVEN = -1, -2
"""In place of a row of odds: odds of 0, and of 1."""


def _never() -> Integers:
    return np.full((len(LIVE), len(CHAIN)), NEVER)


@dataclass(frozen=True)
class Driver:
    """A move has its `fixed` chance, and a share of what those leave in proportion to its odds.

    All this holds until the loan matures. Arrays are live states × `CHAIN`.
    """

    bases: dict[str, Basis]
    """Where `speeds` come from, and `rolls` and `liquidations` if any had to be assumed."""
    fixed: Floats
    rows: Integers = field(default_factory=_never)
    """Each move's row in the odds."""
    odds: Callable[[Months], Odds] = no_odds
    design: Design = field(default_factory=lambda: Design(terms=[]))
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    step: int = 1
    """Loans move only in every month that is a multiple of this."""

    def mixed(self, added: Floats) -> "Driver":
        """With further fixed chances, which scale all others down."""
        return replace(self, fixed=self.fixed * (1 - added.sum(axis=1, keepdims=True)) + added)

    def first_chances(self, loans: pl.DataFrame) -> Floats:
        """The chances of the next move from each state, as loans × live states × `CHAIN`."""
        months, balance = (
            Months(loans, self.design.terms, None, 1),
            loans["balance"].to_numpy().astype(np.float32),
        )
        odds = self.odds(months)
        batches = (np.arange(first, first + LANES) % len(loans) for first in range(0, len(loans), LANES))
        found = np.hstack([odds(months.batch(places, balance[None, places])) for places in batches])
        ends = np.repeat([[1.0], [0.0]], len(loans), axis=1)
        shares = np.vstack([found[:, : len(loans)], ends])[self.rows].transpose(2, 0, 1)
        totals = shares.sum(axis=2, keepdims=True)
        return self.fixed + (1 - self.fixed.sum(axis=1, keepdims=True)) * shares / np.where(
            totals > 0, totals, 1
        )


def model_driver(model: Model, source: str, counts: Integers, plain: Sequence[int] = ()) -> Driver:
    """Loans in the `plain` states move by the matrix of `counts`, and the others by the model."""
    bases, fixed, rows = {"speeds": Basis("modelled", source)}, _matrix(counts), _never()
    states = [state for state in range(len(LIVE)) if state not in plain]
    if isinstance(model, Rates):
        fixed[states] = model.table[states]
        return Driver(bases, fixed)
    if isinstance(model, MonthlyLogit):
        moves = [move for move in model.moves if move.start in states]
        fixed[states], rows[states, np.take(model.reference, states)] = model.fixed[states], EVEN
        for row, move in enumerate(moves):
            rows[move.start, move.end] = row
        odds = partial(logit_odds, model.model_copy(update={"moves": moves}))
        return Driver(bases, fixed, rows, odds, model.design, model.ranges)
    if isinstance(model, Network):
        fixed[states], rows[states] = 0, np.arange(len(states) * len(CHAIN)).reshape(len(states), -1)
        return Driver(bases, fixed, rows, partial(network_odds, model, states), model.design, model.ranges)
    raise TypeError(f"A model of the kind {model.kind} cannot be projected. Give it a function in odds.py.")


def matrix_driver(counts: Integers | Floats, step: int = 1) -> Driver:
    source = "the book's transition matrix" + (f", applied every {step} months" if step > 1 else "")
    return Driver({"speeds": Basis("modelled", source)}, _matrix(counts), step=step)


def _matrix(counts: Integers | Floats) -> Floats:
    """`counts` has a row for each live state. One with no moves stays in place."""
    totals = counts.sum(axis=1, keepdims=True)
    return np.divide(counts, totals, out=np.eye(len(LIVE), len(CHAIN)), where=totals > 0)


def assumed_driver(assumptions: Assumptions) -> Driver:
    """A default is liquidated at once, as is a loan already in default. Other late loans count as current."""
    speeds = [
        f"{v:g} {k.upper()}" if k in ("psa", "sda") else f"{v:.2%} {k.upper()}"
        for k, v in assumptions.speeds.items()
    ]
    fixed, rows = np.zeros((len(LIVE), len(CHAIN))), _never()
    fixed[DEFAULT, LIQUIDATED], rows[:DEFAULT, [CURRENT, PREPAID, LIQUIDATED]] = 1, range(3)
    basis = Basis("assumed", f"{' and '.join(speeds)}, from assumptions in book.toml")
    return Driver({"speeds": basis}, fixed, rows, partial(speed_odds, assumptions))
