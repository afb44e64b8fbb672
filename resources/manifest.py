"""The record of which files hold a book's tables, and of what each was built from."""

from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from resources.home import write_atomically
from rollrate.notes import Note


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
    """One step's results. Its files are never changed once it is in a manifest."""

    folder: str
    version: str
    """A hash of the contents."""
    tables: dict[str, StoredTable]
    saved: list[str]
    needs: dict[str, str]
    """The version of each step that it was built from."""
    notes: list[Note]
    settings: dict[str, Any]
    dagster_run: str
    mlflow_runs: list[str]
    promoted: dict[str, int] = {}
    """Task = the registered version that becomes its champion when this is published."""
    built_at: datetime
    seconds: float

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
        return cls.model_validate_json(path.read_bytes()) if path.exists() else cls()

    def write(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json(indent=1).encode())

    @property
    def folders(self) -> set[str]:
        return {entry.folder for entry in self.steps.values()}

    def step_of(self, table: str) -> str | None:
        return next((name for name, entry in self.steps.items() if table in entry.tables), None)

    def is_stale(self, step: str) -> bool:
        """Whether anything that the step rests on has changed since it was built."""
        return any(
            name not in self.steps or self.steps[name].version != version or self.is_stale(name)
            for name, version in self.steps[step].needs.items()
        )
