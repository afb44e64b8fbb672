"""What Dagster's UI shows about a table."""

import re
from typing import Any

import dagster as dg
import polars as pl

from assets.headlines import headline_figures
from resources.links import report_url
from resources.stored_step import StoredStep
from rollrate.report.page import REPORT_FILE, SUMMARY_FILE
from rollrate.steps.graph import needs
from rollrate.steps.step import Step
from rollrate.storage.manifest import Entry
from rollrate.storage.results import scan_part
from rollrate.tables import Table

UNCHANGED_SINCE = "unchanged_since"
_PREVIEW_ROWS, _PREVIEW_COLUMNS = 8, 12


def declared_metadata(step: Step, table: Table) -> dict[str, Any]:
    columns = [
        dg.TableColumn(
            column.name, column.unit, column.description, tags={"key": ""} if column in table.key else {}
        )
        for column in table.columns
    ]
    metadata = {"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name}
    return metadata | {"reads": ", ".join(need.main for need in needs(step)) or "files"}


def result_metadata(table: Table, entry: Entry, step: StoredStep) -> dict[str, Any]:
    stored = entry.tables[table.name]
    metadata: dict[str, Any] = {"dagster/row_count": stored.rows}
    if entry.kept_by:
        metadata[UNCHANGED_SINCE] = dg.MetadataValue.dagster_run(entry.dagster_run)
    if stored.rows:
        head = scan_part(step.store.root / stored.parts[0]).head(_PREVIEW_ROWS).collect()
        metadata["preview"] = dg.MetadataValue.md(_markdown(head[:, :_PREVIEW_COLUMNS]))
        metadata |= headline_figures(table.name, (step.store.root / part for part in stored.parts))
    for kind in sorted({note.kind for note in entry.notes}):
        metadata[kind] = " ".join(note.text for note in entry.notes if note.kind == kind)
    for number, url in enumerate(step.links):
        metadata[f"mlflow_run{f'_{number + 1}' if number else ''}"] = dg.MetadataValue.url(url)
    if REPORT_FILE in entry.saved:
        metadata["report"] = dg.MetadataValue.path(step.store.home.report(step.store.book))
        for name, file in (("open_summary", SUMMARY_FILE), ("open_report", REPORT_FILE)):
            metadata[name] = dg.MetadataValue.url(report_url(step.store.home, step.store.book, file))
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
