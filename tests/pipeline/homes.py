"""Compare homes, and wait for the processes that work in them."""

import socket
import time
from contextlib import ExitStack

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
