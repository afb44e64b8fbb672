"""The one training loop, for every network."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rollrate.errors import TooLittleData
from rollrate.models.learning.network import Layer, Stack
from rollrate.progress import progress
from rollrate.settings.models import NetworkSettings

Loss = Callable[..., Tensor]
"""Takes a batch's outputs and then its targets, and gives each row's loss."""
Arrays = Sequence[NDArray[Any]]
"""Inputs, weights, and then whatever targets the loss takes."""

_EVALUATION_ROWS = 32_768
# Not zero, or no gradient would reach the first layer to resist the group lasso's first steps.
_LAST_LAYER_SCALE = 0.1
# Below this many multiplications in a step, threads spend longer meeting than working.
_WORTH_THREADS = 1e8


def train(
    training: Arrays,
    validation: Arrays,
    loss: Loss,
    outputs: int,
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

    Hidden units are rectified with this leaky `slope`. The last layer starts small, so a loss that adds an
    offset starts near that offset's predictions. With `settings.l1`, a proximal step after each batch shrinks
    each of the `groups` of inputs, to exactly zero if it earns too little. `start` gives the first weights.
    Otherwise each first-layer unit bends at a distance from the origin whose standard deviation is `scatter`.
    """
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    generator = torch.Generator().manual_seed(seed)
    network = _build([training[0].shape[1], *settings.layers, outputs], slope, scatter, generator, start)
    network.to(device)
    train_rows, validation_rows = _tensors(training), _tensors(validation)
    if settings.optimizer == "adam":
        optimizer: torch.optim.Optimizer = torch.optim.Adam(
            network.parameters(), settings.learning_rate, fused=True
        )
    else:
        optimizer = torch.optim.SGD(network.parameters(), settings.learning_rate)
    shrink = _GroupLasso(network[0], optimizer, groups, settings.l1) if settings.l1 and groups else None

    def total(rows: list[Tensor]) -> Tensor:
        x, weights, *targets = (tensor.to(device) for tensor in rows)
        return (loss(network(x), *targets) * weights).sum()

    history: dict[str, list[float]] = {"train_loss": [], "validation_loss": []}
    best, best_epoch, best_state = math.inf, 0, None
    with _threads(settings.batch * sum(p.numel() for p in network.parameters())):
        for epoch in range(settings.epochs):
            optimizer.param_groups[0]["lr"] = settings.learning_rate * settings.decay ** (
                epoch / max(1, settings.epochs - 1)
            )
            seen = torch.zeros((), device=device)
            for batch in torch.randperm(len(train_rows[0]), generator=generator).split(settings.batch):
                optimizer.zero_grad()
                batch_loss = total([tensor.index_select(0, batch) for tensor in train_rows])
                (batch_loss / settings.batch).backward()
                optimizer.step()
                seen += batch_loss.detach()
                if shrink:
                    shrink.step()
            with torch.no_grad():
                parts = zip(*(tensor.split(_EVALUATION_ROWS) for tensor in validation_rows), strict=True)
                score = sum(total(list(part)).item() for part in parts) / len(validation_rows[0])
            history["train_loss"].append(seen.item() / len(train_rows[0]))
            history["validation_loss"].append(score)
            progress(f"{label}: epoch {epoch + 1}, validation loss {score:.5g}")
            if score < best:
                best, best_epoch, best_state = score, epoch, copy.deepcopy(network.state_dict())
            if epoch - best_epoch >= settings.patience or not math.isfinite(score):
                break
    if best_state is None:
        raise TooLittleData("the network's loss was not finite; lower its learning_rate")
    network.load_state_dict(best_state)
    linear = [layer.cpu() for layer in network if isinstance(layer, nn.Linear)]
    layers = [
        Layer(weights=layer.weight.detach().numpy().T.copy(), biases=layer.bias.detach().numpy())
        for layer in linear
    ]
    return Stack(layers=layers, slope=slope), history


def _build(
    widths: list[int], slope: float, scatter: float, generator: torch.Generator, start: Stack | None
) -> nn.Sequential:
    modules: list[nn.Module] = []
    for index, (fan_in, fan_out) in enumerate(pairwise(widths)):
        layer = nn.Linear(fan_in, fan_out)
        with torch.no_grad():
            layer.bias.zero_()
            if start:
                layer.weight.copy_(torch.tensor(start.layers[index].weights.T))
                layer.bias.copy_(torch.tensor(start.layers[index].biases))
            else:
                nn.init.kaiming_normal_(layer.weight, a=slope, generator=generator)
                if index == len(widths) - 2:
                    layer.weight.mul_(_LAST_LAYER_SCALE)
                elif index == 0 and scatter:
                    layer.bias.normal_(0, scatter, generator=generator).mul_(layer.weight.norm(dim=1))
        modules += [layer, nn.LeakyReLU(slope, inplace=True)]
    return nn.Sequential(*modules[:-1])


def _tensors(arrays: Arrays) -> list[Tensor]:
    """Rows stay in main memory, with weights that average 1."""
    x, weights, *targets = arrays
    return [
        torch.from_numpy(np.require(array, np.float32 if array.dtype.kind == "f" else np.int64, ["C", "W"]))
        for array in (x, weights / weights.mean(), *targets)
    ]


@contextmanager
def _threads(work: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(before if work >= _WORTH_THREADS else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _GroupLasso:
    """The proximal step for penalty · Σ √(group size) · ‖first-layer weights of the group‖."""

    def __init__(
        self, layer: Any, optimizer: torch.optim.Optimizer, groups: Sequence[Sequence[int]], penalty: float
    ) -> None:
        self.weight, self.optimizer = layer.weight, optimizer
        self.members = torch.zeros(len(groups), self.weight.shape[1], device=self.weight.device)
        for index, columns in enumerate(groups):
            self.members[index, list(columns)] = 1
        self.sizes = self.members.sum(1)
        self.penalties = penalty * self.sizes.sqrt()

    @torch.no_grad()
    def step(self) -> None:
        options, state = self.optimizer.param_groups[0], self.optimizer.state[self.weight]
        step = options["lr"]
        if "exp_avg_sq" in state:
            # Adam divides its step by the gradient's size, so the penalty's step must be divided alike.
            squares = state["exp_avg_sq"].mean(0) / (1 - options["betas"][1] ** state["step"])
            step = step / ((self.members @ squares / self.sizes).sqrt() + 1e-8)
        norms = (self.members @ self.weight.square().sum(0)).sqrt()
        removed = (step * self.penalties / norms.clamp_min(1e-12)).clamp_max(1)
        self.weight.mul_(1 - removed @ self.members)
