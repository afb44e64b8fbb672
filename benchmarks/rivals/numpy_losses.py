"""The one-factor loss simulation in NumPy, with a normal drawn for each loan and scenario."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Array = NDArray[np.float64]


def simulate(exposure: Array, pd: Array, lgd: Array, correlation: Array, scenarios: int, seed: int) -> Array:
    """The book's loss in each scenario."""
    rng, own = np.random.default_rng(seed), np.sqrt(1 - correlation)
    threshold, loading, loss = ndtri(pd) / own, np.sqrt(correlation) / own, exposure * lgd
    threshold, loading = threshold.astype(np.float32), loading.astype(np.float32)
    draws, losses = np.empty(len(pd), np.float32), np.empty(scenarios)
    # One scenario at a time, in single precision, keeps the arrays in the processor's cache.
    for scenario, factor in enumerate(rng.standard_normal(scenarios, np.float32)):
        rng.standard_normal(dtype=np.float32, out=draws)
        losses[scenario] = loss[draws < threshold - loading * factor].sum()
    return losses
