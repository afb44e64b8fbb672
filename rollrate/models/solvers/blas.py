"""Control of the threads that NumPy's matrix products use."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np  # noqa: F401  (loads the library that the controller has to find)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """For loops of small products, as a block or a decorator.

    More threads gain nothing on these, and when another process wants a core they wait for each other
    at every product, which can make the loop 100 times slower.
    """
    with _controller().limit(limits=1, user_api="blas"):
        yield
