"""The one-factor loss simulation in NumPy, with a normal drawn for each loan and scenario."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Array = NDArray[np.float64]
# Draws in a block: few enough for the processor's cache.
_BLOCK = 200_000


def simulate(exposure: Array, pd: Array, lgd: Array, correlation: Array, scenarios: int, seed: int) -> Array:
    """The book's loss in each scenario."""
    rng, own = np.random.default_rng(seed), np.sqrt(1 - correlation)
    threshold, loading, loss = ndtri(pd) / own, np.sqrt(correlation) / own, exposure * lgd
    factors = np.array_split(
        rng.standard_normal(scenarios), min(scenarios, scenarios * len(pd) // _BLOCK + 1)
    )
    return np.concatenate(
        [
            (rng.standard_normal((len(block), len(pd))) < threshold - np.outer(block, loading)) @ loss
            for block in factors
        ]
    )
