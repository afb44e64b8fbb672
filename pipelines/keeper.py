"""Keeps the servers of `rollrate ui`, and ends them when it is gone, however it went.

It is a process of its own, which no signal to the terminal reaches. Its input is a pipe from `rollrate ui`, which the
system closes even if that is killed. It prints the name of a server that ends by itself.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

from filelock import FileLock

from rollrate import system

_GRACE_SECONDS = 10


def keep(lock: str, servers: dict[str, list[str]]) -> None:
    """`servers` gives each one's folder and command. The lock is held for as long as any of them may be running."""
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())

    def wait_for_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop.set()

    threading.Thread(target=wait_for_end_of_input, daemon=True).start()
    running = {}
    with FileLock(lock):
        try:
            for folder, command in servers.items():
                with (Path(folder) / "server.log").open("wb") as log:
                    running[folder] = system.start_apart(
                        command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                    )
            while not stop.wait(0.5):
                if ended := [folder for folder, process in running.items() if process.poll() is not None]:
                    print(Path(ended[0]).name, flush=True)
                    break
        finally:
            system.end_all(list(running.values()), _GRACE_SECONDS)


if __name__ == "__main__":
    keep(*json.loads(sys.argv[1]))
