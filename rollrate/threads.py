"""Independent pieces of work, side by side. Polars, NumPy and the scanner all release the interpreter's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import copy_context
from threading import Event
from typing import TypeVar

import polars as pl

from rollrate.progress import listen

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
) -> list[Result]:
    """The results in order, or the first item's error. Work that is no longer needed stops at its next `progress`."""
    abandoned = Event()

    def stop_if_abandoned(*_: str) -> None:
        if abandoned.is_set():
            raise CancelledError

    # More threads than cores, because each often waits for the interpreter's lock.
    threads = pl.thread_pool_size() * 3 // 2
    pool = ThreadPoolExecutor(min(threads, most or threads))
    try:
        with listen(stop_if_abandoned):
            futures = [pool.submit(copy_context().run, work, item) for item in items]
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
