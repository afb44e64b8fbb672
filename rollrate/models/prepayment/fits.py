"""Fit the historical mean, the baseline, the regression network and the two-factor model."""

from collections.abc import Mapping
from functools import partial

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
from rollrate.threads import in_threads

c = pl.col
# With no hidden layer each weight has further to go, and at the networks' step size it would stop short.
_BASELINE_STEP = 10


def _prior(split: Split) -> Prior:
    needed = split.settings.models.min_events
    for name, rows, events in (
        ("training", split.train, needed),
        ("validation", split.validation, needed // 5),
    ):
        require(int((rows["smm"] > 0).sum()), events, f"{name} pool-months with a prepayment")
    return fit_prior(split.train)


def _selection(split: Split) -> Selection:
    """The inputs of all the models."""
    prior, rows = split.once(_prior), split.train
    fields = usable(rows, (field for field in split.fields if field != "loans"))
    design = Design.fit(rows, plain_terms(rows, fields), standardise=False)
    if not design.terms:
        raise TooLittleData("no input varies among the training pools")
    return select_inputs(split, design, prior) if split.settings.pools.select else Selection(design, [])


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
    prior, selection = split.once(_prior), split.once(_selection)
    design = selection.design
    factors: list[Factor] = []
    trials: list[Trial] = []
    history: dict[str, list[float]] = {}
    for role, given in roles.items():
        trainer = Trainer(role, design, prior, factors[0] if factors else None)
        settings, tried = search(split, trainer, given) if given.layers else (given, [])
        rows = trainer.examples(split.train), trainer.examples(split.validation)
        seeds = range(split.settings.seed, split.settings.seed + settings.ensemble)
        fits = in_threads(
            partial(trainer.train, *rows, settings, groups=list(input_groups(design).values())), seeds
        )
        factors.append(Factor(role=role, members=[stack for stack, _ in fits]))
        history |= {
            (name if role == "smm" else f"{role}_{name}"): curve for name, curve in fits[0][1].items()
        }
        trials += tried
    network = PoolNetwork(
        design=design,
        prior=prior,
        factors=factors,
        path=selection.path,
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
