"""The files through which a step's calls reach the workers, and their results come back.

A step that fans out is begun twice. The first time it only deals its calls, and stops. Dagster has each call made,
and the step then runs in full, finding their results ready. Whatever is not ready, it works out itself.
"""

import pickle
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from resources.fingerprints import CODE
from rollrate.errors import InputError, TooLittleData
from rollrate.notes import Note, collect_notes, note
from rollrate.spread import Result, in_turn
from rollrate.storage.home import write_atomically


class Dealt(Exception):
    """Stops a step once it has dealt its calls."""


class Deal(NamedTuple):
    calls: int
    notes: list[Note]
    """Those made as the calls were prepared."""
    code: str | None
    inputs: dict[str, str | None]
    """The fingerprints of what the step had read."""


class ShardFiles:
    """Those of one step in one run. The folder is hidden, so the book's store clears it."""

    def __init__(self, root: Path, run_id: str, step: str) -> None:
        self.folder = root / f".shards-{run_id}-{step}"

    def deal(
        self, calls: Iterable[Callable[[], Any]], inputs: Callable[[], dict[str, str | None]]
    ) -> NoReturn:
        count = 0
        with collect_notes() as notes:
            for data in map(pickle.dumps, calls):
                write_atomically(self.folder / f"{count}.call", data)
                count += 1
        write_atomically(self.folder / "deal", pickle.dumps(Deal(count, notes, CODE.loaded, inputs())))
        raise Dealt

    def dealt(self) -> Deal | None:
        """None also if it was dealt by other code than this process has, whose results must not be mixed."""
        deal = self._load("deal") if (self.folder / "deal").exists() else None
        return deal if deal and deal.code == CODE.loaded else None

    def make(self, number: int) -> None:
        """Safe to repeat. A refusal is left for the step to meet, so that it ends just as it would on one machine."""
        with suppress(InputError, TooLittleData):
            with collect_notes() as notes:
                result = self._load(f"{number}.call")()
            write_atomically(self.folder / f"{number}.result", pickle.dumps((result, notes)))

    def gather(
        self, calls: Iterable[Callable[[], Result]], now: Callable[[str], str | None]
    ) -> Iterator[Result]:
        """The results of the step's first calls, unless something that it reads has changed since it dealt them."""
        deal = self.dealt()
        if not deal or any(now(name) != value for name, value in deal.inputs.items()):
            return in_turn(calls)
        (self.folder / "deal").unlink()
        for remark in deal.notes:
            note(*remark)
        return map(self._result, range(deal.calls))

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _result(self, number: int) -> Any:
        if not (self.folder / f"{number}.result").exists():
            return self._load(f"{number}.call")()
        result, notes = self._load(f"{number}.result")
        for remark in notes:
            note(*remark)
        return result

    def _load(self, name: str) -> Any:
        with (self.folder / name).open("rb") as file:
            return pickle.load(file)
