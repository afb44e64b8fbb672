"""Draw a bounded number of rows from a book of any size."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.models.learning.model import Floats

c = pl.col
SCORED_ROWS = 600_000


class Draw(NamedTuple):
    where: pl.Expr
    most: int = SCORED_ROWS


def draw_rows(
    shards: Callable[[], Iterator[pl.LazyFrame]], unit: str, strata: Sequence[str], wanted: Sequence[Draw]
) -> list[pl.DataFrame]:
    """Each draw's rows, by unit and month. The commonest strata are thinned, and `weight` undoes it."""
    names = [f"_draw_{place}" for place in range(len(wanted))]
    marks = {name: draw.where for name, draw in zip(names, wanted, strict=True)}
    counts = pl.concat(
        shard.with_columns(**marks).group_by(strata).agg(c(names).sum().cast(pl.Int64)).collect()
        for shard in shards()
    )
    counts = counts.group_by(strata).sum().drop_nulls()
    thinnings = [_thinning(counts, strata, name, draw.most) for name, draw in zip(names, wanted, strict=True)]
    # A hash, so that a draw does not depend on shards, the order of rows or the seed.
    chance = pl.struct(unit, "month").hash(0) / 2.0**64
    kept = {
        name: pl.when(marks[name] & (c("_chance") * thinning <= 1)).then(thinning)
        for name, thinning in zip(names, thinnings, strict=True)
    }
    rows = pl.concat(
        shard.drop_nulls(strata)
        .with_columns(_chance=chance)
        .with_columns(**kept)
        .filter(pl.any_horizontal(c(names).is_not_null()))
        .collect()
        for shard in shards()
    ).sort(unit, "month")
    weight = c("weight") if "weight" in rows.columns else 1
    return [
        rows.drop_nulls(name).with_columns(weight=c(name) * weight).drop("_chance", *names).rechunk()
        for name in names
    ]


def _thinning(counts: pl.DataFrame, strata: Sequence[str], name: str, most: int) -> pl.Expr:
    """How many rows each one that is kept stands for."""
    ceiling, thinning = _ceiling(counts[name].to_numpy(), most), pl.lit(1.0, pl.Float64)
    for row in counts.filter(c(name) > ceiling).iter_rows(named=True):
        within = (c(column) == row[column] for column in strata)
        thinning = pl.when(*within).then(row[name] / ceiling).otherwise(thinning)
    return thinning


def _ceiling(counts: Floats, most: int) -> float:
    """The count that the largest strata are cut down to, so that all of them add up to `most`."""
    left = float(most)
    for place, count in enumerate(np.sort(counts)):
        if count * (len(counts) - place) > left:
            return left / (len(counts) - place)
        left -= count
    return np.inf
