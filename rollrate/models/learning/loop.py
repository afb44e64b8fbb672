"""The one training loop, for every network."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rollrate.errors import TooLittleData
from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.learners import Lesson, learner_for
from rollrate.models.learning.network import Layer, Stack
from rollrate.progress import progress
from rollrate.settings.models import NetworkSettings

# Not zero, or no gradient would reach the first layer to resist the group lasso's first steps.
_OUTPUT_SCALE = 0.1
# Small weights change faster for their size, so scattered bends are put to use before early stopping ends the training.
_INNER_SCALE = 0.25


def train(
    training: Examples,
    validation: Examples,
    loss: Loss,
    settings: NetworkSettings,
    seed: int,
    *,
    slope: float = 0.0,
    scatter: float = 0.0,
    groups: Sequence[Sequence[int]] = (),
    start: Stack | None = None,
    label: str = "network",
) -> tuple[Stack, dict[str, list[float]]]:
    """The layers from the epoch with the least validation loss, and both losses by epoch.

    Hidden units are rectified with this leaky `slope`. The scores start small, so the network starts near
    its offsets' predictions. With `settings.l1`, a proximal step after each batch shrinks
    each of the `groups` of inputs, to exactly zero if it earns too little. `start` gives the first weights.
    Otherwise each first-layer unit bends at a distance from the origin whose standard deviation is `scatter`.
    """
    random = np.random.default_rng(seed)
    widths = [training.x.shape[1], *settings.layers, training.offsets.shape[1]]
    learner = learner_for(Lesson(start or _at_random(widths, slope, scatter, random), loss, settings, groups))
    training, validation = training.prepared(), validation.prepared()
    history: dict[str, list[float]] = {"train_loss": [], "validation_loss": []}
    best, best_epoch, best_stack = math.inf, 0, None
    for epoch in range(settings.epochs):
        rate = settings.learning_rate * settings.decay ** (epoch / max(1, settings.epochs - 1))
        seen = learner.epoch(training, random.permutation(len(training.x)), rate)
        score = learner.total_loss(validation) / len(validation.x)
        history["train_loss"].append(seen / len(training.x))
        history["validation_loss"].append(score)
        progress(f"{label}: epoch {epoch + 1}, validation loss {score:.5g}")
        if score < best:
            best, best_epoch, best_stack = score, epoch, learner.stack()
        if epoch - best_epoch >= settings.patience or not math.isfinite(score):
            break
    if best_stack is None:
        raise TooLittleData("the network's loss was not finite; lower its learning_rate")
    return best_stack, history


def _at_random(widths: list[int], slope: float, scatter: float, random: np.random.Generator) -> Stack:
    """He's initialisation, scaled down after the first layer."""
    layers, inner = [], _INNER_SCALE if scatter else 1.0
    for index, (inputs, outputs) in enumerate(pairwise(widths)):
        weights = random.normal(0, math.sqrt(2 / (1 + slope**2) / inputs), (inputs, outputs))
        biases = np.zeros(outputs)
        if index == len(widths) - 2:
            weights *= min(_OUTPUT_SCALE / inner ** max(index - 1, 0), 1)
        elif index:
            weights *= inner
        elif scatter:
            biases = random.normal(0, scatter, outputs) * np.linalg.norm(weights, axis=0)
        layers.append(Layer(weights=weights.astype(np.float32), biases=biases.astype(np.float32)))
    return Stack(layers=layers, slope=slope)
