"""`python -m benchmarks.scale` runs the pipeline on a book, and on one with ten times the loans. It needs Linux."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from rollrate.synthetic import write_book

_MEMORY_GB, _PEAK_TARGET_GB, _GROWTH_TARGET = 4, 6, 1.3
# Loans are made and repaid all through a synthetic history, so in one this long they have about 12 months each.
_MONTHS = 20


@dataclass
class Measured:
    rows: int = 0
    seconds: float = 0
    peak_gb: float = 0
    steps: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each step's seconds, and the most memory seen during it."""


def measure(out: Path, loans: int, shard_rows: int, until: str) -> Measured:
    write_book(out, "freddie", loans, months=_MONTHS)
    (out / "tapes" / "book.toml").write_text(
        f"synthetic = true\nmemory_gb = {_MEMORY_GB}\nshard_rows = {shard_rows}\n"
    )
    options = ["--macro", str(out / "macro"), "--home", str(out / "home"), "--until", until]
    command = [sys.executable, "-m", "pipelines", "run", str(out / "tapes"), *options]
    found, started, samples = Measured(), time.perf_counter(), [0.0]
    run = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    threading.Thread(target=_watch, args=(run.pid, samples), daemon=True).start()
    for line in run.stderr or ():
        print(line.rstrip(), f"{max(samples):.1f} GB", file=sys.stderr, flush=True)
        if step := re.search(r"\d+/\d+ (.+) \(([\d.]+) s\)$", line):
            found.steps[step[1]], samples[:] = (float(step[2]), max(samples)), samples[-1:]
    _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"The run on {loans:,} loans failed.")
    found.seconds, found.peak_gb = time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9
    with duckdb.connect(out / "home" / "warehouse.duckdb", read_only=True) as db:
        [(found.rows,)] = db.execute("SELECT rows FROM lineage WHERE asset = 'panel'").fetchall()
    return found


def _watch(process: int, samples: list[float]) -> None:
    statm = Path(f"/proc/{process}/statm")
    try:
        while True:
            samples.append(int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e9)
            time.sleep(0.1)
    except OSError:
        return


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale")
    parser.add_argument("--loans", type=int, default=300_000, help="loans in the smaller book")
    parser.add_argument("--shard-rows", type=int, default=2_000_000, help="the same for both books")
    parser.add_argument("--until", default="report", help="the last asset to build")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (
            measure(Path(scratch) / str(loans), loans, given.shard_rows, given.until)
            for loans in (given.loans, 10 * given.loans)
        )
    sizes = " | ".join(f"{run.rows:,} rows, {unit}" for unit in ("s", "GB") for run in (small, large))
    print(f"| Step | {sizes} |\n" + "|---" * 5 + "|")
    steps = [(name, small.steps[name], large.steps[name]) for name in large.steps]
    for name, few, many in [
        *steps,
        ("whole run", (small.seconds, small.peak_gb), (large.seconds, large.peak_gb)),
    ]:
        print(f"| {name} | {few[0]:.0f} | {many[0]:.0f} | {few[1]:.1f} | {many[1]:.1f} |")
    print(
        f"\nPeak memory: {large.peak_gb:.1f} GB with memory_gb = {_MEMORY_GB} (target: under {_PEAK_TARGET_GB}), "
        f"{large.peak_gb / small.peak_gb:.2f} times the smaller book's (target: at most {_GROWTH_TARGET})."
    )


if __name__ == "__main__":
    main()
