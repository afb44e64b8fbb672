"""The whole command on a new home, and then again with nothing changed, against the release."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Ratio
from benchmarks.release import both_run
from rollrate.synthetic import write_book


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    loans = max(round(4_000 * scale), 8)
    write_book(scratch, "freddie", loans)
    for job, target in (
        (f"first run, {loans:,} Freddie Mac loans", 2),
        ("the same run with nothing changed", 5),
    ):
        yield both_run(job, target, scratch / "tapes", scratch / "macro", scratch)
