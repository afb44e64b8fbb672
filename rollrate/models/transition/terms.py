"""The monthly logit's candidate inputs."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from rollrate.features.catalogue import market_features
from rollrate.models.learning.design import (
    CALENDAR_MONTH,
    Term,
    levels,
    plain_terms,
    quantiles,
    spline,
    usable,
)
from rollrate.models.learning.task import Split

# Scenarios move the market's features, so their splines reach the ends of what was seen.
_MARKET_KNOTS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_BANDED = ("score", "original_balance", "rate")


def candidate_terms(split: Split) -> Iterator[Term]:
    rows = split.train
    fields = usable(rows, split.fields)
    for field in fields:
        if field == "age":
            yield from _age_terms(split, fields)
        elif field in market_features():
            yield from spline(rows, field, quantiles(rows, field, _MARKET_KNOTS), tail=0.001)
        elif field == "vintage":
            # Steps, so that a year not yet seen keeps the latest one's effect.
            yield from (
                Term(field=field, form="band", low=year)
                for year in rows[field].drop_nulls().unique().sort()[1:]
            )
        elif field == "month_sin" and "month_cos" in fields:
            yield from (
                Term(field=CALENDAR_MONTH, form="band", low=month, high=month + 1) for month in range(1, 13)
            )
            yield from spline(rows, field)
        else:
            yield from plain_terms(rows, [field])
        if field in _BANDED:
            yield from (
                Term(field=field, form="band", low=edge)
                for edge in quantiles(rows, field, np.arange(1, 6) / 6)
            )


def _age_terms(split: Split, fields: list[str]) -> Iterator[Term]:
    """A spline for all loans, and one more for each of the next two commonest terms."""
    terms = spline(split.train, "age", split.lending.age_knots, tail=0.001)
    yield from terms
    if "term" in fields:
        common = levels(split.train.select("weight", pl.col("term").cast(pl.String)), "term")
        for other in common[1:3]:
            yield from (
                t.model_copy(update={"when": ("term", float(other.level))}) for t in terms if t.form == "ramp"
            )
