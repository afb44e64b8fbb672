"""Spelling values and appending lines, for all writers."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from rollrate.synthetic.states import DPD90, LIQUIDATED, REMOVED

Field = pl.Expr | str | None
"""A column's values, or one text for every row, or nothing."""

MONTH = pl.col("month")
CLOSED = pl.col("state") > DPD90
IS_LIQUIDATED = pl.col("state") == LIQUIDATED
IS_REMOVED = pl.col("state") == REMOVED


def choose(condition: pl.Expr, then: Field, otherwise: Field = None) -> pl.Expr:
    return pl.when(condition).then(_expression(then)).otherwise(_expression(otherwise))


def coded(column: str, codes: Mapping[str, str]) -> pl.Expr:
    return pl.col(column).replace_strict(codes, return_dtype=pl.String)


def padded(number: pl.Expr, digits: int) -> pl.Expr:
    return number.cast(pl.String).str.zfill(digits)


def whole(number: pl.Expr) -> pl.Expr:
    return number.round().cast(pl.Int64)


def percent(column: str) -> pl.Expr:
    return whole(pl.col(column) * 100)


def decimals(number: pl.Expr, places: int = 2) -> pl.Expr:
    """Text with a fixed number of decimals. Floats that stay floats are written with two."""
    return number.round(places).cast(pl.Decimal(18, places)).cast(pl.String)


def one_in(count: int, *, rows: bool = False) -> pl.Expr:
    """A fixed scatter of loans, or of their rows, that is unrelated to anything about them."""
    return (pl.col("number") + MONTH * 7 if rows else pl.col("number")) % count == count // 2


def named(fields: Mapping[str, Field]) -> list[pl.Expr]:
    return [_expression(field).alias(name) for name, field in fields.items()]


def positional(fields: Mapping[int, Field], width: int) -> list[pl.Expr]:
    """Columns 1 to `width` of a pipe file. Each run of fixed or empty ones becomes one, for speed."""
    columns: list[pl.Expr | str] = []
    for position in range(1, width + 1):
        field = fields.get(position)
        if isinstance(field, pl.Expr):
            columns.append(field)
        elif columns and isinstance(columns[-1], str):
            columns[-1] += f"|{field or ''}"
        else:
            columns.append(field or "")
    return named({str(place): column for place, column in enumerate(columns)})


def append_pipes(folder: Path, rows: pl.LazyFrame, file_name: pl.Expr, columns: list[pl.Expr]) -> None:
    """Add each row to the headerless pipe file that `file_name` gives it. A file's rows come together."""
    table = rows.select(*columns, file=file_name).collect()
    start = 0
    for count, name in table.drop_in_place("file").rle().struct.unnest().iter_rows():
        lines, start = table.slice(start, count), start + count
        with (folder / name).open("ab") as file:
            lines.write_csv(file, include_header=False, separator="|", quote_style="never", float_precision=2)


def append_csv(path: Path, table: pl.DataFrame) -> None:
    """Add rows to a comma-separated file, after a header if it is new."""
    is_new = not path.exists()
    with path.open("ab") as file:
        table.write_csv(file, include_header=is_new, float_precision=2)


def _expression(field: Field) -> pl.Expr:
    return field if isinstance(field, pl.Expr) else pl.lit(field)
