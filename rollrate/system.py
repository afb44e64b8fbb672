"""Everything that differs between Linux, macOS and Windows."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

PLATFORM: str = sys.platform
_DEVICE = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³])(\..*)?", re.IGNORECASE)
_CREATE_NO_WINDOW = 0x08000000
_PAUSES = (0.05, 0.1, 0.25, 0.5, 1.0)


def is_reserved(name: str) -> bool:
    """Whether Windows keeps the name for a device, so that no file or folder can have it."""
    return bool(_DEVICE.fullmatch(name))


def replace(new: Path, old: Path) -> None:
    _patiently(lambda: new.replace(old))


def remove(file: Path) -> None:
    _patiently(file.unlink)


def _patiently(change: Callable[[], object]) -> None:
    """Windows refuses to rename or remove a file that is open, as it is for a moment to a reader or a virus scan."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    change()


def mlflow_port() -> int:
    """MLflow's usual port, except on macOS, where AirPlay has it."""
    return 5001 if PLATFORM == "darwin" else 5000


def worker_pool() -> str:
    """How a Celery worker runs its tasks. Windows cannot fork, and a worker must answer while it is busy."""
    return "threads" if PLATFORM == "win32" else "prefork"


def write_utf8() -> None:
    """Let any text be printed. On Windows, output that goes to a file or a pipe is otherwise in a code page."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8", errors="backslashreplace")


def start_apart(command: str | Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a process that the terminal's signals do not reach, and that `end_all` can end with all it starts."""
    apart = {"creationflags": _CREATE_NO_WINDOW} if PLATFORM == "win32" else {"start_new_session": True}
    return subprocess.Popen(command, **options | apart)


def end_all(processes: Sequence["subprocess.Popen[bytes]"], grace: float) -> None:
    """End processes from `start_apart`, and all that they started. Except on Windows, they are asked first."""
    if PLATFORM == "win32":
        for process in processes:
            subprocess.run(
                ["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False
            )
    else:
        deadline = time.monotonic() + grace
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    for process in processes:
        process.wait()
