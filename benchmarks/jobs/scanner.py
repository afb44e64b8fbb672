"""Whether the hand-written scanner pays: tape to panel with it, and with libraries in its place."""

from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from benchmarks.books import synthetic_book
from benchmarks.harness import Disagreement, Ratio, timed
from benchmarks.ingestion import LAYOUTS, emptied, ingest, stored
from benchmarks.rivals import library_split
from rollrate.tapes.formats import cells

ROWS = 2_000_000


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    for layout, title in LAYOUTS.items():
        tapes = synthetic_book(emptied(scratch / "book"), layout, round(ROWS * scale)) / "tapes"
        seconds = _seconds(tapes, scratch / "ours")
        with mock.patch.object(cells, "split", library_split.split):
            rival_seconds = _seconds(tapes, scratch / "theirs")
        if not all(
            stored(scratch / "ours", t).equals(stored(scratch / "theirs", t)) for t in ("panel", "loans")
        ):
            raise Disagreement("the panels differ")
        job = f"tape to panel with the scanner, {ROWS * scale:,.0f} rows, {title}"
        yield Ratio(
            job, "Polars's CSV reader in its place", seconds, rival_seconds, 1.1, "panel and loans identical"
        )


def _seconds(tapes: Path, out: Path) -> float:
    def once() -> float:
        emptied(out)
        return timed(lambda: ingest(tapes, out / "cache", out)).seconds

    return min(once() for _ in range(3))
