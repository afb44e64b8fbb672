"""What moves loans between states: a monthly model, a matrix, or the user's own speeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.contracts import LANES, Integers
from rollrate.cashflows.covariates import Covariates
from rollrate.cashflows.odds import Odds, joined_odds, logit_odds, network_odds, no_odds, speed_odds
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.design import Design, Term
from rollrate.models.learning.model import Floats, Model
from rollrate.models.learning.network import Network
from rollrate.models.learning.rates import Rates
from rollrate.models.reference.response import Response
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
    """Where `speeds`, `rolls`, `liquidations` and `responses` come from."""
    fixed: Floats
    rows: Integers = field(default_factory=_never)
    """Each transition's row in the odds."""
    odds: Callable[[Covariates], Odds] = no_odds
    design: Design = field(default_factory=lambda: Design(terms=[]))
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    step: int = 1
    """Loans move only in every month that is a multiple of this."""
    parts: Sequence[tuple[Model, Sequence[int]]] = ()
    """The models that it was made from, each with the live states that it serves."""

    def redrawn(self, random: np.random.Generator, strength: float) -> "TransitionModel":
        """Another that the same evidence allows, whose reference response is `strength` times as strong."""

        def redraw(model: Model) -> Model:
            if isinstance(model, Network) and model.base:
                member = model.members[random.integers(len(model.members))]
                return model.model_copy(update={"base": redraw(model.base), "members": [member]})
            return model.redrawn(random, strength) if isinstance(model, MonthlyLogit) else model

        parts = [(redraw(model), states) for model, states in self.parts]
        return from_models(parts, self.bases, self.step) if parts else self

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


def from_models(
    parts: Sequence[tuple[Model, Sequence[int]]], bases: dict[str, Basis], step: int = 1
) -> TransitionModel:
    """Each model moves the loans in the live states that it is paired with."""
    fixed, rows = np.zeros((len(LIVE), len(CHAIN))), _never()
    odds: list[Callable[[Covariates], Odds]] = []
    terms: list[Term] = []
    for model, served in parts:
        states, first = list(served), rows.max(initial=NEVER) + 1
        if isinstance(model, Rates):
            fixed[states] = model.table[states]
        elif isinstance(model, MonthlyLogit):
            model = model.leaving(states)
            fixed[states], rows[states, np.take(model.reference, states)] = model.fixed[states], EVEN
            for row, move in enumerate(model.moves, first):
                rows[move.start, move.end] = row
            odds.append(partial(logit_odds, model))
            terms += model.whole_design.terms
        elif isinstance(model, Network):
            rows[states] = first + np.arange(len(states) * len(CHAIN)).reshape(len(states), -1)
            odds.append(partial(network_odds, model, states))
            terms += [
                *model.design.terms,
                *(model.base.whole_design.terms if isinstance(model.base, MonthlyLogit) else ()),
            ]
        else:
            raise TypeError(
                f"A model of the kind {model.kind} cannot be projected. Give it a function in odds.py."
            )
    joined = partial(joined_odds, odds) if len(odds) > 1 else odds[0] if odds else no_odds
    return TransitionModel(bases, fixed, rows, joined, Design(terms=terms), parts[0][0].ranges, step, parts)


def from_model(model: Model, source: str, step: int = 1) -> TransitionModel:
    return from_models([(model, range(len(LIVE)))], {"speeds": Basis("modelled", source)}, step)


def from_counts(counts: Integers | Floats, step: int = 1) -> TransitionModel:
    """A matrix that nothing moves."""
    return from_model(Rates(outcomes=CHAIN, table=transition_probabilities(counts)), "a fixed matrix", step)


def from_speeds(assumptions: Assumptions, response: Response = Response()) -> TransitionModel:  # noqa: B008
    """Prepay and default at assumed speeds. A default is liquidated at once, and other late loans count as current.

    The speeds hold under the baseline, and the `response` moves them under any other scenario.
    """
    speeds = [
        f"{v:g} {k.upper()}" if k in ("psa", "sda") else f"{v:.2%} {k.upper()}"
        for k, v in assumptions.speeds.items()
    ]
    fixed, rows, response = np.zeros((len(LIVE), len(CHAIN))), _never(), response.from_baseline()
    fixed[DEFAULT, LIQUIDATED], rows[:DEFAULT, [CURRENT, PREPAID, LIQUIDATED]] = 1, range(3)
    basis = Basis("assumed", f"{' and '.join(speeds)}, from assumptions in book.toml")
    return TransitionModel(
        {"speeds": basis}, fixed, rows, partial(speed_odds, assumptions, response), response.design
    )
