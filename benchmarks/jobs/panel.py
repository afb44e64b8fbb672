"""Tapes on disk to a clean panel on disk, against a Polars script."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from benchmarks.books import synthetic_book
from benchmarks.harness import Ratio, agree, timed
from benchmarks.ingestion import LAYOUTS, emptied, ingest, largest_difference, stored
from benchmarks.rivals import polars_panel

ROWS = 5_000_000
_KEYS = {
    "panel": ["loan_id", "month"],
    "loans": ["loan_id"],
    "flags": ["loan_id", "month", "rule"],
    "rejects": ["file", "line"],
}
_RATIOS = ("rate", "original_rate", "ltv", "cltv", "dti", "insurance")
# Formulas that are equal on paper can round to different cents.
_CENT = 0.0101

Clean = Callable[[Path, str, Path], None]


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    for layout, title in LAYOUTS.items():
        # Every side first loads its code on a small book.
        small = flawed_book(scratch / "small", layout, 20_000)
        for clean in (_ours, polars_panel.clean):
            _seconds(clean, small, layout, scratch / "out")
        tapes = flawed_book(scratch / "book", layout, round(ROWS * scale))
        seconds = _seconds(_ours, tapes, layout, scratch / "ours")
        rival_seconds = _seconds(polars_panel.clean, tapes, layout, scratch / "out")
        agreement = compare(scratch / "ours", scratch / "out")
        job = f"tape to panel, {ROWS * scale:,.0f} rows, {title}"
        yield Ratio(job, "a Polars script", seconds, rival_seconds, 1.2, agreement)


def compare(ours: Path, theirs: Path) -> str:
    """Every column that the rival writes, with ratios in millionths so that one limit serves them and amounts."""

    def read(folder: Path, table: str) -> pl.DataFrame:
        frame = stored(folder, table)
        return frame.with_columns(pl.col(name) * 1e6 for name in _RATIOS if name in frame.columns)

    gaps = [largest_difference(read(ours, table), read(theirs, table), key) for table, key in _KEYS.items()]
    return "rows, states, flags and rejects equal; " + agree("amounts", max(gaps), _CENT)


def _ours(tapes: Path, layout: str, out: Path) -> None:
    ingest(tapes, out / "cache", out)


def _seconds(clean: Clean, tapes: Path, layout: str, out: Path) -> float:
    def once() -> float:
        emptied(out)
        return timed(lambda: clean(tapes, layout, out)).seconds

    return min(once(), once())


def flawed_book(out: Path, layout: str, rows: int) -> Path:
    """A synthetic book, whose largest file is given a duplicate, a gap and a row after an exit to find."""
    shutil.rmtree(out, ignore_errors=True)
    tapes = synthetic_book(out, layout, rows) / "tapes"
    path = max(tapes.iterdir(), key=lambda path: path.stat().st_size)
    lines = path.read_bytes().splitlines(keepends=True)
    month, code, last_month = (1, 8, b"202606") if layout == "freddie" else (2, 43, b"062026")
    cells = (line.split(b"|") for line in lines)
    closing = next(row for row in cells if row[code] and row[month] != last_month)
    closing[month] = last_month
    path.write_bytes(b"".join([lines[0], *lines[:2], *lines[3:], b"|".join(closing)]))
    return tapes
