"""A multinomial logit for each live state. With no terms of its own, it is a matrix that responds to the economy.

A move's probability is its odds over 1 plus the sum of all the moves' odds.
"""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
import polars as pl

from rollrate.models.learning.design import Design
from rollrate.models.learning.model import Array, Data, Floats, Model, softmax
from rollrate.models.learning.rates import Rates, state_codes
from rollrate.models.reference.levels import Levels
from rollrate.models.reference.response import Response
from rollrate.models.solvers.blas import one_thread
from rollrate.panel.states import CHAIN, LIVE

_SCALINGS = 200
# Added to a count for its sampling error, which would otherwise have no bound for a move that was all but never seen.
_HALF_A_MOVE = 0.5
# A borrowed rate is never surer than one seen on this many moves.
_MOST_BORROWED = 6


class Equation(Data):
    """The equation of one transition."""

    start: int
    end: int
    """Places in `CHAIN`."""
    intercept: float = 0.0
    coefficients: Array
    """For each term of the design, per standard deviation."""
    path: list[tuple[float, int, float]] = []
    """Each penalty tried, its number of terms, and its validation score."""
    penalty: float = 0.0
    errors: Array = np.zeros((0, 0))
    """The intercept and the coefficients × independent errors of unit variance: the doubt about the slopes."""
    shares: tuple[float, float] = (0.0, 0.0)
    """How much of the reference's default and prepayment responses it takes."""


class MonthlyLogit(Model):
    kind: str = "monthly_logit"
    design: Design
    moves: list[Equation]
    """The transitions that have odds. Stored models hold this name."""
    reference: list[int]
    """For each live state, the outcome that moves are measured against."""
    fixed: Array = np.zeros((len(LIVE), len(CHAIN)))
    """Chances that are set aside before the odds share the rest. Only the first release's models have any."""
    response: Response = Response(weights=np.zeros((0, 2)))
    """The reference's, for default and for prepayment."""
    usual: Array = np.zeros((len(LIVE), 2))
    """Its mean over each state's history."""
    counts: Array = np.full((len(LIVE), len(CHAIN)), 1e12)
    """The moves that the intercepts rest on."""

    @property
    def inputs(self) -> list[str]:
        return ["state", *self.whole_design.inputs]

    @property
    def whole_design(self) -> Design:
        return Design(terms=[*self.design.terms, *self.response.design.terms])

    @property
    def weights(self) -> Floats:
        """The whole design's terms × moves."""
        columns = [np.append(move.coefficients, self.response.weights @ move.shares) for move in self.moves]
        return np.reshape(columns, (len(self.moves), len(self.whole_design.terms))).T

    def leaving(self, states: Collection[int]) -> Self:
        """Only its moves from these states."""
        return self.model_copy(update={"moves": [move for move in self.moves if move.start in states]})

    def _log_odds(self, states: np.ndarray, scores: Floats) -> Floats:
        log_odds = np.full((len(states), len(CHAIN)), -np.inf)
        log_odds[np.arange(len(states)), np.take(self.reference, states)] = 0
        for move, score in zip(self.moves, scores.T, strict=True):
            starts = states == move.start
            log_odds[starts, move.end] = move.intercept + score[starts]
        return log_odds

    @one_thread()
    def _scores(self, rows: pl.DataFrame) -> Floats:
        weights, design = self.weights.astype(np.float32), self.whole_design
        parts = [design.matrix(batch) @ weights for batch in rows.iter_slices(50_000)]
        return np.vstack([np.empty((0, len(self.moves))), *parts])

    def _predict(self, rows: pl.DataFrame) -> Floats:
        states = state_codes(rows)
        fixed = self.fixed[states]
        return fixed + softmax(self._log_odds(states, self._scores(rows))) * (
            1 - fixed.sum(axis=1, keepdims=True)
        )

    def redrawn(self, random: np.random.Generator, strength: float) -> Self:
        """Another model that the same evidence allows, whose reference response is `strength` times as strong."""
        levels, moves = random.normal(size=self.counts.shape) / np.sqrt(self.counts + _HALF_A_MOVE), []
        for move in self.moves:
            errors = np.zeros(1 + len(move.coefficients))
            if move.errors.size:
                errors = move.errors @ random.normal(size=move.errors.shape[1])
            level = levels[move.start, move.end] - levels[move.start, self.reference[move.start]]
            pivot = (strength - 1) * self.usual[move.start] @ move.shares
            changes = {
                "intercept": move.intercept + errors[0] + level - pivot,
                "coefficients": move.coefficients + errors[1:],
                "shares": tuple(strength * share for share in move.shares),
            }
            moves.append(move.model_copy(update=changes))
        return self.model_copy(update={"moves": moves})


