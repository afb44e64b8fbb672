"""What moves loans between states: a monthly model, a matrix, or the user's own speeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.contracts import LANES, Integers
from rollrate.cashflows.covariates import Covariates
from rollrate.cashflows.odds import Odds, logit_odds, network_odds, no_odds, speed_odds
from rollrate.models.chains.probabilities import transition_probabilities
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
class TransitionModel:
    """The chance of each transition, in the form that the engines take.

    A transition has its `fixed` chance, and a share of what those leave in proportion to its odds.
    All this holds until the loan matures. Arrays are live states × `CHAIN`.
    """

    bases: dict[str, Basis]
    """Where `speeds` come from, and `rolls` and `liquidations` if any had to be assumed."""
    fixed: Floats
    rows: Integers = field(default_factory=_never)
    """Each transition's row in the odds."""
    odds: Callable[[Covariates], Odds] = no_odds
    design: Design = field(default_factory=lambda: Design(terms=[]))
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    step: int = 1
    """Loans move only in every month that is a multiple of this."""

    def mixed(self, added: Floats) -> "TransitionModel":
        """With further fixed chances, which scale all others down."""
        return replace(self, fixed=self.fixed * (1 - added.sum(axis=1, keepdims=True)) + added)

    def first_chances(self, loans: pl.DataFrame) -> Floats:
        """The chances of the next move from each state, as loans × live states × `CHAIN`."""
        covariates, balance = (
            Covariates(loans, self.design.terms, None, 1),
            loans["balance"].to_numpy().astype(np.float32),
        )
        odds = self.odds(covariates)
        batches = (np.arange(first, first + LANES) % len(loans) for first in range(0, len(loans), LANES))
        found = np.hstack([odds(covariates.batch(places, balance[None, places])) for places in batches])
        ends = np.repeat([[1.0], [0.0]], len(loans), axis=1)
        shares = np.vstack([found[:, : len(loans)], ends])[self.rows].transpose(2, 0, 1)
        totals = shares.sum(axis=2, keepdims=True)
        return self.fixed + (1 - self.fixed.sum(axis=1, keepdims=True)) * shares / np.where(
            totals > 0, totals, 1
        )


def from_model(model: Model, source: str, counts: Floats, plain: Sequence[int] = ()) -> TransitionModel:
    """Loans in the `plain` states move by the matrix of `counts`, and the others by the model."""
    bases, fixed, rows = {"speeds": Basis("modelled", source)}, transition_probabilities(counts), _never()
    states = [state for state in range(len(LIVE)) if state not in plain]
    if isinstance(model, Rates):
        fixed[states] = model.table[states]
        return TransitionModel(bases, fixed)
    if isinstance(model, MonthlyLogit):
        moves = [move for move in model.moves if move.start in states]
        fixed[states], rows[states, np.take(model.reference, states)] = model.fixed[states], EVEN
        for row, move in enumerate(moves):
            rows[move.start, move.end] = row
        odds = partial(logit_odds, model.model_copy(update={"moves": moves}))
        return TransitionModel(bases, fixed, rows, odds, model.design, model.ranges)
    if isinstance(model, Network):
        fixed[states], rows[states] = 0, np.arange(len(states) * len(CHAIN)).reshape(len(states), -1)
        return TransitionModel(
            bases, fixed, rows, partial(network_odds, model, states), model.design, model.ranges
        )
    raise TypeError(f"A model of the kind {model.kind} cannot be projected. Give it a function in odds.py.")


def from_counts(counts: Integers | Floats, step: int = 1, name: str = "book") -> TransitionModel:
    source = f"the {name}'s transition matrix" + (f", applied every {step} months" if step > 1 else "")
    return TransitionModel({"speeds": Basis("modelled", source)}, transition_probabilities(counts), step=step)


def from_speeds(assumptions: Assumptions) -> TransitionModel:
    """Prepay and default at assumed speeds. A default is liquidated at once, and other late loans count as current."""
    speeds = [
        f"{v:g} {k.upper()}" if k in ("psa", "sda") else f"{v:.2%} {k.upper()}"
        for k, v in assumptions.speeds.items()
    ]
    fixed, rows = np.zeros((len(LIVE), len(CHAIN))), _never()
    fixed[DEFAULT, LIQUIDATED], rows[:DEFAULT, [CURRENT, PREPAID, LIQUIDATED]] = 1, range(3)
    basis = Basis("assumed", f"{' and '.join(speeds)}, from assumptions in book.toml")
    return TransitionModel({"speeds": basis}, fixed, rows, partial(speed_odds, assumptions))
