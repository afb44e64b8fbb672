"""What each cluster is like: its statistics, and a name drawn from what sets it apart."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import polars as pl

from rollrate.models.segments.inputs import MapInputs, level_shares, numbers
from rollrate.tables import EXTRA

_NOTABLE = 0.4  # standard deviations from the book's mean
_MOST_OF = 0.7  # a category names a cluster only if it has this share of its loans
_LEVELS_SHOWN = 60

_NOUNS = {
    "ltv": "LTV",
    "cltv": "CLTV",
    "dti": "DTI",
    "original_balance": "balance",
    "original_rate": "rate",
    "property_type": "property",
    "revolving_utilisation": "utilisation",
}
_ADJECTIVES = {"original_balance": ("small", "large"), "term": ("short", "long")}


def profiles(fields: pl.DataFrame, segments: pl.Series) -> pl.DataFrame:
    """A row for each segment, field and statistic, in the fields' own units.

    A numeric field has minimum, maximum, mean, median and mode (the least, if several tie) of its known
    values. A categorical one has "share: <category>" for each category, past the book's 60 commonest
    pooled as "share: (other)", and "mode: <category>", whose value is that category's share. Both have
    "missing". Shares are of all the segment's loans.
    """
    if len(segments) != fields.height or segments.null_count():
        raise ValueError(f"Give one segment for each of the {fields.height:,} loans.")
    shown = {s.name: list(islice(level_shares(s), _LEVELS_SHOWN)) for s in fields if not s.dtype.is_numeric()}
    rows = [
        (str(segment), values.name, statistic, value)
        for segment in segments.unique().sort()
        for values in fields.filter(segments == segment)
        for statistic, value in (
            _category_statistics(values, shown[values.name]) if values.name in shown else _statistics(values)
        )
    ]
    schema = {"segment": pl.String, "field": pl.String, "statistic": pl.String, "value": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _statistics(values: pl.Series) -> Iterator[tuple[str, float]]:
    floats = numbers(values)
    known = np.sort(floats[~np.isnan(floats)])
    if known.size:
        distinct, counts = np.unique(known, return_counts=True)
        yield "minimum", float(distinct[0])
        yield "maximum", float(distinct[-1])
        yield "mean", float(known.mean())
        yield "median", float(np.median(known))
        yield "mode", float(distinct[counts.argmax()])
    yield "missing", 1 - known.size / floats.size


def _category_statistics(values: pl.Series, shown: list[str]) -> Iterator[tuple[str, float]]:
    shares = level_shares(values)
    for level, share in islice(shares.items(), 1):
        yield f"mode: {level}", share
    for level in shown:
        yield f"share: {level}", shares.pop(level, 0.0)
    if shares:
        yield "share: (other)", sum(shares.values())
    yield "missing", values.null_count() / len(values)


def cluster_names(inputs: MapInputs, clusters: list[pl.DataFrame]) -> list[str]:
    """Name each cluster for its two strongest traits, and for more where that leaves two names alike."""
    traits = [_traits(inputs, loans) for loans in clusters]
    names = [", ".join(found[:2]) or "typical" for found in traits]
    for length in (3, 4):
        uses = Counter(names)
        names = [
            ", ".join(found[:length]) if found and uses[name] > 1 else name
            for name, found in zip(names, traits, strict=True)
        ]
    return [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _traits(inputs: MapInputs, loans: pl.DataFrame) -> list[str]:
    """The ways in which these loans differ from the book, strongest first."""
    strengths = {}
    for number in inputs.numeric:
        gap = float(number.encode(loans[number.name]).mean())
        adjective = _ADJECTIVES.get(number.name, ("low", "high"))[gap > 0]
        strengths[f"{adjective} {noun(number.name)}"] = abs(gap)
    for category in inputs.categorical:
        shares = level_shares(loans[category.name])
        for level, usual in zip(category.levels, category.shares, strict=True):
            if shares.get(level, 0) >= _MOST_OF:
                gap = (shares[level] - usual) / math.sqrt(usual * (1 - usual))
                strengths[f"{noun(category.name)} {level.replace('_', ' ')}"] = gap
    notable = [trait for trait, strength in strengths.items() if strength >= _NOTABLE]
    return sorted(notable, key=lambda trait: -strengths[trait])


def noun(field: str) -> str:
    """A field's name as a reader would say it."""
    return _NOUNS.get(field, field.removeprefix(EXTRA).replace("_", " "))
