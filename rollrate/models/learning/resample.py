"""Intervals from resampling whole loans. One loan's months are far from independent."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.learning.model import Floats

_RESAMPLES = 200
# More units than this are dealt at random into this many groups, which vary in total as much as the units would.
_MOST_GROUPS = 5_000


class Score(NamedTuple):
    value: float
    low: float | None
    high: float | None


class Resampler:
    """Totals over some rows: first as they are, and then under each of a Poisson bootstrap's draws."""

    def __init__(self, units: pl.Series, weights: pl.Series, seed: int) -> None:
        random, ranks = np.random.default_rng(seed), units.rank("dense").to_numpy().astype(np.intp) - 1
        count = int(ranks.max()) + 1
        self.units = random.permutation(count)[ranks] % _MOST_GROUPS if count > _MOST_GROUPS else ranks
        self.weights = weights.to_numpy()
        self.draws = random.poisson(1, (min(count, _MOST_GROUPS), 1 + _RESAMPLES)).astype(float)
        self.draws[:, 0] = 1

    def by_bin(self, values: NDArray[Any], bins: NDArray[np.intp]) -> Floats:
        """Draws × bins."""
        count = len(self.draws)
        cells = np.bincount(bins * count + self.units, self.weights * values, (bins.max() + 1) * count)
        return (cells.reshape(-1, count) @ self.draws).T

    def total(self, values: NDArray[Any]) -> Floats:
        return np.bincount(self.units, self.weights * values) @ self.draws

    def ratio(self, top: NDArray[Any], bottom: NDArray[Any] | None = None) -> Floats:
        """A ratio of totals. Without a `bottom` it is the weighted mean."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.total(top) / self.total(np.ones(len(top)) if bottom is None else bottom)


def interval(draws: Floats) -> Score:
    """The value on the rows as they are, and the middle 95% of the resampled ones."""
    resampled = draws[1:][np.isfinite(draws[1:])]
    low, high = (
        np.quantile(resampled, [0.025, 0.975]).tolist() if len(resampled) > _RESAMPLES / 2 else (None, None)
    )
    return Score(float(draws[0]), low, high)
