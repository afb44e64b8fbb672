"""Dagster's web UI and daemon, and MLflow's UI, on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

from pipelines.instance import open_instance
from resources.tracking import connect, local_url, tracking_uri
from rollrate.errors import InputError
from rollrate.storage.home import Home

HOST = "127.0.0.1"


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def serve(home: Home, port: int, mlflow_port: int) -> int:
    """Runs until interrupted, or until one of the servers ends. Returns the exit status."""
    if "[" in str(home.path):
        raise InputError(
            f"Dagster's web UI cannot read its settings under {home.path}. Use a home with no [ in its path."
        )
    os.environ.update(ROLLRATE_DAGSTER_PORT=str(port), ROLLRATE_MLFLOW_PORT=str(mlflow_port))
    # Each server's option, port and arguments.
    servers = {"dagster": ("--port", port, ["dev", "--module-name", "pipelines.definitions"])}
    has_own_mlflow = not tracking_uri(home).startswith("http")
    if has_own_mlflow:
        servers["mlflow"] = (
            "--mlflow-port",
            mlflow_port,
            ["server", "--workers", "1", "--backend-store-uri", tracking_uri(home)],
        )
    for option, number, _ in servers.values():
        if _is_listening(number):
            raise InputError(
                f"Port {number} is in use, perhaps by another `rollrate ui`. Choose another with {option}."
            )
    open_instance(home).dispose()
    if has_own_mlflow:
        connect(home)
    # MLflow's job runner starts several idle processes, for features that are not used here.
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"

    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, signal.default_int_handler)
    running = {}
    try:
        for name, (_, number, arguments) in servers.items():
            with (home.path / name / "server.log").open("wb") as log:
                command = [sys.executable, "-m", name, *arguments, "--host", HOST, "--port", str(number)]
                running[name] = subprocess.Popen(
                    command, cwd=home.path / name, stdout=log, stderr=log, start_new_session=True
                )
        print("Starting Dagster and MLflow…", flush=True)
        announced = False
        while not (ended := [name for name, process in running.items() if process.poll() is not None]):
            if not announced and all(_is_listening(number) for _, number, _ in servers.values()):
                announced = True
                mlflow = local_url("ROLLRATE_MLFLOW_PORT") if has_own_mlflow else "at MLFLOW_TRACKING_URI"
                print(f"Dagster: {local_url('ROLLRATE_DAGSTER_PORT')}\nMLflow:  {mlflow}")
                print(f"Inbox:   {home.inbox / '<book>'}\nPress Ctrl+C to stop.", flush=True)
            time.sleep(0.5)
        print(f"{ended[0]} stopped. See {home.path / ended[0] / 'server.log'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0
    finally:
        _stop(list(running.values()))


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    """Ask each server to end, and then end whatever it left in its own process group."""
    for process in processes:
        process.terminate()
    for process in processes:
        with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
            process.wait(30)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
