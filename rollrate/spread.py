"""Independent calls, such as one for each shard of loans, which other machines may make."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Result = TypeVar("Result")


class Spread(Protocol):
    """Makes some calls and gives their results in order. Calls and results must be fit to pickle.

    With workers, a step's first calls are shared out, and what the step does before them is done twice. So costly
    preparation belongs in a generator of the calls, which is run once and must change nothing that the step uses.
    """

    def __call__(self, calls: Iterable[Callable[[], Result]], /) -> Iterator[Result]: ...


def in_turn(calls: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """Make the calls here, one after another."""
    # A loop would keep each call's data in memory while the next is prepared.
    return map(operator.call, calls)
