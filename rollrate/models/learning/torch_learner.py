"""A large network's steps, in torch: on a GPU if it finds one, and otherwise on every core."""

from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rollrate.models.learning.examples import Examples
from rollrate.models.learning.network import Layer, Stack

if TYPE_CHECKING:
    from rollrate.models.learning.learners import Lesson

_EVALUATION_ROWS = 32_768
# One network fills the machine, so those that are trained side by side take turns.
_TURN = Lock()


class TorchLearner:
    def __init__(self, lesson: "Lesson") -> None:
        self.lesson, self.device = lesson, torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.linear = [nn.Linear(*layer.weights.shape).to(self.device) for layer in lesson.start.layers]
        modules: list[nn.Module] = []
        for linear, layer in zip(self.linear, lesson.start.layers, strict=True):
            linear.load_state_dict(
                {"weight": torch.tensor(layer.weights.T), "bias": torch.tensor(layer.biases)}
            )
            modules += [linear, nn.LeakyReLU(lesson.start.slope, inplace=True)]
        self.network = nn.Sequential(*modules[:-1])
        self.optimizer: torch.optim.Optimizer = (
            torch.optim.Adam(self.network.parameters(), fused=True)
            if lesson.settings.optimizer == "adam"
            else torch.optim.SGD(self.network.parameters())
        )
        self.members = torch.zeros(len(lesson.groups), self.linear[0].in_features, device=self.device)
        for group, columns in enumerate(lesson.groups):
            self.members[group, list(columns)] = 1

    def _loss(self, rows: Examples) -> tuple[float, Tensor, Tensor]:
        """The total, the scores, and its slopes along them."""
        scores = self.network(torch.from_numpy(rows.x).to(self.device))
        losses, slopes = rows.losses(self.lesson.loss, scores.detach().cpu().numpy())
        return float((losses * rows.weights).sum()), scores, torch.from_numpy(slopes).to(self.device)

    def epoch(self, rows: Examples, order: NDArray[Any], rate: float) -> float:
        self.optimizer.param_groups[0]["lr"], batch, total = rate, self.lesson.settings.batch, 0.0
        with _TURN:
            for first in range(0, len(order), batch):
                self.optimizer.zero_grad()
                loss, scores, slopes = self._loss(rows.take(order[first : first + batch]))
                torch.autograd.backward(scores, slopes / batch)
                self.optimizer.step()
                if self.lesson.penalty:
                    self._shrink()
                total += loss
        return total

    def total_loss(self, rows: Examples) -> float:
        parts = np.array_split(np.arange(len(rows.x)), 1 + len(rows.x) // _EVALUATION_ROWS)
        with _TURN, torch.no_grad():
            return sum(self._loss(rows.take(part))[0] for part in parts)

    def stack(self) -> Stack:
        layers = [
            Layer(weights=each.weight.numpy(force=True).T.copy(), biases=each.bias.numpy(force=True).copy())
            for each in self.linear
        ]
        return Stack(layers=layers, slope=self.lesson.start.slope)

    @torch.no_grad()
    def _shrink(self) -> None:
        """The group lasso's proximal step."""
        weight, sizes = self.linear[0].weight, self.members.sum(1)
        options, state = self.optimizer.param_groups[0], self.optimizer.state[weight]
        step = options["lr"]
        if "exp_avg_sq" in state:
            # Adam divides its step by the gradient's size, so the penalty's step must be divided alike.
            squares = state["exp_avg_sq"].mean(0) / (1 - options["betas"][1] ** state["step"])
            step = step / ((self.members @ squares / sizes).sqrt() + 1e-8)
        norms = (self.members @ weight.square().sum(0)).sqrt()
        removed = (step * self.lesson.penalty * sizes.sqrt() / norms.clamp_min(1e-12)).clamp_max(1)
        weight.mul_(1 - removed @ self.members)
