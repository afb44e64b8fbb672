"""Turn a tape with its months across the columns into one with a line for each loan and month."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date

import polars as pl

from rollrate.errors import InputError
from rollrate.settings.base import suggest
from rollrate.settings.mapping import Mapping
from rollrate.tapes.formats.grids import Grid, Header, heading
from rollrate.tapes.formats.text import UNIT_SEPARATOR, Block
from rollrate.tapes.formats.values import is_blank
from rollrate.tapes.mapping.periods import find_dates

MONTH = "{month}"
"""Stands for the month in a heading such as "Balance {month}"."""
_REPORTED = "{month of the column}"

Places = dict[date, dict[str, int]]
"""For each month, the position of each of its fields."""


def headings(mapping: Mapping) -> dict[str, list[str]]:
    """Each mapped field's headings, as they are once any months across the columns have become lines."""
    columns = {name: [at] if isinstance(at, str) else at for name, at in mapping.columns.items()}
    across = {name: [f"{{{name} by month}}"] for name in _fields_across(mapping)}
    return columns | across | ({"month": [_REPORTED]} if across else {})


def _patterns(mapping: Mapping) -> dict[str, str]:
    return {name: at for name, at in mapping.columns.items() if isinstance(at, str) and MONTH in at}


def _fields_across(mapping: Mapping) -> list[str]:
    return sorted({*_patterns(mapping), *(name for fields in mapping.months.values() for name in fields)})


def _places(grid: Grid, header: Header, mapping: Mapping) -> Places:
    places: Places = defaultdict(dict)
    patterns = {heading(at.replace(MONTH, "")): name for name, at in _patterns(mapping).items()}
    for at, text in enumerate(header.names, 1):
        days, rest = find_dates(text.removesuffix("T00:00:00"), grid.form.day_first)
        if days and heading(rest) in patterns:
            if len(days) > 1:
                raise InputError(
                    f"{grid.name}: the heading {text} could be either of two months. Set tape.day_first in book.toml."
                )
            places[days.pop()][patterns[heading(rest)]] = at
    listed = [
        (month, name, text) for month, fields in mapping.months.items() for name, text in fields.items()
    ]
    if any(header.position(text) for *_, text in listed):
        for month, name, text in listed:
            if not (position := header.position(text)):
                raise InputError(
                    f'{grid.name} has no column {text}, which book.toml gives in [mapping.months."{month}"]. '
                    + suggest(text, header.names)
                )
            places[max(find_dates(month)[0])][name] = position
    return dict(sorted(places.items()))


def lengthened(grid: Grid, mapping: Mapping) -> Grid:
    """The grid with a record for each line and month, numbered by that line. Any other grid is left as it is."""
    fields = _fields_across(mapping)
    header = grid.header(headings(mapping)["loan_id"]) if fields else None
    if header is None or not (places := _places(grid, header, mapping)):
        return grid
    for day, name in (
        (day, name) for day, month in places.items() for name in _patterns(mapping) if name not in month
    ):
        raise InputError(
            f"{grid.name} has no column {mapping.columns[name]} for {day:%Y-%m}, but has that month's other columns. "
            "Export it again with that column."
        )
    taken = {at for month in places.values() for at in month.values()}
    kept = [at for at in range(1, len(header.names) + 1) if at not in taken]
    names = [
        *(header.names[at - 1] for at in kept),
        _REPORTED,
        *(headings(mapping)[name][0] for name in fields),
    ]

    def cell(at: int | None) -> pl.Expr:
        return pl.col("cells").list.get(at - 1, null_on_oob=True).fill_null("") if at else pl.lit("")

    def blocks() -> Iterator[Block]:
        head = Block.of(
            [*((line, row) for line, row in grid.sample if line < header.line), (header.line, names)]
        )
        records = [head.records]
        for block in grid.blocks:
            rows = block.records.filter(pl.col("line") > header.line).select(
                "line", cells=pl.col("text").str.strip_chars_end("\r").str.split(block.separator)
            )
            # A line that is too wide keeps its excess, so that it is rejected as it would be in any tape.
            excess = pl.col("cells").list.slice(len(header.names)).list.join("")
            excess = pl.when(excess != "").then(excess)
            for day, month in places.items():
                values = [cell(month.get(name)) for name in fields]
                spellings = rows.select(pl.concat_list(values).explode().unique()).to_series()
                blanks = [
                    text for text in spellings.drop_nulls() if len(text) < 12 and is_blank(text.strip())
                ]
                text = pl.concat_str(
                    *map(cell, kept),
                    pl.lit(str(day)),
                    *values,
                    excess,
                    separator=UNIT_SEPARATOR,
                    ignore_nulls=True,
                )
                reported = ~pl.all_horizontal(
                    value.is_in(pl.Series(blanks, dtype=pl.String).implode()) for value in values
                )
                records.append(rows.filter(reported).select("line", text=text))
            yield Block.of_records(pl.concat(records))
            records = []

    return Grid(grid.name, blocks(), grid.form, grid.kind, spelt_with=grid.separator, repeats_lines=True)
