"""Timing, and the rule that answers must agree before times are compared."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Answer = TypeVar("Answer")
CPU_TIME = False
"""Count the processor time of this process and those that it starts, in place of the time on the wall."""


class Disagreement(Exception):
    """The two sides did not do the same job, so their times say nothing."""


@dataclass(frozen=True)
class Timed(Generic[Answer]):
    answer: Answer
    seconds: float


@dataclass(frozen=True)
class Ratio:
    job: str
    rival: str
    seconds: float
    rival_seconds: float
    target: float
    agreement: str
    """What was compared, and how close it came."""

    @property
    def value(self) -> float:
        return self.rival_seconds / self.seconds


def _clock() -> float:
    used = os.times()
    return (
        time.process_time() + used.children_user + used.children_system if CPU_TIME else time.perf_counter()
    )


def timed(work: Callable[[], Answer], repeats: int = 1) -> Timed[Answer]:
    """The best of some runs. Give both sides of a ratio the same chance to warm up."""
    runs = []
    for _ in range(repeats):
        started = _clock()
        runs.append(Timed(work(), _clock() - started))
    return min(runs, key=lambda run: run.seconds)


def agree(what: str, difference: float, limit: float) -> str:
    """The text for `Ratio.agreement`, if the difference is within the limit."""
    if not difference <= limit:
        raise Disagreement(f"{what} differ by {difference:.3g}, and the limit is {limit:.3g}")
    return f"{what} equal" if difference == 0 else f"{what} within {difference:.1g}"
