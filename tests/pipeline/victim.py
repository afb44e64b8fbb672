"""A run that is killed at a chosen point."""

import os
import signal
import sys

from pipelines.runner import run_book


def run_until_killed(home, folder, until, point, changes):
    """Each folder made, file renamed or file removed in the lake, the registry or the reports counts as a change."""

    def count(event, arguments):
        path = str(arguments[0]) if event in ("os.mkdir", "os.rename", "os.remove") else ""
        if path.startswith(str(home.path)) and "/dagster/" not in path:
            if event == "os.mkdir" and os.path.exists(path):  # noqa: PTH110
                return
            changes.value += 1
            if changes.value == point:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(count)
    run_book(home, "a", until, folder=folder)
