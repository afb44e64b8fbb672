"""Add costly columns without working them out on every row. Each value must depend on its own row alone."""

from collections.abc import Iterable

import numpy as np
import polars as pl


def _inputs(rows: pl.DataFrame, values: Iterable[pl.Expr]) -> pl.DataFrame:
    return rows[sorted({name for value in values for name in value.meta.root_names()})]


def by_runs(rows: pl.DataFrame, **values: pl.Expr) -> pl.DataFrame:
    """Works the values out only where their inputs differ from those of the row before."""
    inputs = _inputs(rows, values.values())
    changed = inputs.select(pl.any_horizontal(pl.all().ne_missing(pl.all().shift())))
    starts = changed.to_series().to_numpy(writable=True)
    starts[:1] = True
    run = np.cumsum(starts, dtype=np.uint32) - np.uint32(1)
    return rows.with_columns(inputs.filter(starts).select(**values)[pl.Series(run)])


def only_where(rows: pl.DataFrame, condition: pl.Expr, **values: pl.Expr) -> pl.DataFrame:
    """Works the values out only on the rows that meet the condition. The others get NULL."""
    chosen = rows.select(condition.arg_true()).to_series()
    found = _inputs(rows, values.values())[chosen].select(**values)
    return rows.with_columns(column.clear(len(rows)).scatter(chosen, column) for column in found)
