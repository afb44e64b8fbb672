"""Which of a book's published tables go into its workbook."""

import json
import sys
from collections.abc import Callable
from datetime import date
from pathlib import Path

import polars as pl

from pipelines.status import warn_of_troubles
from resources.closes import closed_period
from rollrate.allowance.provision import PROVISION
from rollrate.allowance.roll_forward import ROLL_FORWARD
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.errors import InputError
from rollrate.macro.series import MACRO
from rollrate.panel.panel import Facts
from rollrate.panel.tables import BOOK_FACTS
from rollrate.report.blocks import WITHHELD, Tile
from rollrate.report.formats import money_unit
from rollrate.report.page import SUMMARY_FILE, headline
from rollrate.report.summary import summary_grids
from rollrate.report.summary.allowance import allowance_grid, roll_forward_grids
from rollrate.report.workbook import SHEET_ROWS, workbook
from rollrate.settings import Settings
from rollrate.settings.base import flatten
from rollrate.steps.graph import STEP_OF, STEPS
from rollrate.storage.closes import CLOSED, CLOSES, closes_of, log_of, standing_closes
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.lineage import NOTES, notes_of
from rollrate.storage.manifest import Manifest, published_book
from rollrate.storage.results import StoredResults
from rollrate.tables import Column, Table

# The results come first, and what they rest on after them.
_GROUPS = (
    *("cash_flows", "allowance", "losses", "economy", "segments", "transitions", "models"),
    *("labels", "features", "pools", "panel", "tapes"),
)
_FOR_THE_ACCOUNTS = (
    *("allowance_summary", "roll_forward", "provision", "allowance_adjustments", "allowance_range"),
    *("allowance_methods", "ageing", "credit_quality", "allowance_by_stage", "allowance", "charge_offs"),
    *("restatements", "departures", "products", "product_months"),
)
_INPUT_SERIES = ("macro", "scenario_paths")
_SETTINGS = Table(
    "settings",
    "Every setting that the period was closed on.",
    (Column("setting", "text", "Its name in book.toml."),),
    (Column("value", "text", "Its value, as JSON."),),
)
_STALE = "It rests on earlier data. Run the book again."
_TOO_LONG = "It has more rows than a sheet can hold. Use `rollrate sql --csv`."


def export_book(home: Home, name: str, file: Path) -> None:
    troubles = warn_of_troubles(home, [name] if name in home.books() else [])
    book = StoredResults(home, name, published_book(home, name))
    manifest = book.manifest
    fresh = Manifest(steps={step: e for step, e in manifest.steps.items() if not manifest.is_stale(step)})
    if "panel" not in fresh.steps:
        raise InputError(f"The book {name} has no up-to-date panel. Run it again, without --until.")
    tables = [
        table
        for group in _GROUPS
        for step in STEPS
        for table in step.tables
        if step.group == group and manifest.step_of(table.name)
    ]
    first = {table: place for place, table in enumerate(_FOR_THE_ACCOUNTS)}
    tables.sort(key=lambda table: first.get(table.name, len(first)))
    left_out = {table.name: reason for table in tables if (reason := _reason(book, table))}
    # Results from before there was a summary lack some of its tables, and give their headlines instead.
    reported = fresh.steps.get("report")
    grids = list(summary_grids(book)) if reported and SUMMARY_FILE in reported.saved else []
    tiles = [tile for tile in headline(book) if not grids or tile.value == WITHHELD] if reported else []
    notes = notes_of(fresh, troubles)
    write_workbook(
        file, name, lambda: workbook(name, book.facts, book.read, tables, left_out, tiles, grids, notes)
    )
    for reason in (_STALE, _TOO_LONG):
        if names := [table for table, given in left_out.items() if given == reason]:
            print(f"warning: Left out: {', '.join(names)}. {reason}", file=sys.stderr)
    print(f"Wrote {len(tables) - len(left_out)} tables to {file}")


def export_period(home: Home, name: str, file: Path, period: date) -> None:
    """A closed period, from its own files alone."""
    published_book(home, name)
    close = closed_period(standing_closes(home, name), name, period)
    frames = {table: close.read(table) for table in CLOSED.values() if table is not NOTES}
    frames[CLOSES] = log_of(home, [each for each in closes_of(home, name) if each.period == period]).drop(
        "settings"
    )
    frames[_SETTINGS] = pl.DataFrame(
        [(key, json.dumps(value, ensure_ascii=False)) for key, value in flatten(close.settings)],
        schema=_SETTINGS.schema,
        orient="row",
    )
    frames[MACRO] = frames[MACRO].select("file", "sha256").unique(maintain_order=True)
    left_out = {
        table.name: _TOO_LONG if len(rows) else "It is empty."
        for table, rows in frames.items()
        if not 0 < len(rows) <= SHEET_ROWS
    }
    summary, facts = frames[ALLOWANCE_SUMMARY], Facts(**frames[BOOK_FACTS].row(0, named=True))
    tiles = [
        Tile(
            "Closed", f"{close.closed.at:%Y-%m-%d %H:%M} UTC", f"By {close.closed.by}. {close.closed.reason}"
        ),
    ]
    standards, unit = Settings(**close.settings).ecl.leading, money_unit(facts.currency)
    grids = [allowance_grid(summary, each, unit) for each in standards]
    grids += roll_forward_grids(frames[ROLL_FORWARD], frames[PROVISION], standards, unit)
    notes = close.read(NOTES)
    write_workbook(
        file,
        name,
        lambda: workbook(name, facts, frames.__getitem__, list(frames), left_out, tiles, grids, notes),
    )
    if names := [table for table, reason in left_out.items() if reason == _TOO_LONG]:
        print(f"warning: Left out: {', '.join(names)}. {_TOO_LONG}", file=sys.stderr)
    print(f"Wrote {len(frames) - len(left_out)} tables of the closed period {period:%Y-%m} to {file}")


def write_workbook(file: Path, book: str, contents: Callable[[], bytes]) -> None:
    if file.suffix.lower() != ".xlsx":
        raise InputError(f"{file} does not end in .xlsx. Name the workbook {file.stem or book}.xlsx.")
    data = contents()
    try:
        write_atomically(file, data)
    except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
        raise InputError(
            f"{file} cannot be written: {error.strerror}. Close it if it is open, or choose another name."
        ) from None


def _reason(book: StoredResults, table: Table) -> str | None:
    step = book.manifest.step_of(table.name) or STEP_OF[table.name].name
    rows = book.manifest.steps[step].tables[table.name].rows
    if book.manifest.is_stale(step):
        return _STALE
    if not rows:
        return book.skipped(table) or "It is empty."
    if table.name in _INPUT_SERIES or (table.large and "month" in table.schema):
        return "It is a monthly series for each loan or region. Query the warehouse for it."
    return _TOO_LONG if rows > SHEET_ROWS else None
