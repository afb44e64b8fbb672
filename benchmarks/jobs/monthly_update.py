"""Adding one month's tape to a book of 60, up to the panel, against building all 61 from nothing."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.books import monthly_tapes, synthetic_book
from benchmarks.harness import Disagreement, Ratio, timed
from benchmarks.ingestion import LAYOUTS, emptied, ingest, stored

ROWS = 3_000_000
MONTHS = 60


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    for layout, title in LAYOUTS.items():
        work = emptied(scratch / "work")
        book = synthetic_book(work / "book", layout, round(ROWS * scale), MONTHS + 1)
        newest = monthly_tapes(book / "tapes", layout)[-1]
        seconds = _update(book / "tapes", newest, work)
        rebuilds = (_seconds(book / "tapes", emptied(work / "cache"), work / "rebuilt") for _ in range(2))
        rival_seconds = min(rebuilds)
        job = f"adding a month to {MONTHS} monthly tapes, {ROWS * scale:,.0f} rows, {title}"
        yield Ratio(
            job, "a full rebuild", seconds, rival_seconds, 5.0, _compare(work / "updated", work / "rebuilt")
        )


def _update(tapes: Path, newest: Path, work: Path) -> float:
    waiting = newest.rename(work / newest.name)
    ingest(tapes, work / "before", emptied(work / "updated"))
    waiting.rename(newest)

    def once() -> float:
        shutil.copytree(work / "before", emptied(work / "cache"), dirs_exist_ok=True)
        return _seconds(tapes, work / "cache", work / "updated")

    return min(once(), once())


def _seconds(tapes: Path, cache: Path, out: Path) -> float:
    emptied(out)
    return timed(lambda: ingest(tapes, cache, out)).seconds


def _compare(updated: Path, rebuilt: Path) -> str:
    tables = sorted({path.name.partition(".")[0] for path in rebuilt.iterdir()})
    for table in tables:
        if not stored(updated, table).equals(stored(rebuilt, table)):
            raise Disagreement(f"the update and the rebuild differ in {table}")
    return f"all {len(tables)} tables identical"
