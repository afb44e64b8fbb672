"""Train one sigmoid network on pool-months, with the shared loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.lazy import brentq
from rollrate.models.learning.design import Design, numbers
from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.loop import train
from rollrate.models.learning.model import Floats
from rollrate.models.learning.network import Stack
from rollrate.models.prepayment.models import Factor, Prior, Role, offsets
from rollrate.settings.models import NetworkSettings

c = pl.col
_SLOPES: dict[Role, float] = {"smm": 0.1, "size": 0.1, "any": 0.2}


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
    scatter: float = 2.0
    """At 0 every unit starts by bending at the mean input, and training stops before they spread into an S-curve."""

    @property
    def loss(self) -> Loss:
        return Loss.ANY_EVENT if self.role == "any" else Loss.SQUARED_ERROR

    def examples(self, rows: pl.DataFrame) -> Examples:
        rows = rows.filter(c("smm") > 0) if self.role == "size" else rows
        if rows.is_empty():
            raise TooLittleData("a sample of pools has no prepayment")
        x, smm = np.ascontiguousarray(self.design.matrix(rows)), rows["smm"].to_numpy()
        each_loan = self.first.scores(x) + offsets("any", self.prior, rows) if self.first else None
        weights, start = rows["weight"].to_numpy(), offsets(self.role, self.prior, rows, each_loan)[:, None]
        if self.role == "any":
            return Examples(
                x, weights / numbers(rows, "begin_balance"), smm > 0, start, numbers(rows, "loans")
            )
        return Examples(x, weights, smm, start, np.ones(len(rows)))

    def losses(self, stack: Stack, rows: Examples) -> Floats:
        return rows.losses(self.loss, stack.forward(rows.x))[0]

    def train(
        self,
        training: Examples,
        validation: Examples,
        settings: NetworkSettings,
        seed: int,
        groups: Sequence[Sequence[int]] = (),
        start: Stack | None = None,
    ) -> tuple[Stack, dict[str, list[float]]]:
        """Squared errors are in units of the training variance, so that a penalty means the same on any book."""
        if self.loss == Loss.SQUARED_ERROR:
            errors = training.targets - np.average(training.targets, weights=training.weights)
            variance = max(float(np.average(errors**2, weights=training.weights)), 1e-12)
            training, validation = (
                rows._replace(sizes=rows.sizes / variance) for rows in (training, validation)
            )
        return train(
            training,
            validation,
            self.loss,
            settings,
            seed,
            slope=_SLOPES[self.role],
            scatter=self.scatter,
            groups=groups,
            start=start,
            label="pool network",
        )