def is_matrix(model: Model) -> bool:
    """Whether it has no inputs of its own."""
    return isinstance(model, Rates) or (isinstance(model, MonthlyLogit) and not model.design.terms)


def levelled(
    rows: pl.DataFrame,
    levels: Levels,
    response: Response,
    shares: Floats,
    design: Design = Design(terms=[]),  # noqa: B008  (It is frozen.)
    fitted: Mapping[tuple[int, int], Equation] = {},
    reference: list[int] | None = None,
) -> MonthlyLogit:
    """The logit that expects the moves in `levels`: the book's own over `rows`, and the prior's in usual conditions.

    `rows` show the conditions that the book's moves were made in, and have `state` and `weight`. Moves that were not
    `fitted` get an intercept and their `shares` of the response.
    """
    counts, states = levels.counts, state_codes(rows)
    reference = reference or counts.argmax(axis=1).tolist()
    moves = [
        fitted.get(
            (start, end), Equation(start=start, end=end, coefficients=np.zeros(len(design.terms)))
        ).model_copy(
            update={
                "intercept": 0.0,
                "shares": tuple((shares[:, start, end] - shares[:, start, stay]).tolist()),
            }
        )
        for start, stay in enumerate(reference)
        for end in np.flatnonzero(counts[start]).tolist()
        if end != stay
    ]
    model = MonthlyLogit(outcomes=CHAIN, design=design, moves=moves, reference=reference, response=response)
    scores, responses = model._scores(rows), response.at(rows)
    intercepts, usual = np.zeros(counts.shape), np.zeros((len(LIVE), 2))
    for state in range(len(LIVE)):
        # A state that only the product's peers were seen in takes the conditions of all its rows.
        own = states == state if (states == state).any() else np.ones(len(rows), bool)
        mass = rows["weight"].to_numpy()[own]
        mass = np.append(mass * levels.own[state].sum() / max(mass.sum(), 1e-300), 0)
        mass[-1] = counts[state].sum() - mass.sum()
        with_usual = np.vstack([scores[own], np.zeros(len(moves))])
        odds = softmax(model._log_odds(np.full(len(mass), state), with_usual))
        intercepts[state] = _intercepts(odds, mass, counts[state])
        usual[state] = mass[:-1] @ responses[own] / mass.sum()
    evidence = levels.own + np.where(
        np.eye(*counts.shape), levels.prior, levels.prior.clip(max=_MOST_BORROWED)
    )
    moves = [
        move.model_copy(
            update={
                "intercept": float(
                    intercepts[move.start, move.end] - intercepts[move.start, reference[move.start]]
                )
            }
        )
        for move in moves
    ]
    return model.model_copy(
        update={"moves": moves, "usual": usual, "counts": evidence, "ranges": design.ranges}
    )


def _intercepts(odds: Floats, mass: Floats, totals: Floats) -> Floats:
    """Iterative scaling: each pass moves every outcome's expected total to the one that is wanted."""
    seen = totals > 0
    odds, factors = odds[:, seen], totals[seen] / totals.sum()
    for _ in range(_SCALINGS):
        change = totals[seen] / (
            factors * np.einsum("i,ij->j", mass / np.einsum("ij,j->i", odds, factors), odds)
        )
        factors = factors * change
        if np.abs(change - 1).max() < 1e-10:
            break
    found = np.zeros(len(totals))
    found[seen] = np.log(factors)
    return found
