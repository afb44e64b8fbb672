"""Turn features into a matrix of numbers. Everything here is learnt from training rows alone."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import Literal, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.learning.measures import weighted_quantiles
from rollrate.models.learning.model import Data, Floats

MOST_MISSING = 0.4
_MOST_LEVELS = 40
_RARE_LEVEL = 0.005
_BUCKETS = 25
# Not a column: the month of the year, recovered from the features that hold it.
CALENDAR_MONTH = "calendar_month"
BASELINE = "baseline "
"""Before a field's name, its value under the baseline scenario. Outside a projection that is the field itself."""

Matrix = NDArray[np.float32]


class Term(Data):
    """One column. A `ramp` is the field held between `low` and `high`, so ramps end to end make a spline."""

    field: str
    form: Literal["ramp", "band", "level", "rated", "missing"]
    low: float = -np.inf
    high: float = np.inf
    level: str = ""
    rates: dict[str, float] = {}
    """The number that a `rated` category takes for each of its levels."""
    fill: float = 0.0
    """What stands in for a missing value, or for a level with no rate."""
    when: tuple[str, float] | tuple[str, float, float] | None = None
    """A ramp counts only for rows where this other field has this value, or lies between these."""
    centre: float = 0.0
    scale: float = 1.0

    @property
    def label(self) -> str:
        low, high = f"{self.low:.4g}", f"{self.high:.4g}"
        detail = {
            "ramp": f"slope, {low} to {high}",
            "band": f"from {low}" if self.high == np.inf else f"{low} to {high}",
            "level": self.level,
            "rated": "rate of its level",
            "missing": "missing",
        }[self.form]
        values = " to ".join(f"{value:g}" for value in self.when[1:]) if self.when else ""
        return f"{self.field}: {detail}" + (f", if {self.when[0]} is {values}" if self.when else "")

    def applies(self, rows: pl.DataFrame) -> NDArray[np.bool_]:
        if self.when is None:
            return np.ones(len(rows), bool)
        values = numbers(rows, self.when[0])
        return (values >= self.when[1]) & (values <= self.when[1:][-1])

    @property
    def columns(self) -> list[str]:
        own = (
            ["month_sin", "month_cos"]
            if self.field == CALENDAR_MONTH
            else [self.field.removeprefix(BASELINE)]
        )
        return own + ([self.when[0]] if self.when else [])


def numbers(rows: pl.DataFrame, field: str) -> Floats:
    """A field as floats, with NaN for missing."""
    if field == CALENDAR_MONTH:
        turns = np.arctan2(numbers(rows, "month_sin"), numbers(rows, "month_cos")) / (2 * np.pi)
        return (np.rint(turns * 12) - 1) % 12 + 1
    return rows[field.removeprefix(BASELINE)].cast(pl.Float64).to_numpy()


class Design(Data):
    terms: list[Term]

    @classmethod
    def fit(cls, rows: pl.DataFrame, terms: Iterable[Term], standardise: bool = True) -> Self:
        """Drop the terms that do not vary in `rows`, and standardise the rest by the rows' `weight`."""
        raw = cls(terms=list(terms))
        weights = rows["weight"].to_numpy() / rows["weight"].sum()
        kept = []
        for term, values in zip(raw.terms, raw._columns(rows), strict=True):
            if values.min() < values.max():
                centre = float((weights * values).sum())
                spread = float(np.sqrt((weights * (values - centre) ** 2).sum()))
                kept.append(
                    term.model_copy(
                        update={
                            "centre": centre,
                            "scale": spread if standardise or term.form in ("ramp", "rated") else 1.0,
                        }
                    )
                )
        return cls(terms=kept)

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.columns))

    @property
    def groups(self) -> dict[str, list[int]]:
        """The columns that each field gives."""
        found: dict[str, list[int]] = {}
        for index, term in enumerate(self.terms):
            found.setdefault(term.field, []).append(index)
        return found

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        ramps = [term for term in self.terms if term.form == "ramp"]
        return {
            field: (
                min(t.low for t in ramps if t.field == field),
                max(t.high for t in ramps if t.field == field),
            )
            for field in dict.fromkeys(term.field for term in ramps)
        }

    def keep(self, columns: Iterable[int]) -> Self:
        return type(self)(terms=[self.terms[index] for index in columns])

    def matrix(self, rows: pl.DataFrame) -> Matrix:
        """Stored column by column. Ask NumPy for the other order if rows are to be drawn from it."""
        matrix = np.empty((len(self.terms), len(rows)), np.float32)
        for out, term, values in zip(matrix, self.terms, self._columns(rows), strict=True):
            np.divide(values - term.centre, term.scale, out=out, casting="same_kind")
        return matrix.T

    def _columns(self, rows: pl.DataFrame) -> Iterator[NDArray[np.float64] | NDArray[np.int8]]:
        field = cache(partial(numbers, rows))

        # A spline's ramps stand together.
        @lru_cache(1)
        def filled(name: str, fill: float) -> Floats:
            missing = np.isnan(field(name))
            return np.where(missing, fill, field(name)) if missing.any() else field(name)

        for term in self.terms:
            if term.form == "level":
                yield rows[term.field].cast(pl.String).eq_missing(term.level).to_numpy().view(np.int8)
                continue
            if term.form == "rated":
                text = rows[term.field].cast(pl.String)
                yield text.replace_strict(term.rates, default=term.fill, return_dtype=pl.Float64).to_numpy()
                continue
            values = field(term.field)
            if term.form == "missing":
                yield np.isnan(values).view(np.int8)
            elif term.form == "band":
                yield ((values >= term.low) & (values < term.high)).view(np.int8)
            else:
                ramp = filled(term.field, term.fill).clip(term.low, term.high)
                ramp -= term.low
                yield ramp * term.applies(rows) if term.when else ramp


