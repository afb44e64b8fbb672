"""Train one sigmoid network on pool-months, with the shared loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import TooLittleData
from rollrate.lazy import brentq, expit, log_expit
from rollrate.models.learning.design import Design, numbers
from rollrate.models.learning.model import Floats
from rollrate.models.learning.network import Stack
from rollrate.models.prepayment.models import Factor, Prior, Role, chance_of_any, offsets
from rollrate.settings.models import NetworkSettings

c = pl.col
_SLOPES: dict[Role, float] = {"smm": 0.1, "size": 0.1, "any": 0.2}
Arrays = list[NDArray[Any]]


def mean_smm(rows: pl.DataFrame) -> float:
    return float(np.average(rows["smm"], weights=rows["weight"]))


def fit_prior(rows: pl.DataFrame) -> Prior:
    """The hazard is the one that gives as many pool-months with a prepayment as there were."""
    loans, positive = rows["loans"].to_numpy(), min(float((rows["smm"] > 0).sum()), len(rows) - 0.5)
    hazard = brentq(lambda each: (1 - (1 - each) ** loans).sum() - positive, 0, 1)
    return Prior(smm=mean_smm(rows), hazard=hazard)


@dataclass(frozen=True)
class Trainer:
    """Squared error weighted by opening balance for a rate, and plain cross-entropy for P(SMM > 0)."""

    role: Role
    design: Design
    prior: Prior
    first: Factor | None = None
    """The fitted P(SMM > 0), for the factor that multiplies it."""
    scatter: float = 1.5
    """At 0 every unit starts by bending at the mean input, and training stops before they spread into an S-curve."""

    def arrays(self, rows: pl.DataFrame) -> Arrays:
        """Inputs, weights, targets, offsets and the number of loans."""
        rows = rows.filter(c("smm") > 0) if self.role == "size" else rows
        if rows.is_empty():
            raise TooLittleData("a sample of pools has no prepayment")
        x, smm = np.ascontiguousarray(self.design.matrix(rows)), rows["smm"].to_numpy()
        each_loan = self.first.scores(x) + offsets("any", self.prior, rows) if self.first else None
        return [
            x,
            (rows["weight"] / (rows["begin_balance"] if self.role == "any" else 1)).to_numpy(),
            (smm > 0).astype(float) if self.role == "any" else smm,
            offsets(self.role, self.prior, rows, each_loan),
            numbers(rows, "loans"),
        ]

    def losses(self, stack: Stack, arrays: Arrays) -> Floats:
        x, _, target, offset, loans = arrays
        odds = stack.forward(x)[:, 0] + offset
        if self.role == "any":
            return -np.where(target > 0, np.log(chance_of_any(odds, loans)), loans * log_expit(-odds))
        return np.asarray((expit(odds) - target) ** 2)

    def train(
        self,
        training: Arrays,
        validation: Arrays,
        settings: NetworkSettings,
        seed: int,
        groups: Sequence[Sequence[int]] = (),
        start: Stack | None = None,
    ) -> tuple[Stack, dict[str, list[float]]]:
        """Squared errors are in units of the training variance, so that a penalty means the same on any book."""
        import torch

        from rollrate.models.learning.loop import train

        _, weights, targets, *_ = training
        variance = float(np.average((targets - np.average(targets, weights=weights)) ** 2, weights=weights))

        def loss(
            scores: torch.Tensor, target: torch.Tensor, offset: torch.Tensor, loans: torch.Tensor
        ) -> torch.Tensor:
            odds = scores[:, 0] + offset
            if self.role == "any":
                log_none = (loans * torch.nn.functional.logsigmoid(-odds)).clamp_max(-1e-12)
                return -torch.where(target > 0, (-log_none.expm1()).log(), log_none)
            return (odds.sigmoid() - target).square() / max(variance, 1e-12)

        return train(
            training,
            validation,
            loss,
            1,
            settings,
            seed,
            slope=_SLOPES[self.role],
            scatter=self.scatter,
            groups=groups,
            start=start,
            label="pool network",
        )
