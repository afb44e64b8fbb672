"""Fit the monthly logit.

Each common move is a binary logit against staying put, with the reference's response as an offset and its own
lasso-selected inputs. Rare moves have only their level and the response. Nothing here is random.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.catalogue import reference_features
from rollrate.lazy import chdtri
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.design import Design, Matrix
from rollrate.models.learning.measures import auc, dense_ranks
from rollrate.models.learning.model import Floats
from rollrate.models.learning.rates import outcome_totals
from rollrate.models.learning.task import Split
from rollrate.models.reference.levels import Levels, blend
from rollrate.models.reference.response import Response, shares, transition_response
from rollrate.models.solvers.blas import one_thread
from rollrate.models.solvers.lasso import LassoFit, lasso_path
from rollrate.models.transition.logit import Equation, MonthlyLogit, levelled
from rollrate.models.transition.terms import Candidates, candidates
from rollrate.panel.states import CHAIN, LIVE
from rollrate.progress import progress

c = pl.col
# Stays beyond this many for each move add little, so they are thinned further.
_STAYS_PER_MOVE = 25
_WORSE_STEPS = 3
# The standard deviation of a well-filled term, over its range.
_USUAL_SPREAD = 0.15
# The chance that a field of pure noise is kept.
_FALSE_FIELDS = 0.001


class _Pair(NamedTuple):
    """The rows that made one move or stayed."""

    x: Matrix
    y: Floats
    weights: Floats
    offset: Floats


def _borrowed(split: Split) -> tuple[pl.DataFrame, Levels, Response, Floats]:
    """The rows that levels are set on, those levels, the response, and each move's shares of it."""
    seen = pl.concat([split.train, split.validation])
    known = [name for name in (*split.fields, *reference_features()) if name in seen and seen[name].count()]
    own = outcome_totals(seen, len(CHAIN)) + (0 if split.borrowed is None else split.borrowed)
    levels = blend(own, split.lending, split.settings)
    response = transition_response(split.settings.reference.of(split.lending), own, known)
    return seen, levels, response, shares(transition_probabilities(levels.counts))


def fit_matrix(split: Split) -> MonthlyLogit:
    """As a projection would use it, so that the other models are set against what they would replace."""
    return levelled(*split.once(_borrowed))


def fit_monthly_logit(split: Split) -> MonthlyLogit:
    seen, levels, response, taken = split.once(_borrowed)
    offered = candidates(split, response)
    if not offered.design.terms:
        raise TooLittleData("no input varies between loans")
    fitted, reference, reasons = {}, [], []
    for start in range(len(LIVE)):
        common = []
        for end in np.argsort(-levels.own[start], kind="stable").tolist():
            try:
                split.require_events(
                    (c("state") == LIVE[start]) & (c("outcome") == end),
                    f"moved from {LIVE[start]} to {CHAIN[end]}",
                )
                common.append(end)
            except TooLittleData as reason:
                reasons.append(reason)
                break
        # Where loans never stay, as in a book that rolls or cures each month, the commonest move stands in.
        reference.append(stay := start if start in common else int(levels.counts[start].argmax()))
        for end in (end for end in common if end != stay and stay in common):
            progress(f"logit for {LIVE[start]} to {CHAIN[end]}")
            share = taken[:, start, end] - taken[:, start, stay]
            fitted[start, end] = _fit_transition(split, offered, (start, end, stay), share)
    if not fitted:
        raise reasons[0]
    used = np.flatnonzero(np.any([move.coefficients != 0 for move in fitted.values()], axis=0))
    fitted = {
        key: move.model_copy(
            update={
                "coefficients": move.coefficients[used].astype(np.float32),
                "errors": move.errors[np.append(0, 1 + used)].astype(np.float32),
            }
        )
        for key, move in fitted.items()
    }
    model = levelled(seen, levels, response, taken, offered.design.keep(used), fitted, reference)
    ranges = {field: span for field, span in offered.design.ranges.items() if field in model.design.inputs}
    return model.model_copy(update={"ranges": ranges})


def _pair(
    rows: pl.DataFrame, design: Design, response: Response, move: tuple[int, int, int], share: Floats
) -> _Pair:
    start, end, stay = move
    rows = rows.filter(c("state") == LIVE[start], c("outcome").is_in([end, stay]))
    moved = (rows["outcome"] == end).to_numpy()
    thinning = np.where(moved, 1, max(1, (~moved).sum() / max(20_000, _STAYS_PER_MOVE * moved.sum())))
    # Multiples of the golden ratio spread the kept rows evenly over every loan's months.
    kept = (np.arange(len(rows)) * (np.sqrt(5) - 1) / 2 % 1) * thinning <= 1
    rows = rows.filter(kept)
    x = np.ascontiguousarray(design.matrix(rows))
    return _Pair(
        x, moved[kept].astype(float), rows["weight"].to_numpy() * thinning[kept], response.at(rows) @ share
    )


