"""The fitted pool models. Each gives a pool-month's SMM."""

from typing import Literal

import numpy as np
import polars as pl

from rollrate.lazy import expit, log_expit, logit
from rollrate.models.learning.design import Design, Matrix, numbers
from rollrate.models.learning.model import Data, Floats, Model
from rollrate.models.learning.network import Stack

Role = Literal["smm", "any", "size"]
"""What a factor estimates: E[SMM], P(SMM > 0), or E[SMM | SMM > 0]."""
_LARGEST_SIZE = 0.9


class PoolMean(Model):
    """The simplest rival: all that the training pools prepaid, over all their opening balances."""

    kind: str = "pool_mean"
    outcomes: tuple[str, ...] = ("smm",)
    smm: float

    @property
    def inputs(self) -> list[str]:
        return []

    def _predict(self, rows: pl.DataFrame) -> Floats:
        return np.full((len(rows), 1), self.smm)


class Prior(Data):
    """Where the networks start from."""

    smm: float
    hazard: float
    """The chance that one loan prepays something in a month."""


def chance_of_any(log_odds: Floats, loans: Floats) -> Floats:
    """P(SMM > 0) for a pool of this many loans, from the log odds that each one prepays."""
    return np.asarray(-np.expm1(loans * log_expit(-log_odds)))


def offsets(role: Role, prior: Prior, rows: pl.DataFrame, each_loan: Floats | None = None) -> Floats:
    """The log odds that a factor's network adds to.

    The size starts from what the first factor implies, given its log odds for `each_loan`. So neither network
    has to learn that a small pool prepays seldom but by much.
    """
    if each_loan is None:
        return np.full(len(rows), logit(prior.hazard if role == "any" else prior.smm))
    mean = expit(each_loan) * prior.smm / prior.hazard
    return np.asarray(
        logit((mean / chance_of_any(each_loan, numbers(rows, "loans"))).clip(max=_LARGEST_SIZE))
    )


class Factor(Data):
    """The mean of some networks' scores, through a sigmoid."""

    role: Role
    members: list[Stack]
    shift: float = 0.0

    def scores(self, x: Matrix) -> Floats:
        return np.mean([member.forward(x)[:, 0] for member in self.members], axis=0, dtype=float) + self.shift


class PathPoint(Data):
    penalty: float
    norms: dict[str, float]
    """The size of each input's first-layer weights."""
    loss: float | None
    """Validation loss of a refit, if there was one, on the inputs that are left and without the penalty."""
    chosen: bool = False


class Trial(Data):
    role: Role
    layers: list[int]
    learning_rate: float
    loss: float
    chosen: bool = False


class PoolNetwork(Model):
    """The product of its factors. One with no hidden layer is the baseline."""

    kind: str = "pool_network"
    outcomes: tuple[str, ...] = ("smm",)
    design: Design
    prior: Prior
    factors: list[Factor]
    path: list[PathPoint] = []
    trials: list[Trial] = []

    @property
    def inputs(self) -> list[str]:
        counted = any(factor.role != "smm" for factor in self.factors)
        return list(dict.fromkeys([*self.design.inputs, *(["loans"] if counted else [])]))

    def parts(self, rows: pl.DataFrame) -> tuple[Floats, Floats]:
        """P(SMM > 0), which is 1 if there is no such factor, and the log odds of the rate that it multiplies."""
        x, (*first, last) = self.design.matrix(rows), self.factors
        chance, each_loan = np.ones(len(rows)), None
        if first:
            each_loan = first[0].scores(x) + offsets("any", self.prior, rows)
            chance = chance_of_any(each_loan, numbers(rows, "loans"))
        return chance, last.scores(x) + offsets(last.role, self.prior, rows, each_loan)

    def _predict(self, rows: pl.DataFrame) -> Floats:
        chance, log_odds = self.parts(rows)
        return np.asarray((chance * expit(log_odds))[:, None])
