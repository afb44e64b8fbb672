"""Fit the historical mean, the baseline, the regression network and the two-factor model."""

from collections.abc import Mapping
from functools import cached_property

import polars as pl

from rollrate.errors import TooLittleData, require
from rollrate.lazy import brentq, expit
from rollrate.models.learning.design import Design, plain_terms, usable
from rollrate.models.learning.model import Model
from rollrate.models.learning.task import Split
from rollrate.models.prepayment.factors import Trainer, fit_prior, mean_smm
from rollrate.models.prepayment.inputs import input_groups
from rollrate.models.prepayment.models import Factor, PoolMean, PoolNetwork, Prior, Role, Trial
from rollrate.models.prepayment.search import search
from rollrate.models.prepayment.selection import Selection, select_inputs
from rollrate.settings.models import NetworkSettings

c = pl.col
# With no hidden layer each weight has further to go, and at the networks' step size it would stop short.
_BASELINE_STEP = 10


class PoolSplit(Split):
    """A split that chooses its inputs once, for all the models."""

    @cached_property
    def prior(self) -> Prior:
        needed = self.settings.models.min_events
        for name, rows, events in (
            ("training", self.train, needed),
            ("validation", self.validation, needed // 5),
        ):
            require(int((rows["smm"] > 0).sum()), events, f"{name} pool-months with a prepayment")
        return fit_prior(self.train)

    @cached_property
    def selection(self) -> Selection:
        prior = self.prior
        design = Design.fit(
            self.train,
            plain_terms(self.train, usable(self.train, (f for f in self.fields if f != "loans"))),
            standardise=False,
        )
        if not design.terms:
            raise TooLittleData("no input varies among the training pools")
        return select_inputs(self, design, prior) if self.settings.pools.select else Selection(design, [])


def fit_mean(split: Split) -> Model:
    return PoolMean(smm=mean_smm(split.train))


def fit_baseline(split: Split) -> Model:
    settings = split.settings.pools.regression
    linear = {"layers": [], "ensemble": 1, "learning_rate": _BASELINE_STEP * settings.learning_rate}
    return _fit(split, {"smm": settings.model_copy(update=linear)})


def fit_regression(split: Split) -> Model:
    return _fit(split, {"smm": split.settings.pools.regression})


def fit_two_factor(split: Split) -> Model:
    return _fit(split, {"any": split.settings.pools.classifier, "size": split.settings.pools.regression})


def _fit(split: Split, roles: Mapping[Role, NetworkSettings]) -> PoolNetwork:
    assert isinstance(split, PoolSplit)
    design = split.selection.design
    factors: list[Factor] = []
    trials: list[Trial] = []
    history: dict[str, list[float]] = {}
    for role, given in roles.items():
        trainer = Trainer(role, design, split.prior, factors[0] if factors else None)
        settings, tried = search(split, trainer, given) if given.layers else (given, [])
        rows = trainer.arrays(split.train), trainer.arrays(split.validation)
        seeds = range(split.settings.seed, split.settings.seed + settings.ensemble)
        fits = [trainer.train(*rows, settings, seed, list(input_groups(design).values())) for seed in seeds]
        factors.append(Factor(role=role, members=[stack for stack, _ in fits]))
        history |= {
            (name if role == "smm" else f"{role}_{name}"): curve for name, curve in fits[0][1].items()
        }
        trials += tried
    network = PoolNetwork(
        design=design,
        prior=split.prior,
        factors=factors,
        path=split.selection.path,
        trials=trials,
        ranges=design.ranges,
        history=history,
    )
    return _unbiased(network, pl.concat([split.train, split.validation]))


def _unbiased(network: PoolNetwork, rows: pl.DataFrame) -> PoolNetwork:
    """Shift the last factor's log odds until the forecast amount equals what these pools prepaid."""
    chance, last = network.parts(rows)
    weights = chance * rows["weight"].to_numpy() / rows["weight"].sum()
    observed = mean_smm(rows)
    if observed >= weights.sum():
        raise TooLittleData("the pools prepaid more than the model can forecast")
    shift = brentq(lambda shift: weights @ expit(last + shift) - observed, -100, 100)
    shifted = network.factors[-1].model_copy(update={"shift": shift})
    return network.model_copy(update={"factors": [*network.factors[:-1], shifted]})
