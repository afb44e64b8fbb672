"""Windows and macOS, simulated by making Linux refuse what they refuse."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from pipelines import ui
from pipelines.instance import open_instance
from pipelines.runner import run_book
from pipelines.watch import Watcher
from resources.links import port_of
from rollrate import system
from rollrate.storage.home import write_atomically
from rollrate.synthetic import write_book
from tests.pipeline.homes import descendants, free_ports, is_alive, wait_for
from tests.support import query, rollrate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The simulation reads /proc")


def is_open(path):
    """In this process, or one that it started. A folder is open if a file in it is."""
    for pid in (os.getpid(), *descendants(os.getpid())):
        for link in Path(f"/proc/{pid}/fd").glob("*"):
            with suppress(OSError):
                if link.readlink().is_relative_to(Path(path).absolute()):
                    return True
    return False


@pytest.fixture
def windows(monkeypatch):
    """A file that is open can be neither renamed, replaced nor removed, and there are no process groups."""

    def refusing(call):
        def refuse(*paths, **options):
            if not options and any(map(is_open, paths)):
                raise PermissionError(13, "The file is being used by another process", str(paths[-1]))
            return call(*paths, **options)

        return refuse

    for name in ("rename", "replace", "unlink", "remove"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.delattr(os, "killpg")
    monkeypatch.delattr(signal, "SIGKILL")
    monkeypatch.setattr(system, "PLATFORM", "win32")


def holding(script, *arguments):
    """A process that runs the script, and keeps what that opened until its input ends."""
    command = [
        sys.executable,
        "-c",
        f"import duckdb, sys, time; {script}; print(flush=True); sys.stdin.read()",
    ]
    process = subprocess.Popen([*command, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def test_a_first_run_that_logs_a_fit_finishes_on_windows(home, tapes, windows):
    run_book(home, "a", "transitions", folder=tapes)
    assert query(home, "SELECT count(mlflow_runs) FROM lineage WHERE asset = 'transitions'") == [(1,)]


def test_a_warehouse_that_a_notebook_holds_is_replaced_later_on_windows(
    home, tapes, tmp_path, windows, command
):
    run_book(home, "a", "panel", folder=tapes)
    write_book(tmp_path / "other", "fannie", loans=25, seed=2, months=30)
    with holding("db = duckdb.connect(sys.argv[1], read_only=True)", home.warehouse):
        result = command("run", tmp_path / "other" / "tapes", "--book", "a", "--until", "panel")
        assert (result.status, "warehouse.duckdb could not be replaced" in result.err) == (0, True), (
            result.err
        )
        assert command("sql", "SELECT count(DISTINCT loan_id) FROM panel", "--csv").out.split()[-1] == "25"
        assert "Close any program" in command("status").out
    with open_instance(home) as instance:
        Watcher(home, instance, None).look()
    assert query(home, "SELECT count(DISTINCT loan_id) FROM panel") == [(25,)]
    assert command("sql", "SELECT 1").err == ""


def test_a_file_that_is_open_for_a_moment_is_waited_for_on_windows(tmp_path, windows):
    (file := tmp_path / "published.json").write_bytes(b"old")
    script = "import threading; f = open(sys.argv[1]); threading.Timer(0.5, f.close).start()"
    with holding(script, file):
        write_atomically(file, b"new")
    assert file.read_bytes() == b"new"


def test_servers_are_ended_with_all_that_they_started_on_windows(tmp_path, windows, monkeypatch):
    taskkill = tmp_path / "taskkill"
    taskkill.write_text(
        '#!/bin/sh\n[ "$1 $2 $3" = "/F /T /PID" ] && kill -9 $(cat /proc/$4/task/*/children) $4'
    )
    taskkill.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    server = subprocess.Popen(["sh", "-c", "sleep 60 & wait"])
    [child] = wait_for(lambda: descendants(server.pid), 10)
    system.end_all([server], grace=0)
    wait_for(lambda: not is_alive(child), 10)
    assert system.worker_pool() == "threads"


@pytest.mark.parametrize(
    ("name", "message"), [("CON", "Windows keeps"), ("aux.2026", "Windows keeps"), ("Auto", "only in case")]
)
def test_a_new_book_needs_a_name_that_every_system_allows(home, tapes, command, name, message):
    (home.create().lake / "auto").mkdir()
    result = command("run", tapes, "--book", name, "--until", "raw")
    assert (result.status, message in result.err) == (2, True)
    (home.inbox / name).mkdir()
    assert message in command("status").out


def test_a_book_that_already_has_such_a_name_still_runs(home, tapes, command):
    (home.create().lake / "aux").mkdir()
    assert command("run", tapes, "--book", "aux", "--until", "raw").status == 0


def test_any_text_is_printed_whatever_the_code_page(home, tapes):
    run_book(home, "a", "raw", folder=tapes)
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = rollrate(
        "sql", "SELECT 'Łódź' AS town", "--csv", home=home.path, env=environment, encoding="utf-8"
    )
    assert result.stdout == "town\nŁódź\n"


def test_mlflow_avoids_airplays_port_on_macos_and_any_other_that_is_taken(home, monkeypatch):
    monkeypatch.setattr(system, "PLATFORM", "darwin")
    assert port_of(home, "mlflow") != 5000
    [port] = free_ports(1)
    monkeypatch.setenv("ROLLRATE_MLFLOW_PORT", str(port))
    with socket.create_server(("127.0.0.1", port)):
        assert ui._choose_ports(home, {"mlflow": None})["mlflow"] > port
        with pytest.raises(ui.InputError, match="--mlflow-port"):
            ui._choose_ports(home, {"mlflow": port})
