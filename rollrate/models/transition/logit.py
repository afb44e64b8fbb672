"""A sparse multinomial logit for each live state.

Each common move is fitted as a binary logit against staying put, with its own lasso-selected inputs. Its
probability is its odds over 1 plus the sum of all the moves' odds. Rare moves keep their observed rate.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtri

from rollrate.errors import TooLittleData
from rollrate.models.learning.design import Design, Matrix
from rollrate.models.learning.measures import auc
from rollrate.models.learning.model import Array, Data, Floats, Model, softmax
from rollrate.models.learning.rates import Rates, state_codes
from rollrate.models.learning.task import Split
from rollrate.models.solvers.blas import one_thread
from rollrate.models.solvers.lasso import LassoFit, lasso_path
from rollrate.models.transition.terms import candidate_terms
from rollrate.panel.states import CHAIN, LIVE
from rollrate.progress import progress

c = pl.col
# Stays beyond this many for each move add little, so they are thinned further.
_STAYS_PER_MOVE = 25
_WORSE_STEPS = 3
# A field is dropped if it moves the log odds by less than this many standard errors, each 1 ÷ √events.
_NOISE_FLOOR = 2.5
_FALSE_FIELDS = 0.001


class Equation(Data):
    """The equation of one transition."""

    start: int
    end: int
    """Places in `CHAIN`."""
    intercept: float
    coefficients: Array
    """For each term of the design, per standard deviation."""
    path: list[tuple[float, int, float]]
    """Each penalty tried, its number of terms, and its validation score."""
    penalty: float


class MonthlyLogit(Model):
    kind: str = "monthly_logit"
    design: Design
    moves: list[Equation]
    """The modelled transitions. Stored models hold this name."""
    reference: list[int]
    """For each live state, the outcome that moves are measured against."""
    fixed: Array
    """The rates of the moves that are not modelled, with a row for each live state."""

    @property
    def inputs(self) -> list[str]:
        return ["state", *self.design.inputs]

    @one_thread()
    def _predict(self, rows: pl.DataFrame) -> Floats:
        states, x = state_codes(rows), self.design.matrix(rows)
        log_odds = np.full((len(rows), len(CHAIN)), -np.inf)
        log_odds[np.arange(len(rows)), np.take(self.reference, states)] = 0
        for move in self.moves:
            starts = states == move.start
            log_odds[starts, move.end] = move.intercept + (x @ move.coefficients)[starts]
        fixed = self.fixed[states]
        return fixed + softmax(log_odds) * (1 - fixed.sum(axis=1, keepdims=True))


def fit_monthly_logit(split: Split) -> MonthlyLogit:
    design = Design.fit(split.train, candidate_terms(split))
    if not design.terms:
        raise TooLittleData("no input varies between loans")
    fixed = Rates.fit(split.train, CHAIN, split.borrowed).table
    moves, reference, reasons = [], [], []
    for start in range(len(LIVE)):
        common = []
        for end in np.argsort(-fixed[start], kind="stable"):
            try:
                split.require_events(
                    (c("state") == LIVE[start]) & (c("outcome") == end),
                    f"moved from {LIVE[start]} to {CHAIN[end]}",
                )
                common.append(int(end))
            except TooLittleData as reason:
                reasons.append(reason)
                break
        # Where loans never stay, as in a book that rolls or cures each month, the commonest move stands in.
        reference.append(start if start in common else int(fixed[start].argmax()))
        for end in common:
            if end != reference[-1]:
                progress(f"logit for {LIVE[start]} to {CHAIN[end]}")
                moves.append(_fit_transition(split, design, start, end, reference[-1]))
        fixed[start, [*common, reference[-1]]] = 0
    if not moves:
        raise reasons[0]
    used = np.flatnonzero(np.any([move.coefficients != 0 for move in moves], axis=0))
    moves = [
        move.model_copy(update={"coefficients": move.coefficients[used].astype(np.float32)}) for move in moves
    ]
    kept = design.keep(used)
    ranges = {field: span for field, span in design.ranges.items() if field in kept.inputs}
    return MonthlyLogit(
        outcomes=CHAIN, design=kept, moves=moves, reference=reference, fixed=fixed, ranges=ranges
    )


def _pair(
    rows: pl.DataFrame, design: Design, start: int, end: int, stay: int, seed: int
) -> tuple[Matrix, Floats, Floats]:
    """Inputs, outcomes and weights of the rows that made this move or stayed."""
    rows = rows.filter(c("state") == LIVE[start], c("outcome").is_in([end, stay]))
    moved = (rows["outcome"] == end).to_numpy()
    thinning = np.where(moved, 1, max(1, (~moved).sum() / max(20_000, _STAYS_PER_MOVE * moved.sum())))
    kept = np.random.default_rng(seed).random(len(rows)) * thinning <= 1
    x = np.ascontiguousarray(design.matrix(rows.filter(kept)))
    return x, moved[kept].astype(float), (rows["weight"].to_numpy() * thinning)[kept]


def _fit_transition(split: Split, design: Design, start: int, end: int, stay: int) -> Equation:
    """An adaptive lasso: a first path finds each field's strength, and a second penalises it by the inverse.

    One path alone must choose between shrinking the real effects and letting noise in.
    """
    x, y, weights = _pair(split.train, design, start, end, stay, split.settings.seed)
    held_x, held_y, held_weights = _pair(split.validation, design, start, end, stay, split.settings.seed)

    def scored(fits: Iterator[LassoFit], columns: Any) -> list[tuple[LassoFit, float]]:
        path: list[tuple[LassoFit, float]] = []
        inputs = held_x[:, columns]
        for fit in fits:
            log_odds = fit.log_odds(inputs)
            if split.settings.models.select_by == "auc":
                path.append((fit, -auc(held_y, log_odds, held_weights)))
            else:
                path.append(
                    (
                        fit,
                        float(np.average(np.logaddexp(0, (1 - 2 * held_y) * log_odds), weights=held_weights)),
                    )
                )
            if len(path) > 10 and np.argmin([score for _, score in path]) < len(path) - _WORSE_STEPS:
                break
        return path

    with one_thread():
        path = scored(lasso_path(x, y, weights, steps=24, smallest=2e-3, tolerance=1e-5), slice(None))
        first = min(path, key=lambda point: point[1])[0]
        strength = np.zeros(len(design.terms))
        error = 1 / np.sqrt(min(y.sum(), len(y) - y.sum()))
        for group in design.groups.values():
            spread = np.sqrt(np.cov(x[:, group] @ first.coefficients[group], aweights=weights))
            floor = _NOISE_FLOOR * error
            if split.borrowed is not None:
                # Each product's few rows are searched over every field, so a field must beat what as many terms of
                # pure noise would show.
                terms = max(np.count_nonzero(first.coefficients[group]), 1)
                floor = np.sqrt(chdtri(terms, _FALSE_FIELDS) * (1 / y.sum() + 1 / (len(y) - y.sum())))
            strength[group] = spread if spread > floor else 0
        columns = np.flatnonzero(strength)
        if len(columns):
            factors = strength.max() / strength[columns]
            fits = lasso_path(
                x[:, columns], y, weights, penalty_factors=factors, steps=24, smallest=2e-4, tolerance=1e-5
            )
            path = scored(fits, columns)
        else:
            path, columns = path[:1], np.arange(len(design.terms))
    best = min(path, key=lambda point: point[1])[0]
    coefficients = np.zeros(len(design.terms))
    coefficients[columns] = best.coefficients
    return Equation(
        start=start,
        end=end,
        intercept=best.intercept,
        coefficients=coefficients,
        path=[(fit.penalty, int(np.count_nonzero(fit.coefficients)), abs(score)) for fit, score in path],
        penalty=best.penalty,
    )
