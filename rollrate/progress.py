"""Progress of long work, for whoever is listening: the command line, Dagster's log, or nobody."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, str], None]
"""Takes the stage's name, and what is being done in it."""

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())
_stage: ContextVar[str] = ContextVar("stage", default="")


def progress(text: str) -> None:
    """Say what is being done now, such as "epoch 3 of 20"."""
    for listener in _listeners.get():
        listener(_stage.get(), text)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name the work inside the block."""
    token = _stage.set(name)
    try:
        progress("")
        yield
    finally:
        _stage.reset(token)


@contextmanager
def listen(listener: Listener) -> Iterator[None]:
    """Pass the progress made inside the block to `listener`."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)
