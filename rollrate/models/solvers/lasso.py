"""The lasso path of a binary logit, for designs with many rows and up to a few hundred columns.

The solver is proximal quasi-Newton. On such designs the cost lies in passes over the rows, and a
Hessian costs several times what a gradient does. So one Hessian is carried along the path, corrected
by BFGS updates and rebuilt only when steps stop paying. Each step's quadratic problem is solved exactly
by an active set, which unlike coordinate descent does not slow down on correlated splines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollrate.lazy import expit
from rollrate.models.solvers.blas import one_thread
from rollrate.models.solvers.logistic import FailedCheck, Floats, NotConverged, Rows, checked_rows, fit_logit
from rollrate.progress import progress

_CHUNK_CELLS = 400_000  # of the design at a time: few enough to stay in cache between two products
_MAX_STEPS = 200
_STEPS_PER_HESSIAN = 5


@dataclass(frozen=True)
class LassoFit:
    """One point of the path. `loss` is the weighted mean log loss on the training rows, without penalty."""

    penalty: float
    intercept: float
    coefficients: Floats
    loss: float

    def log_odds(self, x: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
        design = np.asarray(x)
        # Matching the design's precision spares a float64 copy of it.
        slopes = self.coefficients.astype(np.float32 if design.dtype == np.float32 else float)
        return np.asarray(design @ slopes, dtype=float) + self.intercept + np.asarray(offset, dtype=float)

    def predict(self, x: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
        """The probability of the event for each row."""
        return np.asarray(expit(self.log_odds(x, offset)))


def lasso_path(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    penalties: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    penalty_factors: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    names: Sequence[str] | None = None,
    steps: int = 30,
    smallest: float = 1e-3,
    tolerance: float = 1e-6,
) -> Iterator[LassoFit]:
    """Minimise weighted mean log loss + penalty · Σ factorⱼ |coefficientⱼ| for each penalty in turn.

    Input is checked at once, and each fit is made only when it is asked for. Columns are not rescaled,
    so standardise them first. The intercept and columns of factor 0 are not penalised, and must pass the
    checks of `fit_logit`. A constant column gets coefficient 0. `bounds` are the least and greatest value of each
    penalised coefficient, and must allow 0.

    By default there are `steps` penalties, falling geometrically from the least that keeps every
    penalised coefficient at 0 to `smallest` times that. `tolerance` bounds the estimated distance of each
    objective from its minimum, as a share of the loss without the penalised columns.
    """
    rows = checked_rows(x, y, weights, offset, names)
    width = rows.x.shape[1]
    factors = np.ones(width) if penalty_factors is None else np.asarray(penalty_factors, dtype=float)
    if factors.shape != (width,) or not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError(f"Give {width} penalty factors, one for each column, finite and not negative.")
    if steps < 1 or not 0 < smallest < 1 or not tolerance > 0:
        raise ValueError("steps and tolerance must be positive, and smallest must lie between 0 and 1.")

    lower, upper = (np.broadcast_to(np.asarray(bound, dtype=float), width) for bound in bounds)
    if not ((lower <= 0) & (upper >= 0) & ((factors > 0) | (np.isinf(lower) & np.isinf(upper)))).all():
        raise ValueError("Bounds must allow 0, and an unpenalised column can have none.")

    solver = _Solver(rows, factors, _Box(np.r_[-np.inf, lower], np.r_[np.inf, upper]), tolerance)
    if penalties is None:
        largest = solver.largest_penalty()
        path = largest * np.geomspace(1, smallest, steps if largest else 1)
    else:
        path = np.atleast_1d(np.asarray(penalties, dtype=float))
        if path.ndim != 1 or not (np.isfinite(path) & (path > 0)).all():
            raise ValueError("Penalties must be positive and finite. For no penalty, use fit_logit.")

    def fits() -> Iterator[LassoFit]:
        for number, penalty in enumerate(path, start=1):
            progress(f"lasso penalty {number} of {len(path)}")
            yield solver.fit(float(penalty))

    return fits()


class _Point(NamedTuple):
    """Parameters, intercept first, with what one pass over the rows says of them."""

    parameters: Floats
    loss: float
    gradient: Floats
    curvatures: Floats  # of the loss in each row's log odds


class _Box(NamedTuple):
    lower: Floats
    upper: Floats

    def pulls(self, point: Floats, gradient: Floats, costs: Floats) -> Floats:
        """How fast the objective falls along each parameter, signed by the direction; 0 at its best."""
        up = (-gradient - np.where(point < 0, -costs, costs)) * (point < self.upper)
        down = (gradient - np.where(point > 0, -costs, costs)) * (point > self.lower)
        return np.asarray(up.clip(0) - down.clip(0))


class _Loss:
    """The weighted mean log loss and its derivatives: products in the design's precision, sums in float64."""

    def __init__(self, rows: Rows) -> None:
        # A column far from 0 for its range, such as a year, would be all but collinear with the intercept.
        self.varies = rows.lowest < rows.highest
        distant = np.minimum(abs(rows.lowest), abs(rows.highest)) > rows.highest - rows.lowest
        self.origin = np.where(distant & self.varies, rows.lowest, 0)
        self.x = rows.x - self.origin if self.origin.any() else rows.x
        self.y, self.offset = rows.y, rows.offset
        self.weights = rows.weights / rows.weights.sum()
        size = max(256, _CHUNK_CELLS // max(1, self.x.shape[1]))
        self.chunks = [slice(start, start + size) for start in range(0, len(self.y), size)]

    def at(self, parameters: Floats) -> _Point:
        slopes = parameters[1:].astype(self.x.dtype)
        loss, gradient, curvatures = 0.0, np.zeros(len(parameters)), np.empty(len(self.y))
        for chunk in self.chunks:
            x, y, weights = self.x[chunk], self.y[chunk], self.weights[chunk]
            log_odds = x @ slopes + (self.offset[chunk] + parameters[0])
            odds = np.exp(-np.abs(log_odds))  # of the less likely outcome, so it cannot overflow
            likelier = 1 / (1 + odds)
            residuals = weights * (np.where(log_odds > 0, likelier, odds * likelier) - y)
            loss += weights @ (np.maximum(log_odds, 0) - y * log_odds - np.log(likelier))
            gradient[0] += residuals.sum()
            gradient[1:] += residuals.astype(x.dtype) @ x
            curvatures[chunk] = weights * odds * likelier**2
        return _Point(parameters, float(loss), gradient, curvatures)

    def hessian(self, point: _Point) -> Floats:
        """The Hessian, made safely positive definite. That changes the steps but not where they lead."""
        size = len(point.parameters)
        hessian = np.zeros((size, size))
        # Clipping keeps the products of float32 clear of subnormal numbers, which are very slow.
        roots = np.sqrt(point.curvatures.clip(min=1e-24)).astype(self.x.dtype)
        for chunk in self.chunks:
            scaled = self.x[chunk] * roots[chunk, None]
            hessian[1:, 1:] += scaled.T @ scaled
            hessian[0, 1:] += roots[chunk] @ scaled
        hessian[1:, 0] = hessian[0, 1:]
        hessian[0, 0] = point.curvatures.sum()

        scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
        floor = 1e-6 if self.x.dtype == np.float32 else 1e-10
        return np.asarray((vectors * values.clip(min=floor)) @ vectors.T * np.outer(scales, scales))


class _Solver:
    """Holds the last solution and the Hessian, from which the next penalty starts."""

    @one_thread()
    def __init__(self, rows: Rows, factors: Floats, box: _Box, tolerance: float) -> None:
        self.loss, self.box = _Loss(rows), box
        self.factors = np.r_[0, factors]
        self.usable = np.r_[True, self.loss.varies]
        self.point = self.loss.at(self._unpenalised_fit(rows))
        self.hessian = self.loss.hessian(self.point)
        self.scales = np.sqrt(self.hessian.diagonal())
        self.slack = tolerance * self.point.loss

    def _unpenalised_fit(self, rows: Rows) -> Floats:
        free = self.usable & (self.factors == 0)
        columns = np.flatnonzero(free[1:])
        names = [rows.names[j] for j in columns]
        try:
            fit = fit_logit(self.loss.x[:, columns], rows.y, rows.weights, offset=rows.offset, names=names)
        except FailedCheck as failure:
            failure.columns = columns[failure.columns].tolist()
            raise
        parameters = np.zeros(len(free))
        parameters[free] = fit.parameters
        return parameters

    def largest_penalty(self) -> float:
        """The least penalty at which no penalised column enters; 0 if none would at any penalty."""
        pulls = np.abs(self.box.pulls(self.point.parameters, self.point.gradient, 0 * self.factors))
        pulling = self.usable & (self.factors > 0) & (pulls > 1e-9 * self.scales)
        return float(np.max(pulls[pulling] / self.factors[pulling], initial=0))

    @one_thread()
    def fit(self, penalty: float) -> LassoFit:
        costs = penalty * self.factors
        for number in range(1, _MAX_STEPS + 1):
            start, _, gradient, _ = self.point
            target = _quadratic_lasso(self.hessian, gradient, start, costs, self.usable, self.box)
            promised = -(gradient @ (target - start) + costs @ (np.abs(target) - np.abs(start)))
            if promised <= self.slack and self._stationary(costs):
                slopes = start[1:].copy()
                return LassoFit(penalty, float(start[0] - slopes @ self.loss.origin), slopes, self.point.loss)
            if not self._step(target, costs, promised) or number % _STEPS_PER_HESSIAN == 0:
                self.hessian = self.loss.hessian(self.point)
        raise NotConverged(f"the lasso did not converge at penalty {penalty:.3g}", "standardise the inputs")

    def _stationary(self, costs: Floats) -> bool:
        """The optimality conditions, which hold or fail whatever the errors of the carried Hessian."""
        parameters, _, gradient, _ = self.point
        excess = np.abs(self.box.pulls(parameters, gradient, costs))
        return bool((excess / self.scales)[self.usable].max() <= np.sqrt(self.slack) / 3)

    def _step(self, target: Floats, costs: Floats, promised: float) -> bool:
        """Move towards the target as far as pays, and say whether that was the whole way."""
        old = self.point
        rounding = 2 * float(np.finfo(self.loss.x.dtype).eps) * old.loss + 1e-14
        ceiling = old.loss + costs @ np.abs(old.parameters) + rounding
        for length in 0.3 ** np.arange(30):
            new = self.loss.at((1 - length) * old.parameters + length * target)
            if new.loss + costs @ np.abs(new.parameters) <= ceiling - 1e-4 * length * promised:
                break
        else:
            return False
        self.point = new

        move, change = new.parameters - old.parameters, new.gradient - old.gradient
        foreseen = self.hessian @ move
        if 0 < 0.1 * (move @ foreseen) < move @ change:
            self.hessian += np.outer(change, change) / (move @ change)
            self.hessian -= np.outer(foreseen, foreseen) / (move @ foreseen)
        return bool(length == 1)


def _quadratic_lasso(
    hessian: Floats, gradient: Floats, start: Floats, costs: Floats, usable: NDArray[np.bool_], box: _Box
) -> Floats:
    """Minimise gradient · d + d · hessian · d ÷ 2 + costs · |start + d|, and return start + d.

    With the signs of the nonzero parameters held, the problem is linear. Go to its solution, or stop and
    hold the first parameter that reaches 0 or a bound on the way. At the solution, admit the column that pulls most.
    """
    point, signs = start.copy(), np.sign(start)
    active = usable & ((start != 0) | (costs == 0)) & (start > box.lower) & (start < box.upper)
    scales = np.sqrt(hessian.diagonal())
    for _ in range(50 * len(start)):
        slope = gradient + hessian @ (point - start) + costs * signs
        move = np.zeros(len(start))
        move[active] = -np.linalg.solve(hessian[np.ix_(active, active)], slope[active])
        walls = np.where((costs > 0) & (signs * move < 0), 0, np.where(move > 0, box.upper, box.lower))
        crossing = np.flatnonzero(active & (np.abs(move) > np.abs(walls - point)))
        if crossing.size:
            lengths = (walls - point)[crossing] / move[crossing]
            first = crossing[lengths.argmin()]
            point += lengths.min() * move
            point[first], active[first] = walls[first], False
            continue
        point += move
        pulls = box.pulls(point, gradient + hessian @ (point - start), costs)
        excess = np.where(usable & ~active, np.abs(pulls) / scales, 0)
        if excess.max() <= 1e-10:
            return point
        entering = excess.argmax()
        signs[entering], active[entering] = np.sign(point[entering] or pulls[entering]), True
    raise NotConverged("the lasso could not settle on a set of inputs", "look for nearly collinear ones")
