"""Table declarations. One declaration drives storage, the blocking checks, the UI and the manual."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

Unit = Literal["text", "month", "flag", "count", "money", "fraction", "number"]

DTYPES: dict[Unit, pl.DataType] = {
    "text": pl.String(),
    "month": pl.Date(),
    "flag": pl.Boolean(),
    "count": pl.Int64(),
    "money": pl.Float64(),
    "fraction": pl.Float64(),
    "number": pl.Float64(),
}

# Columns that a book declares as model inputs carry this prefix, so they cannot shadow ours.
EXTRA = "extra_"

Frames = dict[str, pl.DataFrame]
"""Tables, or one shard of each, by name."""

Shards = Sequence[pl.LazyFrame]
"""A table too large to hold, in parts. Matching parts of such tables hold the same loans, by loan and month."""


@dataclass(frozen=True)
class Column:
    name: str
    unit: Unit
    description: str
    values: tuple[str, ...] = ()
    """The only values allowed besides NULL, where there is such a list."""

    @property
    def dtype(self) -> pl.DataType:
        return DTYPES[self.unit]


@dataclass(frozen=True)
class Table:
    name: str
    description: str
    key: tuple[Column, ...]
    values: tuple[Column, ...]
    large: bool = False
    """Grows with loan-months, so the warehouse holds a view of it and not a copy."""
    extras: bool = False
    """Also holds the book's own model inputs."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.key + self.values

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return {column.name: column.dtype for column in self.columns}

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema=self.schema)

    def with_every_column(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """Adds as NULL the columns that were declared after these rows were stored."""
        stored = rows.collect_schema()
        later = [pl.lit(None, dtype).alias(name) for name, dtype in self.schema.items() if name not in stored]
        return rows.with_columns(later) if later else rows

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Put the declared columns in order and widen numbers. Anything else is left for `faults` to find."""
        declared = [
            pl.col(name).cast(dtype) if _widens(frame.schema[name], dtype) else pl.col(name)
            for name, dtype in self.schema.items()
            if name in frame.columns
        ]
        extras = sorted(name for name in frame.columns if self.extras and name.startswith(EXTRA))
        return frame.select(*declared, *extras)

    def faults(self, frame: pl.DataFrame) -> list[str]:
        """How the frame departs from the declared columns, types and values."""
        found = []
        for column in self.columns:
            if column.name not in frame.columns:
                found.append(f"{column.name} is missing")
                continue
            series = frame[column.name]
            if series.dtype != column.dtype:
                found.append(f"{column.name} is {series.dtype}, not {column.dtype}")
            elif column in self.key and series.has_nulls():
                found.append(f"{column.name} is part of the key and has NULLs")
            elif column.values and not series.is_in(column.values).all():
                found.append(f"{column.name} has a value outside {', '.join(column.values)}")
            elif column.unit in ("money", "fraction") and not series.is_finite().all():
                found.append(f"{column.name} has a value that is not finite")
        return found


def _widens(actual: pl.DataType, declared: pl.DataType) -> bool:
    return actual == pl.Null or (
        actual.is_numeric() and (declared.is_float() or (actual.is_integer() and declared.is_integer()))
    )
