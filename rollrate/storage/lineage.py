"""The tables that say what qualifies a book's results, and which run built them."""

from collections.abc import Sequence

import polars as pl

from rollrate.storage.manifest import Manifest
from rollrate.tables import Column, Table

_STEP = Column("step", "text", "The step, which is named after one of its tables.")
NOTES = Table(
    "notes",
    "Everything that qualifies the results: warnings, assumptions, and what was skipped and why.",
    (_STEP, Column("text", "text", "The remark.")),
    (Column("kind", "text", "Its kind.", ("warning", "assumed", "skipped", "info")),),
)
LINEAGE = Table(
    "lineage",
    "Which run built each table.",
    (Column("asset", "text", "The table."),),
    (
        _STEP,
        Column("rows", "count", "Its rows."),
        Column("stale", "flag", "Something that it rests on has changed since it was built."),
        Column("built_at", "text", "When it was built, in UTC."),
        Column("seconds", "number", "How long the step took."),
        Column("dagster_run", "text", "The Dagster run's id."),
        Column("mlflow_runs", "text", "The ids of its MLflow runs."),
    ),
)


def notes_of(manifest: Manifest, troubles: Sequence[str] = ()) -> pl.DataFrame:
    """The `troubles` come first, as warnings of the step `run`."""
    rows = [("run", text, "warning") for text in troubles]
    rows += [(step, note.text, note.kind) for step, entry in manifest.steps.items() for note in entry.notes]
    return pl.DataFrame(rows, schema=NOTES.schema, orient="row")


def lineage_of(manifest: Manifest) -> pl.DataFrame:
    rows = [
        (name, step, table.rows, manifest.is_stale(step), f"{entry.built_at:%Y-%m-%d %H:%M:%S}", entry.seconds,
         entry.dagster_run or None, " ".join(entry.mlflow_runs) or None)
        for step, entry in manifest.steps.items()
        for name, table in entry.tables.items()
    ]  # fmt: skip
    return pl.DataFrame(rows, schema=LINEAGE.schema, orient="row")
