"""The compiled training loop and its losses, against torch's automatic derivatives."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy, cross_entropy

from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.learners import CompiledLearner, Lesson, learner_for
from rollrate.models.learning.network import Layer, Stack
from rollrate.models.learning.torch_learner import TorchLearner
from rollrate.settings.models import NetworkSettings

ROWS, INPUTS = 150, 7


def examples(loss, random):
    outputs = 4 if loss == Loss.CROSS_ENTROPY else 1
    targets = {
        Loss.CROSS_ENTROPY: random.integers(4, size=ROWS),
        Loss.SQUARED_ERROR: random.random(ROWS),
        Loss.ANY_EVENT: random.random(ROWS) < 0.4,
    }[loss]
    sizes = np.ones(ROWS) if loss == Loss.CROSS_ENTROPY else random.integers(1, 9, ROWS)
    x, offsets = random.normal(size=(ROWS, INPUTS)), random.normal(-2, 1, (ROWS, outputs))
    return Examples(x, random.uniform(0.2, 3, ROWS), targets, offsets, sizes).prepared()


def stack(widths, random):
    layers = [
        Layer(
            weights=random.normal(0, 0.4, shape).astype(np.float32),
            biases=random.normal(0, 0.2, shape[1]).astype(np.float32),
        )
        for shape in pairwise(widths)
    ]
    return Stack(layers=layers, slope=0.1)


@pytest.mark.parametrize("loss", Loss)
def test_losses_and_their_slopes_are_torchs(loss):
    random = np.random.default_rng(0)
    rows = examples(loss, random)
    scores = torch.tensor(random.normal(size=rows.offsets.shape), requires_grad=True)
    weights, targets, offsets, sizes = (torch.tensor(array, dtype=torch.float64) for array in rows[1:])
    chances = (scores + offsets)[:, 0].sigmoid()
    if loss == Loss.CROSS_ENTROPY:
        expected = cross_entropy(scores + offsets, targets.long(), reduction="none")
    elif loss == Loss.SQUARED_ERROR:
        expected = sizes * (chances - targets) ** 2
    else:
        expected = binary_cross_entropy(1 - (1 - chances) ** sizes, targets, reduction="none")
    (expected @ weights).backward()
    losses, slopes = rows.losses(loss, scores.detach().numpy())
    np.testing.assert_allclose(losses, expected.detach(), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(slopes, scores.grad, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("loss", Loss)
@pytest.mark.parametrize(("optimizer", "layers"), [("adam", [9, 5]), ("sgd", [6]), ("adam", [])])
def test_the_compiled_steps_are_torchs(loss, optimizer, layers):
    random = np.random.default_rng(1)
    rows = examples(loss, random)
    start = stack([INPUTS, *layers, rows.offsets.shape[1]], random)
    settings = NetworkSettings(layers=layers, optimizer=optimizer, batch=64, l1=0.3)
    lesson = Lesson(start, loss, settings, [[0], [1, 2, 5], [3]])
    ours, theirs = CompiledLearner(lesson), TorchLearner(lesson)
    for rate in (0.03, 0.01):
        order = random.permutation(ROWS)
        assert ours.epoch(rows, order, rate) == pytest.approx(theirs.epoch(rows, order, rate), rel=1e-4)
        assert ours.total_loss(rows) == pytest.approx(theirs.total_loss(rows), rel=1e-4)
    for own, other, first in zip(ours.stack().layers, theirs.stack().layers, start.layers, strict=True):
        assert np.abs(own.weights - first.weights).max() > 1e-3
        np.testing.assert_allclose(own.weights, other.weights, atol=2e-5)
        np.testing.assert_allclose(own.biases, other.biases, atol=2e-5)


def test_only_a_large_network_needs_torch():
    def learner(width):
        start = stack([INPUTS, width, width, 4], np.random.default_rng(0))
        return type(learner_for(Lesson(start, Loss.CROSS_ENTROPY, NetworkSettings(), [])))

    assert (learner(80), learner(500)) == (CompiledLearner, TorchLearner)
