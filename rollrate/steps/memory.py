"""Run the steps in memory, each when its results are first asked for."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from rollrate.allowance.closes import Closes
from rollrate.errors import RunFailed
from rollrate.models.learning.tracking import MemoryRegistry, untracked
from rollrate.notes import Note
from rollrate.settings import Settings
from rollrate.spread import in_turn
from rollrate.steps.graph import STEP_OF, STEPS, needs
from rollrate.steps.run import run_step
from rollrate.steps.step import Context, Folders, Step
from rollrate.storage.manifest import Entry, Manifest, StoredTable
from rollrate.storage.results import Results
from rollrate.tables import Shards, Table

_NAMED = {step.name: step for step in STEPS}


@dataclass
class Held:
    """What one step made."""

    frames: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def append(self, table: Table, frame: pl.DataFrame) -> None:
        self.frames.setdefault(table.name, []).append(frame)

    def save(self, name: str, data: bytes) -> None:
        self.files[name] = data

    def parts(self, table: Table) -> Shards:
        return [frame.lazy() for frame in self.frames.get(table.name, ())]

    def repeated_keys(self, table: Table) -> int:
        keys = pl.concat(self.frames[table.name]).select(column.name for column in table.key)
        return len(keys) - keys.n_unique()

    def clear(self) -> None:
        self.frames, self.files = {}, {}


class MemoryResults(Results):
    """Nothing is tracked or stored. Parsed tapes wait in a temporary folder, which goes with this object."""

    def __init__(
        self, name: str, tapes: Path, macro: Path | None, scenarios: Path | None, settings: Settings
    ) -> None:
        self.name, self.settings, self.manifest = name, settings, Manifest()
        self._scratch = tempfile.TemporaryDirectory(prefix="rollrate-")
        self.folders = Folders(tapes, macro, scenarios, Path(self._scratch.name))
        self.registries: dict[str, MemoryRegistry] = defaultdict(MemoryRegistry)
        self.held: dict[str, Held] = {}
        self.closes: Closes = ()

    def parts(self, table: str) -> Shards:
        return [frame.lazy() for frame in self.build(STEP_OF[table]).frames[table]]

    def file(self, step: str, name: str) -> bytes | None:
        return self.build(_NAMED[step]).files.get(name)

    def build(self, step: Step) -> Held:
        """Run the step after those that it needs, unless it has been run."""
        if step.name not in self.held:
            for need in needs(step):
                self.build(need)
            started, held = time.monotonic(), Held()
            context = Context(
                self.settings,
                self.folders,
                untracked,
                self.registries.__getitem__,
                in_turn,
                closes=self.closes,
            )
            outcome = run_step(step, self, context, lambda _: None, held)
            if outcome.failure:
                raise RunFailed(outcome.failure)
            self.keep(step, held, outcome.notes, time.monotonic() - started)
        return self.held[step.name]

    def keep(self, step: Step, held: Held, notes: Sequence[Note] = (), seconds: float = 0.0) -> None:
        """Take these as the step's results."""
        self.held[step.name] = held
        self.manifest.steps[step.name] = Entry(
            tables={
                t.name: StoredTable(parts=[], rows=sum(map(len, held.frames[t.name])), large=t.large)
                for t in step.tables
            },
            saved=list(held.files),
            needs={need.name: "" for need in needs(step) if need.name in self.held},
            notes=list(notes),
            settings=self.settings.model_dump(mode="json", exclude_defaults=True),
            built_at=datetime.now(UTC),
            seconds=round(seconds, 2),
        )
