"""The whole command, when a book that has been run gets one more monthly tape, against the release."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.books import monthly_tapes
from benchmarks.harness import Ratio
from benchmarks.release import both_run
from rollrate.synthetic import write_book

_MONTHS = 60


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    loans = max(round(50_000 * scale), 50)
    write_book(scratch, "freddie", loans, months=_MONTHS + 1)
    newest = monthly_tapes(scratch / "tapes", "freddie")[-1]
    job = f"a new month on a {_MONTHS}-month book of {loans:,} loans, up to the report"
    waiting = newest.rename(scratch / newest.name)
    both_run(job, 3, scratch / "tapes", scratch / "macro", scratch)
    waiting.rename(newest)
    yield both_run(job, 3, scratch / "tapes", scratch / "macro", scratch)
