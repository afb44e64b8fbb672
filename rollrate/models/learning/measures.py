"""Measures of forecasts, on weighted rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollrate.lazy import betainc
from rollrate.models.learning.model import Floats


def area(positives: NDArray[Any], negatives: NDArray[Any]) -> Any:
    """The area under the ROC curve, from the weights at each score in rising order along the last axis."""
    below = np.cumsum(negatives, axis=-1) - negatives / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        return (positives * below).sum(axis=-1) / (positives.sum(axis=-1) * negatives.sum(axis=-1))


def dense_ranks(scores: Floats) -> NDArray[np.intp]:
    """From 0 up. Equal scores share one."""
    return np.unique(scores, return_inverse=True)[1]


def auc(happened: Floats, ranks: NDArray[np.intp], weights: Floats) -> float:
    """From the scores' `dense_ranks`. NaN unless both outcomes occur."""
    return float(area(np.bincount(ranks, weights * happened), np.bincount(ranks, weights * (1 - happened))))


def weighted_bins(ranks: NDArray[np.intp], weights: Floats, count: int) -> NDArray[np.intp]:
    """The place of each of some `dense_ranks` among up to `count` bins of about equal weight."""
    mass = np.bincount(ranks, weights)
    return np.minimum((np.cumsum(mass) - mass / 2) / mass.sum() * count, count - 1).astype(np.intp)[ranks]


def weighted_quantiles(values: NDArray[Any], weights: Floats, levels: ArrayLike) -> NDArray[Any]:
    """The least value with each share of the weight at or below it."""
    order = values.argsort()
    mass = weights[order].cumsum()
    return values[order[np.searchsorted(mass / mass[-1], levels)]]


def jeffreys(defaults: Floats, loans: Floats, pd: Floats) -> Floats:
    """The one-sided p-value. A small one says that the PD is too low."""
    return betainc(defaults + 0.5, loans - defaults + 0.5, pd)


def stability_index(expected: Floats, actual: Floats) -> float:
    """The population stability index between two sets of bin counts. Half a count keeps empty bins finite."""
    before, after = ((counts + 0.5) / (counts + 0.5).sum() for counts in (expected, actual))
    return float(((after - before) * np.log(after / before)).sum())
