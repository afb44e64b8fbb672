"""The contract of a reader: given a grid that it knows, say where each field is and how it is spelt."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Any, Literal

import polars as pl

from rollrate.errors import InputError
from rollrate.settings.tapes import AssetClass
from rollrate.tables import DTYPES, Unit
from rollrate.tapes.formats.grids import Grid, Header, heading

Kind = Literal[
    "id", "text", "label", "code", "month", "date",
    "number", "count", "term", "money", "percent", "rate", "spread", "ltv", "ratio",
]  # fmt: skip
FILE, GROUP = "{file}", "{group}"
"""In place of a heading: the name of the file without its date, and the group heading above the line."""
Shape = Callable[[pl.DataFrame], pl.DataFrame]


@dataclass(frozen=True)
class Cell:
    """One column of a file.

    A `label` is text whose case means nothing. A `percent` is always in percent, while the unit of a
    `rate`, `ltv` or `ratio` is settled for each file. A `spread`, such as a margin or a cap, has the
    unit of the file's rates. A `code` is looked up by `read`.
    """

    at: int | str | tuple[str, ...]
    """Its position from 1, or its heading, or several headings that it has had."""
    kind: Kind
    missing: tuple[float, ...] = ()
    """Numbers that mean "not available" in this column."""
    unknown: frozenset[str] = frozenset()
    """Codes that the user says mean "not known", in the form that `code_form` gives."""
    possible: tuple[float, float] | None = None
    """The least and the most that a loan can have. A value beyond them is dropped, and counted."""
    parts: tuple[str, ...] = ()
    """Headings whose cells are joined to make this one. `at` is then the one that data lines always fill."""
    letters: tuple[str, ...] = ()
    """Codes that a column of numbers may hold in place of a number."""
    essential: bool = False
    """A line is rejected if this value cannot be read. Otherwise the value alone is dropped, and counted."""
    filled: bool = False
    """A blank counts as unreadable."""
    required: bool = False
    """The file is refused if it lacks the heading."""
    read: Callable[[str], Any] | None = None
    """Takes a code in the form that `code_form` gives. Raises KeyError or ValueError for an unknown one."""
    blank: Any = None
    """What an empty cell means, in a column of codes where it means something."""
    dtype: pl.DataType = field(default_factory=pl.String)


@lru_cache(maxsize=10_000)
def code_form(text: str) -> str:
    """A code without the case, spacing, full stop and zeros that typing or saving it can change."""
    text = " ".join(text.upper().split())
    text = re.sub(r"(?<=[A-Z])\.$", "", text)
    whole = re.fullmatch(r"(-?)0*(\d+)([.,]0*)?", text)
    return whole[1] + whole[2] if whole else text


def codes(
    at: int | str | tuple[str, ...], meanings: Mapping[str, Any], unit: Unit = "text", **options: Any
) -> Cell:
    table = {code_form(code): meaning for code, meaning in meanings.items()}
    return Cell(at, "code", read=table.__getitem__, dtype=DTYPES[unit], **options)


def yes_no(at: int | str | tuple[str, ...], **others: bool | None) -> Cell:
    yes = dict.fromkeys(("Y", "YES", "TRUE", "T", "1"), True)
    no = dict.fromkeys(("N", "NO", "FALSE", "F", "0"), False)
    return codes(at, yes | no | {"9": None, "U": None} | others, "flag")


def joined(headings: list[str], kind: Kind) -> Cell:
    """One value from one column or from several, such as an account number and its suffix."""
    real = [name for name in headings if name not in (FILE, GROUP)] or headings
    return Cell(real[0], kind, required=True, parts=tuple(headings) if len(headings) > 1 else ())


def unchanged(frame: pl.DataFrame) -> pl.DataFrame:
    return frame


@dataclass(frozen=True)
class Layout:
    """How to read one file. Cells named after `fields.FIELDS` are handed over; the rest feed the shapes."""

    name: str
    loan_id: Cell
    width: int
    widths: tuple[int, ...] = ()
    """The widths that the publisher has used, for a layout that goes by position."""
    shortest: int = 3
    """The fields that a line still has if its trailing empty ones were dropped."""
    shift: int = 0
    """Columns that were added before the publisher's first, or -1 if that one was dropped."""
    month: Cell | None = None
    fixed_month: date | None = None
    """The month of every line, for a file that has no column for it."""
    own: bool = False
    """A lender's own export, which may have subtotals and group headings, and is checked against itself."""
    monthly: Mapping[str, Cell] = field(default_factory=dict)
    terms: Mapping[str, Cell] = field(default_factory=dict)
    """Fields fixed at origination. Where they repeat on every row, each run of them is converted once."""
    shape_monthly: Shape = unchanged
    shape_terms: Shape = unchanged
    role: Literal["history", "originations", "snapshot", "collateral", "events", "unused"] = "history"
    """A line is a loan-month; a loan; a loan with its outcome; a loan's property; a transaction; or not needed."""
    asset_class: AssetClass = "mortgage"
    product: AssetClass | None = None
    """The class of its loans, where that is narrower than `asset_class`."""
    currency: str | None = None
    header: Header | None = None
    id_digits: int = 0
    """Ids of digits are padded to this length, in case a spreadsheet dropped their zeros."""
    lowest_rate: float = 0.0
    """No pool of this publisher has a typical rate below this, which tells percent from fraction."""
    first_of_month: bool = False
    """Dates with a day always give the 1st."""
    not_data: str | None = None
    """A pattern for the start of titles, dividers and footers."""
    names: tuple[int, ...] = ()
    """Positions of company names, which people save with unquoted commas."""
    split_codes: bool = False
    """No-data codes hold commas, which people also leave unquoted."""
    known_later: tuple[str, ...] = ()
    """Starts of headings, in the form that `grids.heading` gives, that must never be model inputs."""

    @property
    def cells(self) -> list[Cell]:
        return list(filter(None, (self.loan_id, self.month, *self.monthly.values(), *self.terms.values())))


Reader = Callable[[Grid], Layout | None]


def part_of_cell(name: str) -> Cell:
    return Cell(name, "text", required=True)


def positions(layout: Layout, grid: Grid) -> dict[Cell, int]:
    """Where the file has each of the layout's cells, counted from 1. Absent cells are left out."""
    found = {}
    for cell in (*layout.cells, *(part_of_cell(part) for whole in layout.cells for part in whole.parts)):
        if cell.at in (FILE, GROUP):
            continue
        if isinstance(cell.at, int):
            at = cell.at + layout.shift if cell.at else None
        else:
            at = _by_heading(cell, layout, grid)
        if at:
            found[cell] = at
    return found


def _by_heading(cell: Cell, layout: Layout, grid: Grid) -> int | None:
    headings = cell.at if isinstance(cell.at, tuple) else (str(cell.at),)
    header = layout.header or Header(0, [])
    at = next(filter(None, map(header.position, headings)), None)
    if at is None and cell.required:
        raise InputError(
            f"{grid.name} looks like {layout.name}, but has no column {headings[0]}. "
            "Export it again with that column."
        )
    if at:
        name = header.names[at - 1]
        exact = name in headings
        if sum(other == name if exact else heading(other) == heading(name) for other in header.names) > 1:
            raise InputError(f"{grid.name} has two columns named {name}. Rename or remove one.")
    return at
