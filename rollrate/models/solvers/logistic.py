"""The unpenalised binary logit, with checks that refuse a fit whose numbers would mean nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollrate.errors import TooLittleData
from rollrate.lazy import expit, log_expit
from rollrate.models.solvers.blas import one_thread

Floats = NDArray[np.float64]
Design = NDArray[np.floating[Any]]

_MAX_STEPS = 60
_SETTLED = 1e-8  # the most that a last Newton step may move any row's log odds
_SINGULAR = 1e-11  # smallest eigenvalue over largest; below this, inverting loses too many digits


class FailedCheck(TooLittleData):
    """The data do not determine the model. `columns` has the positions of the inputs at fault, if known."""

    def __init__(self, cause: str, remedy: str, columns: Iterable[int] = ()) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.columns = [int(column) for column in columns]


class OneOutcome(FailedCheck):
    """There are no events, or nothing else."""


class ConstantColumns(FailedCheck):
    """Some inputs never vary."""


class CollinearColumns(FailedCheck):
    """Some inputs are combinations of earlier ones. Dropping `columns` mends it."""


class Separation(FailedCheck):
    """Some inputs predict the outcome without error, so their best coefficients are infinite."""


class NotConverged(FailedCheck):
    """The solver did not reach the optimum."""


@dataclass(frozen=True)
class LogitFit:
    """A fitted logit. `parameters`, `standard_errors` and `covariance` put the intercept first."""

    parameters: Floats
    covariance: Floats
    log_likelihood: float

    @property
    def intercept(self) -> float:
        return float(self.parameters[0])

    @property
    def coefficients(self) -> Floats:
        """One for each column, without the intercept."""
        return self.parameters[1:]

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def predict(self, x: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
        """The probability of the event for each row."""
        return np.asarray(expit(self.intercept + np.asarray(x) @ self.coefficients + np.asarray(offset)))


class Rows(NamedTuple):
    """The checked input of a fit, without the rows of weight 0."""

    x: Design
    y: Floats
    weights: Floats
    offset: Floats
    names: list[str]
    lowest: Design
    highest: Design


def checked_rows(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None,
    offset: ArrayLike | None,
    names: Sequence[str] | None,
) -> Rows:
    """Refuse malformed input with a ValueError. A float32 design is kept as it is, and not copied."""
    design = np.asarray(x)
    if design.dtype != np.float32:
        design = design.astype(float, copy=False)
    if design.ndim != 2:
        raise ValueError(f"x must have a row for each case and a column for each input; got {design.shape}.")
    count, width = design.shape
    labels = [f"column {j}" for j in range(width)] if names is None else list(names)
    if len(labels) != width:
        raise ValueError(f"There are {len(labels)} names for {width} columns.")

    events = _vector(y, count, "y")
    sizes = np.ones(count) if weights is None else _vector(weights, count, "weights")
    shifts = np.zeros(count) if offset is None else _vector(offset, count, "offset")
    if not ((events == 0) | (events == 1)).all():
        raise ValueError("y must hold only 0 and 1.")
    if (sizes < 0).any():
        raise ValueError("Weights cannot be negative.")
    if not (used := sizes > 0).all():
        design, events, sizes, shifts = design[used], events[used], sizes[used], shifts[used]
    if events.all() or not events.any():
        raise OneOutcome(f"{int(events.sum()):,} events in {len(events):,} rows", "needs both outcomes")

    lowest, highest = design.min(axis=0), design.max(axis=0)
    if (broken := np.flatnonzero(~(np.isfinite(lowest) & np.isfinite(highest)))).size:
        raise ValueError(f"Missing or infinite values in {_listed(labels, broken)}. Fill them, or drop rows.")
    return Rows(design, events, sizes, shifts, labels, lowest, highest)


@one_thread()
def fit_logit(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> LogitFit:
    """Fit log odds = intercept + x · coefficients + offset by maximum likelihood.

    A weight is a frequency: a row of weight 3 counts as three rows, in the standard errors too. `names`
    label the columns in messages. Raises a `FailedCheck` if the data do not determine the fit.
    """
    rows = checked_rows(x, y, weights, offset, names)
    if (constant := np.flatnonzero(rows.lowest == rows.highest)).size:
        raise ConstantColumns(f"no variation in {_listed(rows.names, constant)}", "leave it out", constant)

    design = np.column_stack([np.ones(len(rows.y)), rows.x])
    centres = design[:, 1:].mean(axis=0)
    design[:, 1:] -= centres
    scales = design[:, 1:].std(axis=0)
    design[:, 1:] /= scales
    _check_collinearity(design[:, 1:], rows.names)
    fit = _maximise(design, rows)

    to_units = np.diag(np.r_[1, 1 / scales])
    to_units[0, 1:] = -centres / scales
    return LogitFit(to_units @ fit.parameters, to_units @ fit.covariance @ to_units.T, fit.log_likelihood)


def _vector(values: ArrayLike, count: int, what: str) -> Floats:
    vector = np.asarray(values, dtype=float)
    if vector.shape != (count,):
        raise ValueError(f"{what} must have one value for each of {count:,} rows; got shape {vector.shape}.")
    if not np.isfinite(vector).all():
        raise ValueError(f"Missing or infinite values in {what}.")
    return vector


def _listed(names: Sequence[str], columns: Iterable[int]) -> str:
    return ", ".join(names[column] for column in columns)


def _check_collinearity(standardised: Floats, names: Sequence[str]) -> None:
    """Sweep the columns in order, and name those that the earlier ones leave no variance to."""
    unexplained = standardised.T @ standardised / len(standardised)
    redundant = []
    for j in range(len(names)):
        if unexplained[j, j] < 1e-9:
            redundant.append(j)
        else:
            unexplained -= np.outer(unexplained[j], unexplained[j]) / unexplained[j, j]
    if redundant:
        raise CollinearColumns(
            f"{_listed(names, redundant)} can be worked out from the other inputs", "leave it out", redundant
        )


def _maximise(design: Floats, rows: Rows) -> LogitFit:
    """Newton's method with step halving.

    It stops on the size of the step. Under separation the likelihood levels off while the coefficients
    go on growing, so a test on the likelihood would report success.
    """
    signs = 2 * rows.y - 1
    rate = np.average(rows.y, weights=rows.weights)
    parameters, step = np.zeros((2, design.shape[1]))
    parameters[0] = np.log(rate / (1 - rate)) - np.average(rows.offset, weights=rows.weights)
    margins = signs * (parameters[0] + rows.offset)  # log odds of the outcome that happened
    likelihood = rows.weights @ log_expit(margins)

    for _ in range(_MAX_STEPS):
        missed = expit(-margins)
        information = (design.T * (rows.weights * missed * expit(margins))) @ design
        eigenvalues = np.linalg.eigvalsh(information)
        if eigenvalues[0] <= _SINGULAR * eigenvalues[-1]:
            break
        step = np.linalg.solve(information, (rows.weights * signs * missed) @ design)
        gains = signs * (design @ step)
        if np.abs(gains).max() < _SETTLED:
            return LogitFit(parameters + step, np.linalg.inv(information), float(likelihood))
        for length in 0.5 ** np.arange(50):
            reached = rows.weights @ log_expit(margins + length * gains)
            if reached >= likelihood * (1 + 1e-12):
                break
        parameters, margins, likelihood = parameters + length * step, margins + length * gains, reached

    for direction in (step, parameters):
        _check_separation(signs * (design @ direction), direction[1:], rows.names)
    raise NotConverged("the logit did not converge", "look for extreme values or nearly collinear inputs")


def _check_separation(gains: Floats, slopes: Floats, names: Sequence[str]) -> None:
    """A direction that improves some rows and worsens none can be followed for ever."""
    if slopes.any() and gains.min() >= -1e-5 * gains.max():
        culprits = np.flatnonzero(np.abs(slopes) > 0.01 * np.abs(slopes).max())
        raise Separation(
            f"some outcomes follow without error from {_listed(names, culprits)}, so the coefficients "
            "have no finite value",
            "merge rare categories or leave an input out",
            culprits,
        )
