"""Our side of the ingestion benchmarks, and the comparison of two sides' tables."""

import shutil
from pathlib import Path

import polars as pl

from benchmarks.harness import Disagreement
from rollrate.notes import collect_notes
from rollrate.panel.build import build_panel
from rollrate.settings import load_settings
from rollrate.tapes.deliveries import read_deliveries

LAYOUTS = {"freddie": "Freddie Mac", "fannie-108": "Fannie Mae, 108 columns"}


def emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def ingest(tapes: Path, cache: Path, out: Path) -> None:
    """What the `raw` and `panel` steps compute and write, without Dagster and the asset checks."""
    settings = load_settings(tapes)
    with collect_notes():
        for shard, frames in enumerate(build_panel(read_deliveries(tapes, settings, cache), cache, settings)):
            for name, frame in frames.items():
                frame.write_parquet(out / f"{name}.{shard:05}.parquet", compression_level=1)


def stored(folder: Path, table: str) -> pl.DataFrame:
    return pl.concat(pl.read_parquet(path) for path in sorted(folder.glob(f"{table}.*")))


def largest_difference(ours: pl.DataFrame, theirs: pl.DataFrame, key: list[str]) -> float:
    """The largest gap between two numbers. Text, dates, flags and blanks must match exactly."""
    if len(ours) != len(theirs):
        raise Disagreement(f"the tables keyed by {key} have {len(ours):,} and {len(theirs):,} rows")
    ours = ours.select(theirs.columns).sort(key)
    theirs = theirs.cast(ours.schema).sort(key)
    largest = 0.0
    for mine, other in zip(ours, theirs, strict=True):
        if mine.dtype.is_float():
            largest = max(largest, (mine - other).abs().fill_nan(float("inf")).to_frame().max().item() or 0.0)
            mine, other = mine.is_null(), other.is_null()
        if differing := mine.ne_missing(other).sum():
            raise Disagreement(f"{mine.name} differs on {differing:,} rows")
    return largest
