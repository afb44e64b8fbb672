"""Segments of like loans."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.learning.tracking import FitLog, Tracker
from rollrate.models.segments.build import build_modification_maps, build_segments
from rollrate.models.segments.clusters import Segmentation
from rollrate.models.segments.tables import BOOK_MAP, MODIFICATION_MAPS
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.steps.step import Artifact, Made, step
from rollrate.tables import Frames

MAP = Artifact[Segmentation].in_file(
    "segment_map",
    "segments.json",
    lambda fitted: fitted.to_json().encode(),
    lambda data: Segmentation.from_json(data.decode()),
)


@step("segments", "mapping the loans into segments", BOOK_MAP, keeps=[MAP], title="segments")
def segments(panel: Panel, settings: Settings, track: Tracker) -> Iterator[Made]:
    panel.facts.require("balances")
    with track("segments") as log:
        fitted, frames, members = build_segments(panel, settings)
        _log_map(log, "book", fitted)
        log.tables({table.name: frames[table.name] for table in (BOOK_MAP.summary, BOOK_MAP.profiles)})
    yield {MAP: fitted}
    yield frames
    yield from ({BOOK_MAP.members.name: part.collect()} for part in members)


@step(
    "segments", "mapping the modified loans", MODIFICATION_MAPS, title="maps of modified and unmodified loans"
)
def modification_segments(panel: Panel, settings: Settings, track: Tracker) -> Iterator[Frames]:
    panel.facts.require("balances")
    maps = build_modification_maps(panel, settings)
    with track("modification_segments") as log:
        for population, mapped in maps.items():
            _log_map(log, population, mapped.fitted)
    for population, (_, frames, members) in maps.items():
        whose = pl.lit(population).alias("population")
        yield {name: frame.with_columns(whose) for name, frame in frames.items()}
        yield from ({MODIFICATION_MAPS.members.name: part.with_columns(whose).collect()} for part in members)


def _log_map(log: FitLog, name: str, fitted: Segmentation) -> None:
    fields = ", ".join(field.name for field in fitted.inputs.fields)
    log.params({f"{name} shape": fitted.shape, f"{name} fields": fields})
    log.metrics({f"{name} segments": len(fitted.names), f"{name} quantisation error": fitted.errors})
    log.text(f"{name}_map.json", fitted.to_json())
