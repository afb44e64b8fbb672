"""The record of which files hold a book's tables, and of what each was built from."""

import hashlib
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from rollrate.errors import InputError
from rollrate.notes import Note
from rollrate.settings.base import suggest
from rollrate.storage.home import Home, write_atomically

PUBLISHED, DRAFT = "published.json", "draft.json"


class Source(BaseModel):
    """Where a book's files are. Paths are relative to the home, unless they lie outside it."""

    folder: str
    macro: str | None = None
    scenarios: str | None = None
    as_of: str | None = None


class StoredTable(BaseModel):
    parts: list[str]
    rows: int
    large: bool


class Entry(BaseModel):
    """One step's results. Its files are never changed once it is in a manifest. In memory it has none."""

    folder: str = ""
    version: str = ""
    """A hash of the contents."""
    tables: dict[str, StoredTable]
    saved: list[str]
    needs: dict[str, str]
    """The version of each step that it was built from."""
    notes: list[Note]
    settings: dict[str, Any]
    dagster_run: str = ""
    mlflow_runs: list[str] = []
    promoted: dict[str, int] = {}
    """Task = the registered version that becomes its champion when this is published."""
    files: str | None = None
    """For the step that reads the tapes, the fingerprint that their folder had."""
    built_at: datetime
    seconds: float
    faults: dict[str, list[str]] = {}
    """What each check that does not block found."""
    inputs: dict[str, str] | None = None
    """The fingerprint of everything else that it read. Without them, the step is always run."""
    kept_by: str = ""
    """The latest Dagster run that found nothing changed, and so kept these results."""
    kept_at: datetime | None = None

    @property
    def last_run(self) -> str:
        return self.kept_by or self.dagster_run

    @property
    def last_run_at(self) -> datetime:
        return self.kept_at or self.built_at

    @property
    def data_version(self) -> str:
        """A hash of its contents and of all that it read. It changes whenever anything resting on it is stale."""
        return hashlib.sha256(f"{self.version}{sorted(self.needs.items())}".encode()).hexdigest()[:16]

    @property
    def skipped(self) -> str | None:
        """The reason, if the step built nothing because it was skipped."""
        empty = not any(table.rows for table in self.tables.values())
        return next((note.text for note in self.notes if note.kind == "skipped" and empty), None)


class Manifest(BaseModel):
    run: str | None = None
    """The Dagster run that is building it, or that published it."""
    source: Source | None = None
    steps: dict[str, Entry] = {}

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return cls()

    def write(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json(indent=1).encode())

    @property
    def folders(self) -> set[str]:
        return {entry.folder for entry in self.steps.values()}

    @property
    def built_at(self) -> datetime | None:
        """When a run last built or kept a step."""
        return max((entry.last_run_at for entry in self.steps.values()), default=None)

    def as_built(self) -> dict[str, str]:
        """Each entry as text, less what changes when a run only keeps it."""
        later = {"kept_by", "kept_at", "files"}
        return {name: entry.model_dump_json(exclude=later) for name, entry in self.steps.items()}

    def step_of(self, table: str) -> str | None:
        return next((name for name, entry in self.steps.items() if table in entry.tables), None)

    def is_stale(self, step: str) -> bool:
        """Whether anything that the step rests on has changed since it was built."""
        return any(
            name not in self.steps or self.steps[name].version != version or self.is_stale(name)
            for name, version in self.steps[step].needs.items()
        )

    def upstream(self, steps: Iterable[str]) -> "Manifest":
        """The entries for these steps and all that they rest on, in the order they were built."""
        found: set[str] = set()
        waiting = list(steps)
        while waiting:
            if (step := waiting.pop()) not in found:
                found.add(step)
                waiting += self.steps[step].needs
        ordered = sorted(
            (name for name in self.steps if name in found), key=lambda name: self.steps[name].built_at
        )
        return Manifest(source=self.source, steps={name: self.steps[name] for name in ordered})


def published_books(home: Home) -> dict[str, Manifest]:
    return {path.parent.name: Manifest.read(path) for path in sorted(home.lake.glob(f"*/{PUBLISHED}"))}


def published_book(home: Home, name: str) -> Manifest:
    books = published_books(home)
    if name not in books:
        hint = suggest(name, books) if books else "Build one with `rollrate run`, or check the home's path."
        raise InputError(f"{home.path} has no book {name}. {hint}")
    return books[name]
