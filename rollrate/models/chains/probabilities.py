"""The one rule by which counts of transitions become probabilities."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def transition_probabilities(counts: ArrayLike, unseen: ArrayLike | None = None) -> NDArray[np.float64]:
    """Divide each row by its total: the cohort estimator, for one matrix or a stack of them.

    A state that was never left takes its row of `unseen`. By default it stays in place, so that no exit is made up.
    """
    values = np.asarray(counts, dtype=float)
    fallback = np.eye(*values.shape[-2:]) if unseen is None else np.asarray(unseen, dtype=float)
    totals = values.sum(axis=-1, keepdims=True)
    return np.divide(values, totals, out=np.broadcast_to(fallback, values.shape).copy(), where=totals > 0)