def usable(rows: pl.DataFrame, fields: Iterable[str], sparse: Sequence[str] = ()) -> list[str]:
    """The fields that vary and are mostly filled. In a `sparse` field, a blank has a meaning of its own."""
    weight = rows["weight"]
    return [
        field
        for field in fields
        if rows[field].drop_nulls().n_unique() > 1
        and (
            field in sparse
            or float(weight.filter(rows[field].is_null()).sum()) <= MOST_MISSING * float(weight.sum())
        )
    ]


def quantiles(rows: pl.DataFrame, field: str, levels: Iterable[float]) -> list[float]:
    """Distinct weighted quantiles of the known values."""
    return sorted(set(_quantiles(rows, field, levels)))


def _quantiles(rows: pl.DataFrame, field: str, levels: Iterable[float]) -> list[float]:
    values = numbers(rows, field)
    known = ~np.isnan(values)
    return weighted_quantiles(values[known], rows["weight"].to_numpy()[known], list(levels)).tolist()


def levels(rows: pl.DataFrame, field: str) -> list[Term]:
    """An indicator for each common category. Rare, unseen and missing ones have none."""
    shares = rows.group_by(field).agg(share=pl.col("weight").sum() / rows["weight"].sum()).drop_nulls()
    common = shares.filter(pl.col("share") >= _RARE_LEVEL).sort(
        pl.col("share").round(9), field, descending=True
    )
    return [Term(field=field, form="level", level=level) for level in common[field].head(_MOST_LEVELS)]


def rated(rows: pl.DataFrame, field: str, event: pl.Expr, prior_loans: int = 200) -> Term:
    """A category as one number: its level's event rate, shrunk to the book's where it has few loans."""
    rate = (event * pl.col("weight")).sum() / pl.col("weight").sum()
    overall, loans = rows.select(rate).item(), pl.col("loan_id").n_unique()
    shrunk = (loans * rate + prior_loans * overall) / (loans + prior_loans)
    found = rows.drop_nulls(field).group_by(field).agg(shrunk.round(9).alias("rate"), loans.alias("loans"))
    # A rate from a handful of loans would tell a model those loans' outcomes.
    common = found.filter(pl.col("loans") >= prior_loans / 4).sort(field)
    return Term(field=field, form="rated", rates=dict(common.select(field, "rate").rows()), fill=overall)


def spline(rows: pl.DataFrame, field: str, knots: Iterable[float] = (), tail: float = 0.005) -> list[Term]:
    """Ramps between the knots, flat in the outer `tail` of the values, and a flag for missing ones."""
    least, low, fill, high, most = _quantiles(rows, field, [0, tail, 0.5, 1 - tail, 1])
    low, high = (low, high) if low < high else (least, most)
    edges = [low, *(knot for knot in knots if low < knot < high), high]
    ramps = [Term(field=field, form="ramp", low=a, high=b, fill=fill) for a, b in pairwise(edges)]
    return [*ramps, Term(field=field, form="missing")]


def buckets(rows: pl.DataFrame, field: str) -> list[Term]:
    """Equal-width buckets, the outer two open-ended, and one for missing."""
    low, high = quantiles(rows, field, [0, 1])
    edges = [-np.inf, *np.linspace(low, high, _BUCKETS + 1)[1:-1], np.inf]
    return [
        *(Term(field=field, form="band", low=a, high=b) for a, b in pairwise(edges)),
        Term(field=field, form="missing"),
    ]


def plain_terms(rows: pl.DataFrame, fields: Iterable[str], bucketed: bool = False) -> Iterator[Term]:
    """Categories one-hot, and each number as one ramp or as buckets."""
    for field in fields:
        if rows.schema[field] == pl.String:
            yield from levels(rows, field)
        else:
            yield from buckets(rows, field) if bucketed else spline(rows, field)
