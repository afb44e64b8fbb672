"""The rows that a network trains on, and the losses that it can be trained for."""

from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Loss(IntEnum):
    """Each is a function of a row's log odds: the network's scores plus the row's offsets."""

    CROSS_ENTROPY = 0
    """Of their softmax. The target is the place of the outcome."""
    SQUARED_ERROR = 1
    """Of their sigmoid, times the row's size."""
    ANY_EVENT = 2
    """The log loss of whether any of `size` loans had an event, if each has these log odds."""


class Examples(NamedTuple):
    x: NDArray[Any]
    weights: NDArray[Any]
    targets: NDArray[Any]
    offsets: NDArray[Any]
    """Rows × outputs."""
    sizes: NDArray[Any]

    def take(self, rows: NDArray[Any]) -> Self:
        return type(self)(*(array[rows] for array in self))

    def prepared(self) -> Self:
        """In single precision, row by row, and with weights that average 1."""
        arrays = self._replace(weights=self.weights / self.weights.mean())
        return type(self)(*(np.require(array, np.float32, ["C", "W"]) for array in arrays))

    def losses(self, loss: Loss, scores: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """Each row's loss, and the slope of its weighted loss along each score."""
        from rollrate.models.learning.network_kernels import losses_and_slopes

        slopes, losses = np.array(scores, np.float32, order="C"), np.empty(len(scores))
        rest = (np.require(array, np.float32, ["C", "W"]) for array in self[1:])
        losses_and_slopes(int(loss), slopes, np.arange(len(scores)), *rest, losses)
        return losses, slopes
