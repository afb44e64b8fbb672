"""Compilation by Numba. Importing this loads it."""

from collections.abc import Callable
from typing import Any

import numba

_REORDERED = {"contract", "reassoc", "nsz"}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder in which it may write its cache.
        return numba.njit(nogil=True, **options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """For loops that should work on several numbers at once: sums may be reordered, and division is unchecked."""
    return compiled(function, fastmath=_REORDERED, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """For a small function that such a loop calls."""
    return numba.njit(fastmath=_REORDERED, error_model="numpy", forceinline=True)(function)


def default_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS if that is set."""
    config: Any = numba.config
    return config.NUMBA_NUM_THREADS
