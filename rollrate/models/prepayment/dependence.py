"""Partial dependence (PDP) and individual conditional expectation (ICE) curves."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from rollrate.models.learning.design import quantiles
from rollrate.models.learning.model import Model
from rollrate.models.prepayment.inputs import GROUP_OF
from rollrate.models.prepayment.models import PoolNetwork
from rollrate.models.prepayment.tables import POOL_DEPENDENCE
from rollrate.models.prepayment.task import PrepaymentTask

_ROWS, _FIELDS, _POINTS, _ICE_CURVES = 1_000, 4, 25, 20


def dependence(task: PrepaymentTask, models: Mapping[str, Model]) -> pl.DataFrame:
    """Curves for the incentive, and for the inputs that outlast the others on the lasso path."""
    rows = task.draw(pl.lit(True), _ROWS)
    curves = (
        POOL_DEPENDENCE.conform(points)
        for name, model in models.items()
        if isinstance(model, PoolNetwork)
        for points in _curves(name, model, rows, task.settings.seed)
    )
    return pl.concat([POOL_DEPENDENCE.empty(), *curves]).sort("model", "curve", maintain_order=True)


def _curves(name: str, model: PoolNetwork, rows: pl.DataFrame, seed: int) -> Iterator[pl.DataFrame]:
    weights = rows["weight"].to_numpy() / rows["weight"].sum()
    shown = np.random.default_rng(seed).choice(
        len(rows), min(_ICE_CURVES, len(rows)), replace=False, p=weights
    )
    fields = [field for field in model.ranges if GROUP_OF.get(field) == field and rows[field].count()]
    fields.sort(key=lambda f: (f != "incentive", [-point.norms[f] for point in reversed(model.path)]))
    for field in fields[:_FIELDS]:
        ends = quantiles(rows, field, [0.01, 0.99])
        for value in np.unique(np.linspace(ends[0], ends[-1], _POINTS)).tolist():
            smm = model.predict(rows.with_columns(pl.lit(value).alias(field)))[:, 0]
            yield pl.DataFrame({"smm": np.r_[weights @ smm, smm[shown]]}).with_columns(
                model=pl.lit(name), field=pl.lit(field), curve=pl.int_range(pl.len()), value=pl.lit(value)
            )
