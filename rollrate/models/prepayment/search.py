"""The optional grid search, by cross-validation over whole training pools."""

from functools import partial
from itertools import product

import numpy as np
import polars as pl

from rollrate.errors import require
from rollrate.models.learning.task import Split
from rollrate.models.prepayment.factors import Trainer
from rollrate.models.prepayment.models import Trial
from rollrate.settings.models import NetworkSettings
from rollrate.threads import in_threads


def pool_folds(rows: pl.DataFrame, folds: int, seed: int) -> np.ndarray:
    """Each row's fold. A pool's months stay together."""
    pools = rows["pool"].rank("dense").to_numpy() - 1
    require(int(pools.max()) + 1, folds, "training pools for the grid search")
    return (np.random.default_rng(seed).permutation(pools.max() + 1) % folds)[pools]


def search(split: Split, trainer: Trainer, settings: NetworkSettings) -> tuple[NetworkSettings, list[Trial]]:
    """The settings with the least loss on held-out folds. The validation pools only stop each fit."""
    grid, seed = split.settings.pools.grid_search, split.settings.seed
    if grid.folds is None:
        return settings, []
    fold, validation = pool_folds(split.train, grid.folds, seed), trainer.examples(split.validation)
    tried = [
        settings.model_copy(update={"layers": list(layers), "learning_rate": rate})
        for layers, rate in product(
            dict.fromkeys(map(tuple, grid.layers)), dict.fromkeys(grid.learning_rates)
        )
    ]
    totals, weight = np.zeros(len(tried)), 0.0
    for number in range(grid.folds):
        training, held = (
            trainer.examples(split.train.filter(side)) for side in (fold != number, fold == number)
        )
        fits = in_threads(partial(trainer.train, training, validation, seed=seed), tried)
        totals += [held.weights @ trainer.losses(stack, held) for stack, _ in fits]
        weight += held.weights.sum()
    best = int(totals.argmin())
    return tried[best], [
        Trial(
            role=trainer.role,
            layers=each.layers,
            learning_rate=each.learning_rate,
            loss=totals[index] / weight,
            chosen=index == best,
        )
        for index, each in enumerate(tried)
    ]
