"""Origination fields as coordinates for the map, scaled so that no field and no outlier dominates."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from rollrate.models.segments.som import Floats

_TAIL = 0.005  # values beyond this quantile, at either end, count as if they were at it
_MOST_DEVIATIONS = 3.0
_HEAVY_SKEW = 1.5
_RARE_SHARE = 0.01
_MOST_LEVELS = 12
# The gap between two categories is empty, so at full weight it would draw every cluster boundary to itself.
_CATEGORY_WEIGHT = 0.7


def numbers(values: pl.Series) -> Floats:
    """A numeric field as floats, with NaN for whatever is missing or infinite."""
    if not (values.dtype.is_numeric() or values.null_count() == len(values)):
        raise ValueError(f"The field {values.name} must be numeric; got {values.dtype}.")
    floats = values.cast(pl.Float64).to_numpy()
    return np.where(np.isfinite(floats), floats, np.nan)


def levels(values: pl.Series) -> pl.Series:
    """A categorical field as text."""
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Boolean) and values.count():
        raise ValueError(f"The field {values.name} must be text, as a category; got {values.dtype}.")
    return values.cast(pl.String)


def level_shares(values: pl.Series) -> dict[str, float]:
    """Each category's share of all the rows, commonest first and then by name."""
    counts = levels(values).drop_nulls().rename("level").value_counts()
    ranked = counts.sort("count", "level", descending=[True, False])
    return {level: count / len(values) for level, count in ranked.iter_rows()}


@dataclass(frozen=True)
class Numeric:
    """One standardised coordinate. A missing value sits at the mean."""

    name: str
    low: float
    high: float
    log_above: float | None  # a skewed field is about linear below this size and logarithmic above it
    mean: float = 0.0
    deviation: float = 1.0

    @classmethod
    def fit(cls, values: pl.Series) -> Self | None:
        known = numbers(values)
        known = known[~np.isnan(known)]
        if not known.size:
            return None
        low, high = np.quantile(known, [_TAIL, 1 - _TAIL], method="nearest").tolist()
        if high - low <= 1e-9 * max(abs(low), abs(high)):
            return None
        known = known.clip(low, high)
        skew = np.mean(((known - known.mean()) / known.std()) ** 3)
        log_above = float(np.median(np.abs(known[known != 0]))) / 2 if skew > _HEAVY_SKEW else None
        field = cls(values.name, low, high, log_above)
        tamed = field._tamed(known)
        return replace(field, mean=float(tamed.mean()), deviation=float(tamed.std()))

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def encode(self, values: pl.Series) -> Floats:
        scores = (self._tamed(numbers(values)) - self.mean) / self.deviation
        return np.nan_to_num(scores).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)[:, None]

    def decode(self, coordinates: Floats) -> Floats:
        tamed = coordinates * self.deviation + self.mean
        return np.sinh(tamed) * self.log_above if self.log_above else tamed

    def _tamed(self, values: Floats) -> Floats:
        values = values.clip(self.low, self.high)
        return np.arcsinh(values / self.log_above) if self.log_above else values


@dataclass(frozen=True)
class Categorical:
    """A centred indicator for each common category. A rare, unseen or missing one sits at the mean."""

    name: str
    levels: list[str]
    shares: list[float]  # among the loans in a common category
    weight: float = _CATEGORY_WEIGHT

    @classmethod
    def fit(cls, values: pl.Series) -> Self | None:
        ranked = list(level_shares(values).items())[:_MOST_LEVELS]
        common = {level: share for level, share in ranked if share >= _RARE_SHARE}
        if len(common) < 2:
            return None
        return cls(values.name, list(common), [share / sum(common.values()) for share in common.values()])

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}: {level}" for level in self.levels]

    @property
    def variance(self) -> float:
        return self.weight**2 * (1 - sum(share**2 for share in self.shares))

    def encode(self, values: pl.Series) -> Floats:
        text = levels(values)
        flags = np.column_stack([text.eq_missing(level).to_numpy() for level in self.levels])
        return np.asarray(self.weight * (flags - np.outer(flags.any(axis=1), self.shares)))

    def decode(self, coordinates: Floats) -> Floats:
        return (coordinates / self.weight + self.shares).clip(0, 1)


@dataclass(frozen=True)
class MapInputs:
    """The fields that vary enough to place a loan, numeric ones first."""

    numeric: list[Numeric]
    categorical: list[Categorical]

    @classmethod
    def fit(cls, fields: pl.DataFrame) -> Self:
        numeric = [field for s in fields if s.dtype.is_numeric() and (field := Numeric.fit(s))]
        categorical = [found for s in fields if not s.dtype.is_numeric() and (found := Categorical.fit(s))]
        # However many categorical fields there are, together they get at most half the numeric variance.
        if numeric and (excess := sum(c.variance for c in categorical) / (len(numeric) / 2)) > 1:
            categorical = [replace(c, weight=c.weight / excess**0.5) for c in categorical]
        return cls(numeric, categorical)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        return cls([Numeric(**f) for f in saved["numeric"]], [Categorical(**f) for f in saved["categorical"]])

    @property
    def fields(self) -> list[Numeric | Categorical]:
        return [*self.numeric, *self.categorical]

    def encode(self, fields: pl.DataFrame) -> Floats:
        if absent := [field.name for field in self.fields if field.name not in fields.columns]:
            raise ValueError(
                f"The map needs {', '.join(absent)}. Add a column of nulls for an unknown field."
            )
        return np.hstack([field.encode(fields[field.name]) for field in self.fields])

    def decode(self, points: Floats) -> dict[str, Floats]:
        """Each coordinate in its field's own units, or as a category's share."""
        edges = np.cumsum([len(field.labels) for field in self.fields])[:-1]
        decoded: dict[str, Floats] = {}
        for field, block in zip(self.fields, np.split(points, edges, axis=1), strict=True):
            decoded.update(zip(field.labels, field.decode(block).T, strict=True))
        return decoded
