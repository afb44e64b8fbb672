"""A trained network as plain arrays."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.learning.design import Design, Matrix
from rollrate.models.learning.model import Array, Data, Floats, Model, softmax
from rollrate.models.learning.rates import state_codes
from rollrate.models.solvers.blas import one_thread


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
        for layer in self.layers[:-1]:
            x = x @ layer.weights + layer.biases
            x = np.maximum(x, self.slope * x)
        return x @ self.layers[-1].weights + self.layers[-1].biases


class Classifier(Model):
    """Probabilities are the softmax of a model's scores over its temperature, plus its state's offsets."""

    design: Design
    offsets: Array
    temperature: float = 1.0

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(["state", *self.design.inputs]))

    def scores(self, x: Matrix) -> NDArray[Any]:
        raise NotImplementedError

    def _predict(self, rows: pl.DataFrame) -> Floats:
        return softmax(
            self.scores(self.design.matrix(rows)) / self.temperature + self.offsets[state_codes(rows)]
        )


class Network(Classifier):
    """The mean of one or more networks' scores. With no hidden layer it is a multinomial logit."""

    kind: str = "network"
    members: list[Stack]

    def scores(self, x: Matrix) -> NDArray[Any]:
        return np.mean([member.forward(x) for member in self.members], axis=0, dtype=float)
