"""The compiled loop that adds up boosted trees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.compiled import vectorised

Array = NDArray[Any]
_BLOCK = 256


@vectorised
def add_trees(columns: Array, roots: Array, column: Array, cut: Array, children: Array) -> Array:
    """Outcomes × rows, from the design's columns × rows. A node's children come after it.

    The trees are small, so each node is worked out for a whole block of rows, from the leaves up. That is several
    times faster than walking down for each row, whose turns the processor cannot foresee.
    """
    count, outcomes, starts = columns.shape[1], roots.shape[1], roots.ravel()
    ends = np.append(starts[1:], np.int32(len(column)))
    scores, values = np.zeros((outcomes, count)), np.empty(((ends - starts).max(), _BLOCK))
    for first in range(0, count, _BLOCK):
        size = min(_BLOCK, count - first)
        for tree, root in enumerate(starts):
            for node in range(ends[tree] - 1, root - 1, -1):
                out, here = values[node - root], cut[node]
                if column[node] < 0:
                    for row in range(size):
                        out[row] = here
                    continue
                x = columns[column[node]][first : first + size]
                left, right = values[children[node, 0] - root], values[children[node, 1] - root]
                for row in range(size):
                    low, high = left[row], right[row]
                    out[row] = high if x[row] > here else low
            total, out = scores[tree % outcomes][first : first + size], values[0]
            for row in range(size):
                total[row] += out[row]
    return scores
