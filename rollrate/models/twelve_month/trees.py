"""The compiled loop that walks boosted trees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.compiled import compiled


@compiled
def add_trees(
    x: NDArray[Any], roots: NDArray[Any], column: NDArray[Any], cut: NDArray[Any], children: NDArray[Any]
) -> NDArray[Any]:
    scores = np.zeros((len(x), roots.shape[1]))
    # Rows go in blocks, so that both the block and a tree stay in the cache.
    for first in range(0, len(x), 256):
        for round_ in range(len(roots)):
            for outcome in range(roots.shape[1]):
                for row in range(first, min(first + 256, len(x))):
                    node = roots[round_, outcome]
                    while column[node] >= 0:
                        node = children[node, int(x[row, column[node]] > cut[node])]
                    scores[row, outcome] += cut[node]
    return scores
