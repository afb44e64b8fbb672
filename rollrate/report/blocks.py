"""What a section of the report is made of. Blocks hold plain text; the template escapes it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import polars as pl

from rollrate.report.formats import Format, show
from rollrate.storage.results import Results
from rollrate.tables import Table

WITHHELD = "withheld"
"""Stands in a tile for a figure that the tapes cannot support."""


@dataclass(frozen=True)
class Heading:
    text: str
    folded: bool = False
    """The blocks up to the next heading are detail, which is shown on a click and in print."""


@dataclass(frozen=True)
class Text:
    text: str


class Tile(NamedTuple):
    label: str
    value: str
    detail: str = ""
    for_analysts: bool = False
    """The committee's summary leaves it out."""


@dataclass(frozen=True)
class Tiles:
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Grid:
    title: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    """A numeric cell may have a second line, which is shown small."""
    caption: str = ""
    wide: bool = True
    values: Sequence[Sequence[Any]] = ()
    """The cells before they were made text, for a workbook."""
    formats: Sequence[Format] = ()
    total: bool = False
    """The last row is one."""


@dataclass(frozen=True)
class Chart:
    title: str
    figure: dict[str, Any]
    """Plotly's `data` and `layout`."""
    caption: str = ""
    wide: bool = False


Block = Heading | Text | Tiles | Grid | Chart


@dataclass(frozen=True)
class Section:
    """It opens with the notes of the steps behind its `tables`, which say if any was skipped."""

    title: str
    tables: Sequence[Table]
    blocks: Callable[[Results], Iterable[Block]]
    headline: Callable[[Results], Iterable[Tile]] = lambda _: ()
    """Its figures for the first screen, and for the command line's summary."""
    terms: Sequence[tuple[str, str]] = ()
    """Definitions for the glossary."""


def grid(
    title: str,
    frame: pl.DataFrame,
    columns: Mapping[str, tuple[str, str]],
    caption: str = "",
    wide: bool = True,
    most: int = 60,
    total: bool = False,
) -> Grid:
    """A table of the frame's `columns`, each with its heading and format, cut off after `most` rows."""
    formats = [cast(Format, kind) for _, kind in columns.values()]
    values = frame.select(*columns).head(most).rows()
    rows = [list(map(show, row, formats)) for row in values]
    if len(frame) > most:
        caption = f"{caption} The first {most:,} of {len(frame):,} rows; the warehouse has them all.".strip()
    numeric = [kind not in ("text", "month") for kind in formats]
    headings = [heading for heading, _ in columns.values()]
    return Grid(title, headings, numeric, rows, caption, wide, values, formats, total and len(rows) > 1)
