"""A trained network as plain arrays."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.learning.design import Design, Matrix
from rollrate.models.learning.model import AnyModel, Array, Data, Floats, Model, softmax
from rollrate.models.learning.rates import state_codes
from rollrate.models.solvers.blas import one_thread

_CACHED_ROWS = 1024


class Layer(Data):
    weights: Array
    """Inputs × outputs."""
    biases: Array


class Stack(Data):
    """Linear layers, with a leaky rectifier between each and the next."""

    layers: list[Layer]
    slope: float = 0.0

    @one_thread()
    def forward(self, x: Matrix) -> NDArray[Any]:
        *hidden, last = self.layers
        scores = np.empty((len(x), len(last.biases)), np.result_type(x, last.weights))
        for first in range(0, len(x), _CACHED_ROWS):
            values = x[first : first + _CACHED_ROWS]
            for layer in hidden:
                values = values @ layer.weights
                values += layer.biases
                np.maximum(values, self.slope * values if self.slope else 0, out=values)
            scores[first : first + _CACHED_ROWS] = values @ last.weights + last.biases
        return scores


class Classifier(Model):
    """The softmax of scores over its temperature, plus its state's offsets and the log of its base's probabilities."""

    design: Design
    offsets: Array
    temperature: float = 1.0
    base: AnyModel | None = None
    """A linear model that it corrects, and that alone reads the signed inputs."""

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(["state", *self.design.inputs, *(self.base.inputs if self.base else ())]))

    def scores(self, x: Matrix) -> NDArray[Any]:
        raise NotImplementedError

    def chances(self, rows: pl.DataFrame, scores: NDArray[Any], base: Floats) -> Floats:
        return softmax(scores / self.temperature + self.offsets.take(state_codes(rows), axis=0) + base)

    def _predict(self, rows: pl.DataFrame) -> Floats:
        return self.chances(rows, self.scores(self.design.matrix(rows)), log_chances(self.base, rows))


def log_chances(base: Model | None, rows: pl.DataFrame) -> Floats:
    return np.log(base.predict(rows).clip(1e-30)) if base else np.zeros((len(rows), 1))


class Network(Classifier):
    """The mean of one or more networks' scores. With no hidden layer it is a multinomial logit."""

    kind: str = "network"
    members: list[Stack]

    def scores(self, x: Matrix) -> NDArray[Any]:
        return np.mean([member.forward(x) for member in self.members], axis=0, dtype=float)
