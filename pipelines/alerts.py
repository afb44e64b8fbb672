"""The user's command that is run when something fails."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from rollrate import system
from rollrate.storage.home import HOME_VARIABLE, Home
from rollrate.storage.status import brief

COMMAND_SECONDS = 60


def alert(command: str | None, home: Home, book: str, text: str) -> None:
    """Run the command in the shell, with the message as its input.

    The message may quote a tape, so it is in no variable: Windows' shell would run what it found there.
    """
    if not command:
        return
    environment = os.environ | {HOME_VARIABLE: str(home.path), "ROLLRATE_BOOK": book}
    with tempfile.TemporaryFile() as message:
        message.write(f"{brief(text)}\n".encode())
        message.seek(0)
        process = system.start_apart(command, shell=True, stdin=message, env=environment)
        try:
            problem = f"ended with status {status}" if (status := process.wait(COMMAND_SECONDS)) else ""
        except subprocess.TimeoutExpired:
            system.end_all([process], grace=1)
            problem = f"was ended after {COMMAND_SECONDS} seconds"
    if problem:
        print(
            f"warning: The command for failures {problem}. Check --on-failure.", file=sys.stderr, flush=True
        )


@contextmanager
def alerting(command: str | None, home: Home, book: str, what: str) -> Iterator[None]:
    """Run the command if the block fails. `what` opens the message."""
    try:
        yield
    except Exception as error:
        alert(command, home, book, f"{what} {error}")
        raise
