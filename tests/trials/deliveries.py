"""Twelve deliveries through the inbox of a real `rollrate ui`, which is killed and restarted at random.

    python -m tests.trials.deliveries FOLDER [SEED]

It takes about a quarter of an hour, and needs Linux. It fails unless the book ends with the results of a home that
had the same deliveries undisturbed, and every run that failed was shown.
"""

import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import polars as pl

from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.inbox import fingerprint
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_books
from rollrate.storage.status import abandoned_run, recorded_failure, troubles
from rollrate.synthetic import write_book
from tests.pipeline.homes import assert_same, descendants, free_ports, is_alive, results, wait_for
from tests.support import query, rollrate

BOOK = "loans"
ENDINGS = ("SIGINT", "SIGHUP", "SIGKILL", "power cut")


class Ui:
    def __init__(self, home, root):
        self.home, self.terminal, self.alerts = home, root / "terminal.log", root / "alerts.log"
        self.ports, self.endings = free_ports(2), Counter()

    def start(self):
        record, log = (shlex.quote(str(p)) for p in (self.home.lake / BOOK / "failure.json", self.alerts))
        options = ["--home", self.home.path, "--port", self.ports[0], "--mlflow-port", self.ports[1]]
        command = [
            sys.executable,
            "-m",
            "pipelines",
            "ui",
            *options,
            "--on-failure",
            f"cat - {record} >> {log}",
        ]
        with self.terminal.open("a") as terminal:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdout=terminal,
                stderr=terminal,
                env=os.environ | {"ROLLRATE_QUIET_SECONDS": "4"},
            )

    def end(self, how):
        assert self.process.poll() is None, "rollrate ui had stopped by itself"
        started = descendants(self.process.pid)
        self.process.send_signal(signal.Signals[how] if how.startswith("SIG") else signal.SIGKILL)
        for pid in started if how == "power cut" else ():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.wait(120)
        wait_for(lambda: not any(map(is_alive, started)), 60)
        self.endings[how] += 1


def deliveries(root):
    """Each delivery's kind, and the files that it writes or, for None, removes."""
    write_book(root / "made", "ecb", loans=60, seed=5, months=30)
    tapes = {path.name: path.read_bytes() for path in sorted((root / "made" / "tapes").iterdir())}
    months = [{name: tapes.pop(name)} for name in [name for name in tapes if name.endswith(".csv")][-9:]]
    [(name, data)] = months[4].items()
    restated = pl.read_csv(data, infer_schema=False).with_columns(
        pl.col("AR67").cast(float).mul(0.99).round(2)
    )
    return [
        ("history", tapes),
        *(("month", files) for files in months[:2]),
        ("bad file", {"statement.csv": b"date,amount\n2026-01-31,12\n"}),
        ("month, bad file removed", months[2] | {"statement.csv": None}),
        *(("month", files) for files in months[3:5]),
        ("restatement", {name.replace(".csv", "_v2.csv"): restated.write_csv().encode()}),
        ("month", months[5]),
        ("half-copied", months[6]),
        *(("month", files) for files in months[7:]),
    ]


def deliver(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).unlink() if data is None else (folder / name).write_bytes(data)


def is_read(home):
    manifest = published_books(home).get(BOOK)
    current = manifest and manifest.steps["raw"].files == fingerprint(home.inbox / BOOK)
    return current and not home.is_locked(BOOK) and not abandoned_run(home, BOOK) and not troubles(home, BOOK)


def is_refused(home, name):
    failure = recorded_failure(home, BOOK)
    return failure and name in failure.reason and not home.is_locked(BOOK)


def assert_shown(ui, text):
    home = ui.home
    wait_for(lambda: all(log.exists() and text in log.read_text() for log in (ui.terminal, ui.alerts)), 120)
    assert text in (home.inbox / BOOK / "~FAILED.txt").read_text()
    assert text in home.report(BOOK).read_text()
    assert text in query(home, "SELECT text FROM notes WHERE step = 'run'")[0][0]
    assert text in rollrate("status", home=home.path).stdout
    assert text in rollrate("sql", "SELECT 1", home=home.path).stderr
    assert text in rollrate("export", BOOK, home.path.parent / "out.xlsx", home=home.path).stderr


def disturb(ui, chance):
    """End the UI at a random moment: as often as not, in the middle of a run."""
    if chance.random() < 0.6:
        wait_for(lambda: ui.home.is_locked(BOOK) or is_read(ui.home) or troubles(ui.home, BOOK))
        time.sleep(chance.uniform(0, 5))
    else:
        time.sleep(chance.uniform(0, 25))
    ui.end(how := chance.choice(ENDINGS))
    ui.start()
    return how


def main(root, seed):
    chance, started = random.Random(seed), time.monotonic()
    home, clean = (Home.locate(root / name).create() for name in ("home", "clean"))
    planned, folder, ui = deliveries(root), home.inbox / BOOK, Ui(home, root)
    for each in (home, clean):
        shutil.copytree(root / "made" / "macro", each.macro, dirs_exist_ok=True)
    ui.start()
    try:
        for number, (kind, files) in enumerate(planned, 1):
            if kind == "half-copied":
                [(name, data)] = files.items()
                deliver(folder, {name: data[: data.index(b"\n", len(data) // 2) + 40]})
                wait_for(lambda name=name: is_refused(home, name))
                assert_shown(ui, f"{name} is cut short")
            deliver(folder, files)
            how = disturb(ui, chance) if chance.random() < 0.8 else "left alone"
            if kind == "bad file":
                wait_for(lambda: is_refused(home, "statement.csv"))
                assert_shown(ui, "statement.csv is in no known layout")
            else:
                wait_for(lambda: is_read(home))
            print(f"{number:2} {kind}: {how}, {time.monotonic() - started:.0f} s", flush=True)
        ui.end("SIGINT")
    finally:
        ui.process.terminate()

    with open_instance(home) as instance:
        runs = instance.get_runs()
    assert all(run.is_finished for run in runs)
    alerts = ui.alerts.read_text()
    failed = [run.run_id for run in runs if not run.is_success]
    unshown = [run for run in failed if run not in alerts]
    print(
        f"{len(runs)} runs, {len(failed)} failed, {len(unshown)} of them not shown. Endings: {dict(ui.endings)}"
    )
    assert not unshown, unshown
    assert not (folder / "~FAILED.txt").exists()
    assert 'role="alert"' not in home.report(BOOK).read_text()[:20_000]

    for kind, files in planned:
        deliver(clean.inbox / BOOK, files)
        if kind != "bad file":
            run_book(clean, BOOK, folder=clean.inbox / BOOK)
    expected = results(clean, BOOK)
    assert_same(results(home, BOOK), expected)
    print(
        f"All {len(expected)} tables equal the undisturbed home's: {sum(map(len, expected.values())):,} rows."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else random.randrange(10**6))
