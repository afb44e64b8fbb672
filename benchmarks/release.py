"""The first release, taken from git's history, and the command line of either it or this checkout.

Both run on the libraries that are installed now.
"""

import atexit
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import duckdb

from benchmarks.harness import Disagreement, Ratio, agree, timed
from rollrate.synthetic import write_book

COMMIT = "c38de2b"
CHECKOUT = Path(__file__).parents[1]
# These would send a run to workers or a server, or make each start compile the code again.
_UNSET = ("ROLLRATE_BROKER", "MLFLOW_TRACKING_URI", "ROLLRATE_ON_FAILURE", "PYTHONDONTWRITEBYTECODE")
_WARM_UP = "models = { min_events = 5, max_rows = 4_000 }"


@cache
def release() -> Path:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=CHECKOUT, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"This job needs a clone whose history has the release, commit {COMMIT}.")
    folder = Path(tempfile.mkdtemp(prefix="rollrate-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def python(code: Path, *arguments: object) -> str:
    """Run Python on the code in a folder, and give what it prints."""
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    ended = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=code,
        env=environment | {"PYTHONPATH": str(code)},
        capture_output=True,
        text=True,
        check=False,
    )
    if ended.returncode:
        raise SystemExit(f"The code in {code} failed:\n{ended.stderr}")
    return ended.stdout


def _run(code: Path, tapes: Path, macro: Path, home: Path) -> None:
    python(code, "-m", "pipelines", "run", tapes, "--macro", macro, "--home", home)


@cache
def _warm_up(code: Path) -> None:
    """Python and Numba compile once for each installation, which no run is charged for."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        write_book(out, "freddie", loans=150, months=90)
        (out / "tapes" / "book.toml").write_text(_WARM_UP)
        _run(code, out / "tapes", out / "macro", out / "home")


def both_run(job: str, target: float, tapes: Path, macro: Path, homes: Path) -> Ratio:
    """Time `rollrate run` on each side, each in its own home under `homes`."""

    def side(code: Path, home: Path) -> tuple[float, int, float]:
        _warm_up(code)
        seconds = timed(lambda: _run(code, tapes, macro, home)).seconds
        with duckdb.connect(home / "warehouse.duckdb", read_only=True) as db:
            [(rows, balance)] = db.execute("SELECT count(*), sum(balance) FROM panel").fetchall()
        return seconds, rows, balance

    ours, theirs = side(CHECKOUT, homes / "ours"), side(release(), homes / "release")
    if ours[1] != theirs[1]:
        raise Disagreement(f"the panels have {ours[1]:,} and {theirs[1]:,} rows")
    agreement = agree(
        f"{ours[1]:,} panel rows; their balances, as a share,", abs(ours[2] / theirs[2] - 1), 1e-3
    )
    return Ratio(job, "the release", ours[0], theirs[0], target, agreement)
