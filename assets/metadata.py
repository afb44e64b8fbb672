"""What Dagster's UI shows about a table."""

import re
from typing import Any

import dagster as dg
import polars as pl

from resources.lake import REPORT_FILE, scan_part
from resources.manifest import Entry
from resources.stored_book import StoredBook
from rollrate.tables import Table

_PREVIEW_ROWS, _PREVIEW_COLUMNS = 8, 12


def declared_metadata(table: Table) -> dict[str, Any]:
    columns = [
        dg.TableColumn(
            column.name, column.unit, column.description, tags={"key": ""} if column in table.key else {}
        )
        for column in table.columns
    ]
    return {"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name}


def result_metadata(table: Table, entry: Entry, book: StoredBook) -> dict[str, Any]:
    stored = entry.tables[table.name]
    metadata: dict[str, Any] = {"dagster/row_count": stored.rows}
    if stored.rows:
        head = scan_part(book.store.root / stored.parts[0]).head(_PREVIEW_ROWS).collect()
        metadata["preview"] = dg.MetadataValue.md(_markdown(head[:, :_PREVIEW_COLUMNS]))
    for kind in sorted({note.kind for note in entry.notes}):
        metadata[kind] = " ".join(note.text for note in entry.notes if note.kind == kind)
    for number, run in enumerate(book.tracked):
        metadata[f"mlflow_run{f'_{number + 1}' if number else ''}"] = dg.MetadataValue.url(run.url)
    if REPORT_FILE in entry.saved:
        metadata["report"] = dg.MetadataValue.path(book.store.home.report(book.name))
    return metadata


def _markdown(frame: pl.DataFrame) -> str:
    def cell(value: object) -> str:
        text = "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)[:80]
        # A tape's text must not become a link or an image.
        return (
            re.sub(r"([!-/:-@[-`{-~])", r"\\\1", " ".join(text.split())) if isinstance(value, str) else text
        )

    rows = [frame.columns, ["---"] * frame.width, *(map(cell, row) for row in frame.iter_rows())]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
