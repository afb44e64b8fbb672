"""How far the loans being scored differ from those that a model learnt from."""

import numpy as np
import polars as pl

from rollrate.features.catalogue import ORIGINATION
from rollrate.lazy import chdtri
from rollrate.models.learning.design import numbers, quantiles
from rollrate.models.learning.measures import stability_index
from rollrate.tables import EXTRA


def input_drift(trained: pl.DataFrame, latest: pl.LazyFrame, inputs: list[str], limit: float) -> pl.DataFrame:
    """One month's ages and market always differ from those of a whole history, so only origination fields warn."""
    rows, count = [], latest.select(pl.len()).collect().item()
    for field in inputs if count and len(trained) else ():
        before, now = _bins(trained, latest.select(field).collect(), field)
        size = max(before.max(), now.max()) + 1
        expected = np.bincount(before, trained["weight"] / trained["weight"].mean(), size)
        actual = np.bincount(now, minlength=size).astype(float)
        filled = (expected + actual) > 0
        psi = stability_index(expected[filled], actual[filled])
        by_chance = chdtri(max(1, filled.sum() - 1), 0.01) / count
        rows.append(
            (field, psi, bool((field in ORIGINATION or field.startswith(EXTRA)) and psi > limit + by_chance))
        )
    return pl.DataFrame(
        rows, schema={"field": pl.String, "psi": pl.Float64, "drifted": pl.Boolean}, orient="row"
    )


def _bins(trained: pl.DataFrame, latest: pl.DataFrame, field: str) -> list[np.ndarray]:
    """Tenths of the training rows, or their categories. Bin 0 is for missing values."""
    if trained.schema[field] == pl.String:
        both = (
            pl.concat([trained[field], latest[field]]).rank("dense").fill_null(0).to_numpy().astype(np.intp)
        )
        return np.split(both, [len(trained)])
    edges = quantiles(trained, field, np.arange(1, 10) / 10) if trained[field].count() else []
    return [
        np.where(np.isnan(values := numbers(rows, field)), 0, 1 + np.searchsorted(edges, values))
        for rows in (trained, latest)
    ]
