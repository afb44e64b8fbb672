"""The reports, Dagster's web UI and daemon, and MLflow's UI, on loopback."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from filelock import Timeout

from pipelines.index import serving_reports
from pipelines.instance import open_instance
from pipelines.status import UI_LOCK
from pipelines.watch import SECONDS_BETWEEN_LOOKS, Watcher
from resources.links import HOST, local_url, port_of, use_ports
from resources.tracking import connect, explaining_mlflow, tracking_uri
from rollrate import system
from rollrate.errors import InputError, RunFailed
from rollrate.progress import listen
from rollrate.storage.home import Home

_SERVERS_LOCK = ".servers"
_OPTIONS = {"dagster": "--port", "mlflow": "--mlflow-port", "reports": "--reports-port"}


def serve(home: Home, ports: dict[str, int | None], on_failure: str | None) -> None:
    """Runs until it is interrupted. `ports` has those that the user chose, by their servers' names."""
    if "[" in str(home.path):
        raise InputError(
            f"Dagster's web UI cannot read its settings under {home.path}. Use a home with no [ in its path."
        )
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, signal.default_int_handler)
    arguments = {"dagster": ["dev", "--module-name", "pipelines.definitions"]}
    if not tracking_uri(home).startswith("http"):
        arguments["mlflow"] = ["server", "--workers", "1", "--backend-store-uri", tracking_uri(home)]
    # MLflow's job runner starts several idle processes, for features that are not used here.
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    print("Starting Dagster and MLflow…", flush=True)
    with suppress(KeyboardInterrupt), _only_ui(home), listen(_print), open_instance(home) as instance:
        if "mlflow" in arguments:
            with explaining_mlflow():
                connect(home)
        # After the slow start, in which another home may have taken a port.
        chosen = _choose_ports(home, {name: ports[name] for name in (*arguments, "reports")})
        use_ports(home, chosen)
        watcher = Watcher(home, instance, on_failure)
        watcher.look(serving=False)
        commands = {
            name: [sys.executable, "-m", name, *arguments[name], "--host", HOST, "--port", str(chosen[name])]
            for name in arguments
        }
        try:
            with serving_reports(home, chosen["reports"]), _kept(home, commands) as keeper:
                while keeper.poll() is None and not all(map(_is_listening, chosen.values())):
                    time.sleep(0.5)
                if keeper.poll() is None:
                    _print_addresses(home, "mlflow" in chosen)
                while keeper.poll() is None:
                    watcher.look()
                    time.sleep(SECONDS_BETWEEN_LOOKS)
                assert keeper.stdout
                ended = keeper.stdout.read().decode().strip() or "dagster"
        finally:
            watcher.look(serving=False)
        raise RunFailed(
            f"{ended} stopped, so the inbox is not watched. See {home.path / ended / 'server.log'}"
        )


@contextmanager
def _only_ui(home: Home) -> Iterator[None]:
    """Hold the home, once the servers of an earlier `rollrate ui` have ended. Two would start each run twice."""
    lock = home.create().lock(UI_LOCK)
    try:
        lock.acquire(timeout=1)
    except Timeout:
        raise InputError(
            f"`rollrate ui` is already running for {home.path}, at {local_url(home, 'dagster')}. Use that, or stop it."
        ) from None
    try:
        with home.lock(_SERVERS_LOCK):
            pass
        yield
    finally:
        lock.release()


@contextmanager
def _kept(home: Home, commands: dict[str, list[str]]) -> Iterator["subprocess.Popen[bytes]"]:
    """The servers run for as long as the block, or as this process if it is killed."""
    servers = {str(home.path / name): command for name, command in commands.items()}
    orders = json.dumps([home.lock(_SERVERS_LOCK).lock_file, servers])
    command = [sys.executable, "-m", "pipelines.keeper", orders]
    with system.start_apart(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        try:
            yield keeper
        finally:
            keeper.communicate()


def _choose_ports(home: Home, given: dict[str, int | None]) -> dict[str, int]:
    """A port that was not given is the home's usual one, or else the next that is free."""
    chosen: dict[str, int] = {}
    for name, port in given.items():
        others = {*chosen.values(), *(number for other, number in given.items() if other != name)}
        if port and (port in others or _is_listening(port)):
            raise InputError(f"Port {port} is in use. Choose another with {_OPTIONS[name]}.")
        usual = itertools.count(port_of(home, name))
        chosen[name] = port or next(each for each in usual if each not in others and not _is_listening(each))
    return chosen


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _print(_: str, text: str) -> None:
    print(text, flush=True)


def _print_addresses(home: Home, has_own_mlflow: bool) -> None:
    print(
        f"Reports: {local_url(home, 'reports')}",
        f"Dagster: {local_url(home, 'dagster')}",
        f"MLflow:  {local_url(home, 'mlflow') if has_own_mlflow else 'at MLFLOW_TRACKING_URI'}",
        f"Inbox:   {home.inbox / '<book>'}",
        "Every book is retrained on the first of each month, or when this is next started.",
        "Press Ctrl+C to stop.",
        sep="\n",
        flush=True,
    )
