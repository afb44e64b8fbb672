"""Work done side by side behaves as if it were done in order."""

from concurrent.futures import CancelledError
from threading import Event

import polars as pl
import pytest

from rollrate.progress import listen, progress
from rollrate.threads import in_threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(pl, "thread_pool_size", lambda: 2)


def test_the_first_items_error_is_raised_whichever_comes_sooner():
    second_failed = Event()

    def fail(item):
        if item == "first":
            second_failed.wait(60)
        second_failed.set()
        raise ValueError(item)

    with pytest.raises(ValueError, match="first"):
        in_threads(fail, ["first", "second"])


def test_an_error_stops_the_other_work():
    started, stopped = Event(), []

    def work(item):
        if item == "bad":
            started.wait(60)
            raise ValueError(item)
        started.set()
        try:
            for _ in range(6_000):
                progress(item)
                Event().wait(0.01)
        except CancelledError:
            stopped.append(item)

    with pytest.raises(ValueError, match="bad"):
        in_threads(work, ["bad", "long"])
    assert stopped == ["long"]


def test_progress_reaches_the_callers_listener():
    heard = set()
    with listen(lambda _, text: heard.add(text)):
        assert in_threads(lambda item: progress(item) or item.upper(), "abc") == list("ABC")
    assert heard == set("abc")
