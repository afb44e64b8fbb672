"""Compilation by Numba. Importing this loads it."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Numba found no folder in which it may write its cache.
        return numba.njit(nogil=True)(function)
