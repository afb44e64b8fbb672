"""The end of the report: the files, settings and runs behind its figures."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from rollrate.macro.scenario_tables import SCENARIOS
from rollrate.macro.series import MACRO
from rollrate.models.learning.tables import CHAMPIONS
from rollrate.panel.tables import RAW
from rollrate.report.blocks import Block, Heading, Text, grid
from rollrate.settings.base import flatten
from rollrate.storage.results import Results

c = pl.col
SOURCES = (RAW, MACRO, SCENARIOS, CHAMPIONS)
_MOST_FILES = 2_000


def provenance(
    book: Results, notes: pl.DataFrame, lineage: pl.DataFrame, settings: Mapping[str, Any]
) -> Iterator[Block]:
    yield Heading("Files and their hashes", folded=True)
    yield grid(
        "Tapes, earliest delivery first",
        book.read(RAW),
        {
            "file": ("File", "text"),
            "layout": ("Layout", "text"),
            "lines": ("Lines", "count"),
            "sha256": ("SHA-256", "text"),
        },
        most=_MOST_FILES,
    )
    macro = (
        book.read(MACRO)
        .group_by("file", "sha256")
        .agg(last=c("month").filter(~c("filled")).max())
        .sort("file")
    )
    if len(macro):
        columns = {"file": ("File", "text"), "last": ("Last value", "month"), "sha256": ("SHA-256", "text")}
        yield grid("Macro files", macro, columns, most=_MOST_FILES)
    if len(scenarios := book.read(SCENARIOS)):
        yield grid(
            "Scenarios",
            scenarios,
            {"scenario": ("Scenario", "text"), "source": ("Source", "text"), "hashes": ("SHA-256", "text")},
        )

    yield Heading("Settings", folded=True)
    used: dict[tuple[str, str], list[str]] = defaultdict(list)
    for step, values in settings.items():
        for name, value in flatten(values):
            used[name, json.dumps(value, ensure_ascii=False)].append(step)
    rows = [
        (*setting, "all" if len(steps) == len(settings) else ", ".join(steps))
        for setting, steps in used.items()
    ]
    if rows:
        frame = pl.DataFrame(rows, schema=["setting", "value", "steps"], orient="row")
        yield grid(
            "Settings that differ from their defaults",
            frame,
            {n: (n.capitalize(), "text") for n in frame.columns},
            most=500,
        )
    else:
        yield Text("Every setting has its default value.")

    yield Heading("Assumptions, models and runs")
    qualifying = notes.filter(c("kind").is_in(["assumed", "skipped"]))
    if len(qualifying):
        yield grid(
            "What was assumed or skipped",
            qualifying,
            {"kind": ("Kind", "text"), "text": ("Detail", "text")},
            most=500,
        )
    if len(champions := book.read(CHAMPIONS)):
        yield grid(
            "Model versions",
            champions.with_columns(name=pl.lit(f"{book.name}-") + c("task")),
            {
                "name": ("Registered in MLflow as", "text"),
                "version": ("Version", "text"),
                "model": ("Model", "text"),
                "trained_to": ("Trained to", "text"),
            },
        )
    yield from _runs(lineage.unique("step", keep="first", maintain_order=True))


def _runs(steps: pl.DataFrame) -> Iterator[Block]:
    runs = steps.group_by("dagster_run", maintain_order=True).agg(
        c("built_at").max(), c("step").str.join(", ")
    )
    yield grid(
        "Dagster runs",
        runs.with_columns(step=pl.lit("all")) if len(runs) == 1 else runs,
        {"dagster_run": ("Run", "text"), "built_at": ("Ended (UTC)", "text"), "step": ("Steps", "text")},
    )
    if len(fits := steps.drop_nulls("mlflow_runs")):
        yield grid("MLflow runs", fits, {"step": ("Step", "text"), "mlflow_runs": ("Runs", "text")})