def _fit_transition(split: Split, offered: Candidates, move: tuple[int, int, int], share: Floats) -> Equation:
    """An adaptive lasso: a first path finds each field's strength, and a second penalises it by the inverse.

    One path alone must choose between shrinking the real effects and letting noise in.
    """
    lower, upper = offered.bounds(*move, share)
    free = np.flatnonzero(lower < upper)
    design, lower, upper = offered.design.keep(free), lower[free], upper[free]
    own, held = (
        _pair(rows, design, offered.response, move, share) for rows in (split.train, split.validation)
    )

    # A standard deviation of a term that few rows reach is a small part of it. Penalised only by that, it would take
    # a steep slope, and a projection runs along the whole of it.
    rarity = (_USUAL_SPREAD * np.ptp(own.x, axis=0)).astype(float).clip(1) ** 2

    def best_of(
        columns: Any, factors: Floats, smallest: float
    ) -> tuple[LassoFit, list[tuple[LassoFit, float]]]:
        fits = lasso_path(
            own.x[:, columns],
            own.y,
            own.weights,
            offset=own.offset,
            penalty_factors=factors,
            bounds=(lower[columns], upper[columns]),
            steps=24,
            smallest=smallest,
            tolerance=1e-5,
        )
        path = _scored(fits, held._replace(x=held.x[:, columns]), split.settings.models.select_by)
        return min(path, key=lambda point: point[1])[0], path

    with one_thread():
        first, path = best_of(slice(None), rarity, 2e-3)
        strength = np.zeros(len(design.terms))
        for group in design.groups.values():
            # A field must move the log odds by more than as many terms of pure noise would.
            spread = np.sqrt(np.cov(own.x[:, group] @ first.coefficients[group], aweights=own.weights))
            terms = max(np.count_nonzero(first.coefficients[group]), 1)
            variance = 1 / own.y.sum() + 1 / (len(own.y) - own.y.sum())
            strength[group] = spread if spread**2 > chdtri(terms, _FALSE_FIELDS) * variance else 0
        columns, coefficients = np.flatnonzero(strength), np.zeros(len(offered.design.terms))
        errors, best = np.zeros((1 + len(coefficients), 0)), path[0][0]
        if len(columns):
            factors = rarity[columns] * strength.max() / strength[columns]
            best, path = best_of(columns, factors, 2e-4)
            coefficients[free[columns]] = best.coefficients
            found = _errors(own._replace(x=own.x[:, columns]), best, factors)
            errors = np.zeros((1 + len(coefficients), found.shape[1]))
            errors[np.append(0, 1 + np.flatnonzero(coefficients))] = found
    return Equation(
        start=move[0],
        end=move[1],
        coefficients=coefficients,
        path=[
            (fit.penalty, int(np.count_nonzero(fit.coefficients)), abs(score))
            for fit, score in (path if len(columns) else path[:1])
        ],
        penalty=best.penalty,
        errors=errors,
    )


def _scored(fits: Iterator[LassoFit], held: _Pair, measure: str) -> list[tuple[LassoFit, float]]:
    """Each fit with its validation score, until they have been getting worse for a while."""
    path: list[tuple[LassoFit, float]] = []
    for fit in fits:
        log_odds = fit.log_odds(held.x, held.offset)
        losses = np.logaddexp(0, (1 - 2 * held.y) * log_odds)
        score = (
            -auc(held.y, dense_ranks(log_odds), held.weights)
            if measure == "auc"
            else np.average(losses, weights=held.weights)
        )
        path.append((fit, float(score)))
        if len(path) > 10 and np.argmin([score for _, score in path]) < len(path) - _WORSE_STEPS:
            break
    return path


def _errors(rows: _Pair, fit: LassoFit, factors: Floats) -> Floats:
    """A root of the covariance of the nonzero coefficients, under a row for the intercept that holds the level.

    It is the inverse of the information, with the penalty taken as the ridge that would shrink each one as far.
    """
    used, chances = np.flatnonzero(fit.coefficients), fit.predict(rows.x, rows.offset)
    curvatures, x = rows.weights * chances * (1 - chances), rows.x[:, used].astype(float)
    centres = curvatures @ x / curvatures.sum()
    x -= centres
    ridge = rows.weights.sum() * fit.penalty * factors[used] / np.abs(fit.coefficients[used])
    root = np.linalg.cholesky(np.linalg.inv((x.T * curvatures) @ x + np.diag(ridge + 1e-6)))
    return np.vstack([-centres @ root, root])
