"""Which of a book's published tables go into its workbook."""

import sys
from pathlib import Path

from pipelines.status import warn_of_troubles
from rollrate.errors import InputError
from rollrate.report.page import headline
from rollrate.report.workbook import SHEET_ROWS, workbook
from rollrate.steps.graph import STEP_OF, STEPS
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.lineage import notes_of
from rollrate.storage.manifest import Manifest, published_book
from rollrate.storage.results import StoredResults
from rollrate.tables import Table

# The results come first, and what they rest on after them.
_GROUPS = (
    *("cash_flows", "allowance", "losses", "economy", "segments", "transitions", "models"),
    *("labels", "features", "pools", "panel", "tapes"),
)
_INPUT_SERIES = ("macro", "scenario_paths")
_STALE = "It rests on earlier data. Run the book again."
_TOO_LONG = "It has more rows than a sheet can hold. Use `rollrate sql --csv`."


def export_book(home: Home, name: str, file: Path) -> None:
    troubles = warn_of_troubles(home, [name] if name in home.books() else [])
    book = StoredResults(home, name, published_book(home, name))
    if file.suffix.lower() != ".xlsx":
        raise InputError(f"{file} does not end in .xlsx. Name the workbook {file.stem or name}.xlsx.")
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
    left_out = {table.name: reason for table in tables if (reason := _reason(book, table))}
    tiles = headline(book) if "report" in fresh.steps else []
    data = workbook(book, tables, left_out, tiles, notes_of(fresh, troubles))
    try:
        write_atomically(file, data)
    except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
        raise InputError(
            f"{file} cannot be written: {error.strerror}. Close it if it is open, or choose another name."
        ) from None
    for reason in (_STALE, _TOO_LONG):
        if names := [table for table, given in left_out.items() if given == reason]:
            print(f"warning: Left out: {', '.join(names)}. {reason}", file=sys.stderr)
    print(f"Wrote {len(tables) - len(left_out)} tables to {file}")


def _reason(book: StoredResults, table: Table) -> str | None:
    step = STEP_OF[table.name].name
    rows = book.manifest.steps[step].tables[table.name].rows
    if book.manifest.is_stale(step):
        return _STALE
    if not rows:
        return book.skipped(table) or "It is empty."
    if table.name in _INPUT_SERIES or (table.large and "month" in table.schema):
        return "It is a monthly series for each loan or region. Query the warehouse for it."
    return _TOO_LONG if rows > SHEET_ROWS else None
