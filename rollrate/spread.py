"""Independent calls, such as one for each shard of loans, which other machines may make."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

Result = TypeVar("Result")


class Spread(Protocol):
    """Makes some calls and gives their results in order. Calls and results must be fit to pickle."""

    def __call__(self, calls: Sequence[Callable[[], Result]], /) -> Iterator[Result]: ...


def in_turn(calls: Sequence[Callable[[], Result]]) -> Iterator[Result]:
    """Make the calls here, one after another."""
    return (call() for call in calls)
