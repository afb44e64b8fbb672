"""Fit a softmax network, and calibrate any classifier."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from rollrate.lazy import minimize_scalar
from rollrate.models.learning.design import Design
from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.loop import train
from rollrate.models.learning.model import Floats, Model, softmax
from rollrate.models.learning.network import Classifier, Network, log_chances
from rollrate.models.learning.origins import gain_and_error
from rollrate.models.learning.rates import Rates, outcome_totals, state_codes
from rollrate.models.learning.task import LEAST_PROBABILITY, Split
from rollrate.settings.models import NetworkSettings
from rollrate.threads import in_threads

C = TypeVar("C", bound=Classifier)
# The log odds of a move that was never seen.
_NEVER = -30.0
# In standard errors. The validation loans also stopped the training, so they flatter it.
_LUCK = 2


def base_offsets(split: Split, outcomes: Sequence[str]) -> Floats:
    """The log of each state's base rates, from which a model has only to learn the differences."""
    return np.log(Rates.fit(split.train, outcomes).table.clip(np.exp(_NEVER)))


def fit_network(
    split: Split,
    design: Design,
    outcomes: Sequence[str],
    settings: NetworkSettings,
    base: Model,
    class_weights: Floats | None = None,
    levelled: bool = False,
) -> Network:
    """Learn what the base leaves out. If it is `levelled`, its totals for each state are right, and are kept.

    Class weights inflate an outcome's odds by its weight. Training expects that, and prediction leaves it out.
    """
    offsets = base_offsets(split, outcomes) * (not levelled)
    boost = np.ones(len(outcomes)) if class_weights is None else class_weights

    def examples(rows: pl.DataFrame) -> Examples:
        outcome = rows["outcome"].to_numpy()
        expected = (offsets + np.log(boost))[state_codes(rows)] + log_chances(base, rows)
        weights = rows["weight"].to_numpy() * boost[outcome]
        return Examples(design.matrix(rows), weights, outcome, expected, np.ones(len(rows))).prepared()

    rows, groups = (examples(split.train), examples(split.validation)), list(design.groups.values())
    seeds = range(split.settings.seed, split.settings.seed + settings.ensemble)
    fits = in_threads(lambda seed: train(*rows, Loss.CROSS_ENTROPY, settings, seed, groups=groups), seeds)
    members = [stack for stack, _ in fits]
    network = Network(
        outcomes=tuple(outcomes),
        design=design,
        ranges=design.ranges | base.ranges,
        base=base,
        offsets=offsets,
        members=members,
        history=fits[0][1],
    )
    return calibrate(network, split, levelled)


def calibrate(model: C, split: Split, levelled: bool = False) -> C:
    """Set the temperature on the validation loans, then the offsets that give each state its observed rates."""
    rows = pl.concat([split.validation, split.train])
    scores = np.concatenate([model.scores(model.design.matrix(batch)) for batch in rows.iter_slices(50_000)])
    states, outcome, weights = state_codes(rows), rows["outcome"].to_numpy(), rows["weight"].to_numpy()
    held, base = slice(len(split.validation)), log_chances(model.base, rows)

    def losses(temperature: float) -> Floats:
        predicted = softmax(scores[held] / temperature + model.offsets[states[held]] + base[held])
        chances = np.take_along_axis(predicted, outcome[held, None], 1)[:, 0]
        return -np.log(chances.clip(LEAST_PROBABILITY))

    def validation_loss(temperature: float) -> float:
        return float(np.average(losses(temperature), weights=weights[held]))

    temperature = float(
        minimize_scalar(validation_loss, bounds=(0.7, 10), method="bounded", options={"xatol": 0.01}).x
    )
    observed, offsets = outcome_totals(rows, len(model.outcomes)), model.offsets.copy()
    if levelled:
        # A correction that luck could explain is dropped, and a clearer one fades in, so no seed tips a result.
        gain, error = gain_and_error(split.validation, "loan_id", losses(temperature), losses(np.inf))
        temperature /= max(1 - (_LUCK * error / gain) ** 2 if gain > 0 else 0, 1e-9)
        observed = np.array(
            [weights[states == state] @ np.exp(base[states == state]) for state in range(len(observed))]
        )
    for state in np.flatnonzero(observed.any(axis=1)):
        odds, mass = softmax((scores / temperature + base)[states == state]), weights[states == state]
        # Iterative scaling: each pass moves every outcome's total to the observed one.
        factors = np.exp(offsets[state])
        for _ in range(50):
            expected = factors * np.einsum("i,ij->j", mass / np.einsum("ij,j->i", odds, factors), odds)
            change = observed[state] / expected.clip(1e-300)
            factors = (factors * change).clip(1e-300)
            if np.abs(change[observed[state] > 0] - 1).max() < 1e-4:
                break
        offsets[state] = np.log(factors / factors.max()).clip(2 * _NEVER)
    return model.model_copy(update={"temperature": temperature, "offsets": offsets})
