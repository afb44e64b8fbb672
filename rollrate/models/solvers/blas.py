"""Control of the threads that NumPy's and SciPy's matrix products use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from threading import Lock

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import_module("scipy.linalg")  # The controller finds only the libraries that are loaded.
    return ThreadpoolController()


class _Limit:
    """The limit is the whole process's, so it holds until the last thread that wants it is done."""

    lock, held, users = Lock(), ExitStack(), 0


@contextmanager
def one_thread() -> Iterator[None]:
    """For loops of small products, as a block or a decorator.

    More threads gain nothing on these, and when another process wants a core they wait for each other
    at every product, which can make the loop 100 times slower.
    """
    with _Limit.lock:
        if not _Limit.users:
            _Limit.held.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.held.close()
