"""What takes a network's steps. Small networks take them in a compiled loop, and large ones in torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.network import Layer, Stack
from rollrate.models.solvers.blas import one_thread
from rollrate.settings.models import NetworkSettings

# Below this many weights, a step in torch is mostly overhead, and threads spend longer meeting than working.
_LARGE = 100_000


@dataclass(frozen=True)
class Lesson:
    start: Stack
    loss: Loss
    settings: NetworkSettings
    groups: Sequence[Sequence[int]]
    """The inputs that the group lasso, penalty · Σ √(group size) · ‖their first-layer weights‖, drops together."""

    @property
    def penalty(self) -> float:
        return self.settings.l1 if self.groups else 0.0


class Learner(Protocol):
    def epoch(self, rows: Examples, order: NDArray[Any], rate: float) -> float:
        """Take a step after each batch of the rows in this order, and give their total loss."""

    def total_loss(self, rows: Examples) -> float: ...

    def stack(self) -> Stack:
        """A copy of the layers as they stand."""


def learner_for(lesson: Lesson) -> Learner:
    if sum(layer.weights.size for layer in lesson.start.layers) < _LARGE:
        return CompiledLearner(lesson)
    from rollrate.models.learning.torch_learner import TorchLearner

    return TorchLearner(lesson)


class CompiledLearner:
    def __init__(self, lesson: Lesson) -> None:
        self.lesson, self.steps, layers = lesson, 0, lesson.start.layers
        self.widths = np.array([len(layers[0].weights), *(len(layer.biases) for layer in layers)], np.int64)
        numbers = np.concatenate([part.ravel() for layer in layers for part in (layer.weights, layer.biases)])
        self.state = np.zeros((4, len(numbers)), np.float32)
        self.state[0] = numbers
        self.group_of = np.full(self.widths[0], -1, np.int64)
        for group, columns in enumerate(lesson.groups):
            self.group_of[list(columns)] = group

    @one_thread()
    def epoch(self, rows: Examples, order: NDArray[Any], rate: float) -> float:
        from rollrate.models.learning.network_kernels import epoch

        lesson, settings = self.lesson, self.lesson.settings
        total: float = epoch(
            *(self.state, self.widths, float(lesson.start.slope), int(lesson.loss)),
            *(tuple(rows), order, settings.batch, float(rate), self.steps, settings.optimizer == "adam"),
            *(self.group_of, float(lesson.penalty)),
        )
        self.steps += -(-len(order) // settings.batch) if rate else 0
        return total

    def total_loss(self, rows: Examples) -> float:
        return self.epoch(rows, np.arange(len(rows.x)), 0)

    def stack(self) -> Stack:
        ends = np.cumsum((self.widths[:-1] + 1) * self.widths[1:])
        grids = (
            part.reshape(-1, width)
            for part, width in zip(np.split(self.state[0].copy(), ends[:-1]), self.widths[1:], strict=True)
        )
        layers = [Layer(weights=grid[:-1], biases=grid[-1]) for grid in grids]
        return Stack(layers=layers, slope=self.lesson.start.slope)
