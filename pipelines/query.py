"""A query of the warehouse, printed as a table or as CSV."""

import csv
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import duckdb
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pipelines.status import warn_of_troubles
from resources.inbox import survey
from resources.warehouse import OFFLINE, fill_warehouse
from rollrate.errors import InputError
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_books
from rollrate.storage.status import behind

_TABLE_ROWS = 200


def run_query(home: Home, query: str, as_csv: bool) -> None:
    books = published_books(home)
    warn_of_troubles(home, sorted({*books, *survey(home)[0]}) if books else home.books())
    if not books:
        raise InputError(
            f"{home.path} has no results yet. Build some with `rollrate run` or `rollrate demo`, or check --home."
        )
    for book, manifest in books.items():
        tables = [
            name for step, entry in manifest.steps.items() if manifest.is_stale(step) for name in entry.tables
        ]
        if stale := [name for name in tables if re.search(rf"\b{name}\b", query, re.IGNORECASE)]:
            print(
                f"warning: {', '.join(stale)} of the book {book} rests on earlier data. Run the book again.",
                file=sys.stderr,
            )
    try:
        with _open(home, any(behind(home, book) for book in books)) as db:
            result = db.execute(query)
            names = [column[0] for column in result.description or ()]
            if as_csv:
                _write_csv(names, iter(lambda: result.fetchmany(10_000), []))
            else:
                _print_table(names, result.fetchmany(_TABLE_ROWS + 1))
    except duckdb.Error as error:
        raise InputError(f"The query failed: {error}") from None


def _open(home: Home, is_behind: bool) -> duckdb.DuckDBPyConnection:
    """The warehouse; or its like in memory, if it is behind or a notebook has opened it for writing."""
    if not is_behind:
        with suppress(duckdb.IOException):
            return duckdb.connect(home.warehouse, read_only=True, config=OFFLINE)
    db = duckdb.connect(config=OFFLINE | {"temp_directory": f"{home.warehouse}.tmp"})
    fill_warehouse(db, home)
    return db


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def _write_csv(names: list[str], batches: Iterator[list[Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_inert, names))
    for rows in batches:
        writer.writerows(map(_inert, row) for row in rows)


def _print_table(names: list[str], rows: list[Any]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(names):
        is_text = any(isinstance(row[index], str) for row in rows)
        table.add_column(Text(name), justify="left" if is_text else "right", overflow="fold")
    for row in rows[:_TABLE_ROWS]:
        table.add_row(*(Text(_cell(value)) for value in row))
    Console(width=None if sys.stdout.isatty() else 100_000).print(table)
    if len(rows) > _TABLE_ROWS:
        print(f"Only the first {_TABLE_ROWS} rows are shown. Add --csv for all of them.", file=sys.stderr)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 1000 else f"{value:.8g}"
    return "NULL" if value is None else re.sub(r"[\x00-\x1f\x7f]", " ", str(value))
