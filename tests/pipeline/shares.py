"""Calls for the workers' tests. The workers import them."""

import os
import signal

from rollrate.notes import note
from tests.pipeline.homes import wait_for


def meet(folder, count, number):
    """Returns only when `count` processes are in a call at once."""
    (folder / f"process-{os.getpid()}").touch()
    wait_for(lambda: len(list(folder.glob("process-*"))) == count, 120)
    note("info", f"call {number}")
    return number, os.getpid()


def die_unless_in(process, folder, number):
    """Kills the worker that makes the call. The step's own process waits for that, and survives."""
    if os.getpid() != process:
        (folder / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    wait_for((folder / "died").exists, 120)
    return number
