"""Compare homes, and wait for the processes that work in them."""

import shlex
import socket
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import duckdb
import polars as pl
from polars.testing import assert_frame_equal

# These say when and by which run a result was built.
_ABOUT_RUNS = ("lineage", "report")


def results(home, book):
    """Every table of a book, as a reader of the warehouse sees it."""
    with duckdb.connect(home.warehouse, read_only=True) as db:
        select = 'SELECT * EXCLUDE book FROM "{}" WHERE book = ? ORDER BY ALL'
        return {
            name: pl.DataFrame(db.sql(select.format(name), params=[book]).to_arrow_table())
            for (name,) in db.execute("SHOW TABLES").fetchall()
            if name not in _ABOUT_RUNS
        }


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, frame in expected.items():
        try:
            assert_frame_equal(found[name], frame, rel_tol=1e-9, abs_tol=1e-9)
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(1)
    return result


def keeping(file):
    """A command for failures that adds the book's name and the message to a file."""
    script = (
        "import os, sys; print(os.environ['ROLLRATE_BOOK'], sys.stdin.read(), file=open(sys.argv[1], 'a'))"
    )
    return shlex.join([sys.executable, "-c", script, str(file)])


def descendants(pid):
    """The ids of all the processes that one has started, on Linux."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listing.read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except OSError:
        return False
