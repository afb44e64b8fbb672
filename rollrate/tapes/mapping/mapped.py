"""A servicer's own tape, read through the mapping in `book.toml`."""

import re
import unicodedata
from collections.abc import Callable
from collections.abc import Mapping as Table
from contextlib import suppress
from datetime import date
from typing import Any

import polars as pl

from rollrate.errors import InputError
from rollrate.fields import MONTHLY, TERMS
from rollrate.settings.base import suggest
from rollrate.settings.tapes import Mapping
from rollrate.tapes.formats.dates import read_month
from rollrate.tapes.formats.grids import Grid
from rollrate.tapes.formats.layout import Cell, Kind, Layout, code_form, yes_no
from rollrate.tapes.formats.values import is_blank

_LATENESS = {"current": 0, "dpd30": 1, "dpd60": 2, "dpd90": 3}
_EXITS = {"prepaid": "paid", "matured": "matured", "liquidated": "liquidated", "removed": "removed"}
_STATE_FIELDS = ("status", "exit", "days_late")
_KINDS: dict[str, Kind] = {
    "rate": "rate",
    "original_rate": "rate",
    "ltv": "ltv",
    "cltv": "ltv",
    "seller": "text",
}
_BY_UNIT: dict[str, Kind] = {
    "text": "label",
    "fraction": "ratio",
    "month": "month",
    "money": "money",
    "count": "count",
}
_ESSENTIAL = ("balance", "months_late", "days_late", "exit_balance", "net_loss")
# 2024-03, 20240331, 03-2024 or Mar2024, wherever it starts.
_MONTH_IN_NAME = re.compile(
    r"(?<!\d)(?=((?:19|20)\d\d[-_.]?[01]\d(?:[-_.]?\d\d)?"
    r"|(?:(?<!\d[-_.])[01]\d[-_.]|[A-Za-z]{3,9}[-_ ]?)(?:19|20)\d\d(?![-_.]\d\d))(?!\d))"
)

_MONTHLY = {column.name: column.unit for column in MONTHLY} | dict.fromkeys(_STATE_FIELDS, "number")
_TERMS = {column.name: column.unit for column in TERMS}
MAPPABLE = ("loan_id", "month", *_MONTHLY, *_TERMS)


def check_mapping(mapping: Mapping) -> None:
    """Refuse a mapping that could not give a panel, whatever the files hold."""
    for name in mapping.columns:
        if name not in MAPPABLE:
            raise InputError(f"book.toml: mapping.columns has no field {name}. {suggest(name, MAPPABLE)}")
    for choices in (("loan_id",), ("balance",), ("status", "months_late", "days_late")):
        if not set(choices) & set(mapping.columns):
            raise InputError(
                f"book.toml: mapping.columns must name the column that holds {' or '.join(choices)}."
            )
    for name in ("status", "exit", "repayment"):
        listed = [code for group in getattr(mapping, name).values() for code in set(map(code_form, group))]
        if bool(listed) != (name in mapping.columns):
            raise InputError(
                f"book.toml: give both mapping.columns.{name} and the codes in [mapping.{name}], or neither."
            )
        if twice := next((code for code in listed if listed.count(code) > 1), None):
            raise InputError(f"book.toml: [mapping.{name}] gives the code {twice} two meanings. Keep one.")


def recognise(grid: Grid, mapping: Mapping) -> Layout | None:
    """A file with the mapped id is a monthly tape if it has the balance or status, and else a list of loans."""
    columns = mapping.columns
    header = grid.header(columns.values(), min(3, len(set(columns.values())))) or grid.header(
        [columns["loan_id"]]
    )
    if header is None:
        return None
    present = [name for name, heading in columns.items() if header.position(heading)]
    is_history = any(name in ("balance", "months_late", *_STATE_FIELDS) for name in present)
    for name, heading in columns.items():
        if name not in present and (name == "loan_id" or (is_history and name not in _TERMS)):
            raise InputError(
                f"{grid.name} has no column {heading}, which book.toml gives as mapping.columns.{name}. "
                + suggest(heading, header.names)
            )
    if len(present) < 2:
        return None

    def cells(units: Table[str, str]) -> dict[str, Cell]:
        return {name: _cell(grid, mapping, name, unit) for name, unit in units.items()}

    return Layout(
        "mapped tape" if is_history else "mapped list of loans",
        loan_id=Cell(columns["loan_id"], "id", required=True),
        month=Cell(columns["month"], "month", required=True) if is_history and "month" in columns else None,
        fixed_month=_month_in_name(grid.name) if is_history and "month" not in columns else None,
        width=len(header.names),
        header=header,
        role="history" if is_history else "originations",
        monthly=cells(_MONTHLY) if is_history else {},
        terms=cells(_TERMS),
        shape_monthly=_shape if is_history else lambda frame: frame,
        asset_class=mapping.asset_class,
        currency=mapping.currency,
    )


def _cell(grid: Grid, mapping: Mapping, name: str, unit: str) -> Cell:
    at = mapping.columns.get(name, 0)
    if name in ("status", "exit", "repayment"):
        read = _code_reader(grid, name, getattr(mapping, name))
        return Cell(at, "code", read=read, blank=read("") if at else None)
    if unit == "flag":
        return yes_no(at)
    kind = _KINDS.get(name) or _BY_UNIT.get(unit, "number")
    return Cell(at, kind, essential=name in _ESSENTIAL, required=name == "balance")


def _code_reader(grid: Grid, name: str, groups: Table[Any, list[str]]) -> Callable[[str], str | None]:
    meanings = {
        code_form(unicodedata.normalize("NFKC", code)): meaning
        for meaning, group in groups.items()
        for code in group
    }

    def read(code: str) -> str | None:
        if code not in meanings and not is_blank(code):
            raise InputError(
                f'{grid.name} has the {name} code "{code[:40]}". Add it to [mapping.{name}] in book.toml.'
            )
        return meanings.get(code, meanings.get(""))

    return read


def _month_in_name(name: str) -> date:
    """The one month in the name of the sheet or file, or else of the nearest archive or folder."""
    for part in reversed(name.split("/")):
        months = set()
        for spelling in _MONTH_IN_NAME.findall(part):
            with suppress(ValueError):
                months.add(read_month(spelling))
        if len(months) == 1:
            return months.pop()
        if months:
            break
    raise InputError(
        f"{name} has no month, or more than one in its name. Give its column as mapping.columns.month in book.toml, "
        "or put the month in the file's name, as in tape-2024-03.csv."
    )


def _shape(frame: pl.DataFrame) -> pl.DataFrame:
    c = pl.col
    by_status = c("status").replace_strict(_LATENESS, default=None)
    return frame.with_columns(
        exit=pl.coalesce(c(name).replace_strict(_EXITS, default=None) for name in ("exit", "status")),
        # A status decides the state. A count of months or days can only say how far past 90 days a loan is.
        months_late=pl.when(by_status < 3)
        .then(by_status)
        .otherwise(pl.max_horizontal(by_status, pl.coalesce("months_late", c("days_late") // 30))),
        modification="modified",
    )
