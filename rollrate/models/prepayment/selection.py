"""Choose inputs by group lasso on the regression network's first layer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rollrate.models.learning.design import Design
from rollrate.models.learning.examples import Examples
from rollrate.models.learning.model import Floats
from rollrate.models.learning.network import Layer, Stack
from rollrate.models.learning.task import Split
from rollrate.models.prepayment.factors import Trainer
from rollrate.models.prepayment.inputs import input_groups
from rollrate.models.prepayment.models import PathPoint, Prior
from rollrate.threads import in_threads

PENALTIES = np.geomspace(0.02, 0.64, 11).tolist()
# Each penalty gets one epoch, because early stopping would hand back weights from before they had shrunk.
_SHRINKING = {"epochs": 1, "batch": 1024, "optimizer": "adam"}
_SHRINKING_ROWS = 30 * 1024
# Steps get finer as the penalty rises and the weights get small, so that none overshoots to zero.
_PENALTY_TIMES_STEP, _FINEST_STEP = 0.0003, 0.002
# A refit is a short one, and is made each time that a quarter of the inputs have gone.
_REFIT_ROWS, _REFIT_PATIENCE, _REFIT_AT = 20_000, 3, 0.75


@dataclass(frozen=True)
class Selection:
    design: Design
    path: list[PathPoint]


class _Stop(NamedTuple):
    penalty: float
    norms: dict[str, float]
    design: Design
    losses: Floats | None
    """Of each validation row, if there was a refit."""


def select_inputs(split: Split, design: Design, prior: Prior) -> Selection:
    """Of each seed's selection, the one that differs least from the others. One path alone is largely luck."""
    first = split.settings.seed
    seeds = range(first, first + split.settings.pools.regression.ensemble)
    found = in_threads(partial(_select, split, Trainer("smm", design, prior)), seeds)
    inputs = [set(input_groups(each.design)) for each in found]
    ranks = [(sum(len(own ^ other) for other in inputs), len(own)) for own in inputs]
    return found[ranks.index(min(ranks))]


def _select(split: Split, trainer: Trainer, seed: int) -> Selection:
    """The fewest inputs on the path whose validation loss is within one standard error of the least."""
    stops = list(_path(split, trainer, seed))
    weights = split.validation["weight"].to_numpy() / split.validation["weight"].sum()
    judged = [(stop, stop.losses) for stop in stops if stop.losses is not None]
    best = min((losses for _, losses in judged), key=lambda losses: float(weights @ losses))
    chosen = [stop for stop, losses in judged if not _rises(losses - best, weights)][-1]
    path = [
        PathPoint(
            penalty=stop.penalty,
            norms=dict.fromkeys(stops[0].norms, 0.0) | stop.norms,
            loss=None if stop.losses is None else weights @ stop.losses,
            chosen=stop is chosen,
        )
        for stop in stops
    ]
    return Selection(chosen.design, path)


def _path(split: Split, trainer: Trainer, seed: int) -> Iterator[_Stop]:
    """Raise the penalty step by step, and drop the inputs that reach zero.

    A penalty also shrinks the inputs that it keeps, so they are judged by a refit without it.
    """
    settings = split.settings.pools.regression.model_copy(update={"l1": 0.0, "patience": _REFIT_PATIENCE})
    design, random = trainer.design, np.random.default_rng(seed)
    training, validation = trainer.examples(split.train), trainer.examples(split.validation)
    few = training.take(random.permutation(len(split.train))[:_REFIT_ROWS])

    def refit() -> Floats:
        return trainer.losses(trainer.train(few, validation, settings, seed)[0], validation)

    # Once the weights have shrunk, scattered biases would hold each unit on one side of its bend.
    stack, _ = replace(trainer, scatter=0).train(few, validation, settings, seed)
    groups = refitted = input_groups(design)
    yield _Stop(0.0, _norms(stack, groups), design, refit())

    for penalty in PENALTIES:
        step = max(_FINEST_STEP, _PENALTY_TIMES_STEP / penalty)
        once = settings.model_copy(update=_SHRINKING | {"l1": penalty, "learning_rate": step})
        rows = _by_weight(training, _SHRINKING_ROWS, random)
        stack, _ = trainer.train(rows, validation, once, seed, list(groups.values()), stack)
        norms = _norms(stack, groups)
        columns = sorted(column for name, norm in norms.items() if norm > 0 for column in groups[name])
        if not columns:
            return
        design, stack = design.keep(columns), _pruned(stack, columns)
        training, validation, few = (
            each._replace(x=each.x.take(columns, axis=1)) for each in (training, validation, few)
        )
        groups, losses = input_groups(design), None
        if len(groups) <= _REFIT_AT * len(refitted):
            refitted, losses = groups, refit()
        yield _Stop(penalty, norms, design, losses)
        if len(groups) == 1:
            return


def _by_weight(rows: Examples, count: int, random: np.random.Generator) -> Examples:
    """Rows drawn in proportion to their weights. Their gradient is steadier, so that a zero stays zero."""
    drawn = rows.take(random.choice(len(rows.x), count, p=rows.weights / rows.weights.sum()))
    return drawn._replace(weights=np.ones(count))


def _rises(extra: Floats, weights: Floats) -> bool:
    """Whether the extra loss is more than its standard error."""
    mean = weights @ extra
    return bool(mean > np.linalg.norm(weights * (extra - mean)))


def _norms(stack: Stack, groups: dict[str, list[int]]) -> dict[str, float]:
    return {name: float(np.linalg.norm(stack.layers[0].weights[columns])) for name, columns in groups.items()}


def _pruned(stack: Stack, columns: list[int]) -> Stack:
    first, *rest = stack.layers
    return Stack(
        layers=[Layer(weights=first.weights[columns], biases=first.biases), *rest], slope=stack.slope
    )
