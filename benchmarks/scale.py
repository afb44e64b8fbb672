"""`python -m benchmarks.scale` runs the whole pipeline on a book, and on one ten times as large. It needs Linux."""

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

from benchmarks.books import synthetic_book

_MEMORY_GB, _PEAK_TARGET_GB, _TIME_TARGET = 4, 6, 12


@dataclass
class Measured:
    rows: int = 0
    seconds: float = 0
    peak_gb: float = 0
    steps: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each step's seconds, and the most memory seen during it."""


def measure(out: Path, rows: int) -> Measured:
    synthetic_book(out, "freddie", rows)
    (out / "tapes" / "book.toml").write_text(f"synthetic = true\nmemory_gb = {_MEMORY_GB}\n")
    options = ["--macro", str(out / "macro"), "--home", str(out / "home")]
    command = [sys.executable, "-m", "pipelines", "run", str(out / "tapes"), *options]
    found, started, samples = Measured(), time.perf_counter(), [0.0]
    run = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    threading.Thread(target=_watch, args=(run.pid, samples), daemon=True).start()
    for line in run.stderr or ():
        print(line.rstrip(), f"{max(samples):.1f} GB", file=sys.stderr, flush=True)
        if step := re.search(r"(\w+) \(([\d.]+) s\)$", line):
            found.steps[step[1]], samples[:] = (float(step[2]), max(samples)), samples[-1:]
    _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"The run on {rows:,} rows failed.")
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
    parser.add_argument("--rows", type=int, default=5_000_000, help="loan-months in the smaller book")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (measure(Path(scratch) / str(size), size) for size in (rows, 10 * rows))
    print(
        f"| Step | {small.rows:,} rows, s | {large.rows:,} rows, s | Share | Peak, GB |\n" + "|---" * 5 + "|"
    )
    for name, (seconds, peak) in sorted(large.steps.items(), key=lambda step: -step[1][0]):
        print(
            f"| {name} | {small.steps[name][0]:.0f} | {seconds:.0f} | {seconds / large.seconds:.0%} | {peak:.1f} |"
        )
    print(f"| whole run | {small.seconds:.0f} | {large.seconds:.0f} | 100% | {large.peak_gb:.1f} |")
    print(f"\nTime: {large.seconds / small.seconds:.1f} times as long (target: at most {_TIME_TARGET}).")
    print(
        f"Peak memory: {large.peak_gb:.1f} GB with memory_gb = {_MEMORY_GB} (target: under {_PEAK_TARGET_GB})."
    )


if __name__ == "__main__":
    main()
