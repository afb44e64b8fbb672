"""Progress of long work, for whoever is listening: the command line, Dagster's log, or nobody."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("progress", default=())


def progress(text: str) -> None:
    """Say what is being done now, such as "epoch 3 of 20"."""
    for listener in _listeners.get():
        listener(text)


@contextmanager
def listen(listener: Listener) -> Iterator[None]:
    """Pass the progress made inside the block to `listener`."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)
