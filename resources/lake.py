"""A book's folder in the lake.

Steps write Parquet into new folders, and add them to the draft manifest. When a run's last step has done so,
the draft is published. So a run that fails or is killed changes no result.
"""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import duckdb
import polars as pl
from filelock import FileLock

from resources.outputs import show
from resources.registry import promise_alias
from resources.warehouse import OFFLINE, unglobbed
from rollrate import system
from rollrate.errors import RunFailed
from rollrate.steps.graph import STEPS
from rollrate.steps.tapes import TAPES_FILE
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.manifest import DRAFT, PUBLISHED, Entry, Manifest, Source, StoredTable
from rollrate.storage.results import scan_part
from rollrate.storage.status import FAILURE, Failure, brief, recorded_failure
from rollrate.tables import Shards, Table
from rollrate.tapes.deliveries import TAPES

_PREVIOUS = "previous.json"


class Staging:
    """The files of one step, not yet in any manifest."""

    def __init__(self, root: Path, step: str) -> None:
        self.root, self.folder = root, f"steps/{step}-{uuid.uuid4().hex[:12]}"
        self.tables: dict[str, StoredTable] = {}
        self.saved: list[str] = []
        (root / self.folder).mkdir(parents=True)

    def append(self, table: Table, frame: pl.DataFrame) -> None:
        stored = self.tables.setdefault(table.name, StoredTable(parts=[], rows=0, large=table.large))
        stored.parts.append(f"{self.folder}/{table.name}-{len(stored.parts):05}.parquet")
        stored.rows += len(frame)
        frame.write_parquet(self.root / stored.parts[-1], compression_level=1)

    def save(self, name: str, data: bytes) -> None:
        write_atomically(self.root / self.folder / name, data)
        self.saved.append(name)

    def parts(self, table: Table) -> Shards:
        return [scan_part(path) for path in self._paths(table)]

    def repeated_keys(self, table: Table) -> int:
        paths, key = self._paths(table), [column.name for column in table.key]
        if len(paths) == 1:
            distinct = scan_part(paths[0]).select(key).unique().select(pl.len()).collect().item()
        else:
            # DuckDB spills to disk, so the keys need not fit in memory.
            spill = {"temp_directory": str(self.root / "steps" / ".spill"), "memory_limit": "1GB"}
            with duckdb.connect(config=OFFLINE | spill) as db:
                keys = db.read_parquet([unglobbed(path) for path in paths], hive_partitioning=False).select(
                    *key
                )
                distinct = len(keys.distinct())
        return self.tables[table.name].rows - distinct

    def clear(self) -> None:
        self.discard()
        self.tables, self.saved = {}, []
        (self.root / self.folder).mkdir()

    def _paths(self, table: Table) -> list[Path]:
        return (
            [self.root / part for part in self.tables[table.name].parts] if table.name in self.tables else []
        )

    def seal(self) -> str:
        """Make sure that the files are on the disk, and return a hash of them."""
        for path in (self.root / self.folder).iterdir():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        return _version(self.root / self.folder)

    def discard(self) -> None:
        shutil.rmtree(self.root / self.folder, ignore_errors=True)


def _version(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


class BookStore:
    """Whoever changes the store holds the home's lock for this book, or works for the run that holds it."""

    def __init__(self, home: Home, book: str) -> None:
        self.home, self.book = home, book
        self.root = home.lake / book
        self.cache = self.root / "parsed"

    def draft(self) -> Manifest:
        return Manifest.read(self.root / DRAFT)

    def published(self) -> Manifest:
        return Manifest.read(self.root / PUBLISHED)

    def is_whole(self, entry: Entry) -> bool:
        """Whether a step's files are as it wrote them, and any parsed tapes that they list are there."""
        try:
            return _version(self.root / entry.folder) == entry.version and all(
                (self.cache / folder).is_dir() for folder in self._parsed_folders([entry])
            )
        except OSError:
            return False

    def begin(self, run: str, resumed: str | None = None) -> None:
        """Start a draft from the published results, or take over that of the run being `resumed`."""
        with self._changing():
            left = self.draft()
            draft = left if resumed and left.run == resumed else self.published()
            # First, so that a full disk has room for the draft.
            self._clear(draft)
            draft.model_copy(update={"run": run}).write(self.root / DRAFT)

    def commit(self, step: str, entry: Entry, planned: Sequence[str], source: Source) -> None:
        """Add a step's results to the draft, and publish it if they are the last of those `planned`."""
        with self._changing():
            draft = self.draft()
            if draft.run != entry.last_run:
                raise RunFailed(f"Another run has taken over the book {self.book}.")
            # An earlier release may have stored one of its tables with another step.
            for other in draft.steps.values():
                other.tables = {
                    name: table for name, table in other.tables.items() if name not in entry.tables
                }
            draft.steps[step], draft.source = entry, source
            draft.write(self.root / DRAFT)
            if all(name in draft.steps and draft.steps[name].last_run == draft.run for name in planned):
                # The last results stay for one more run, for notebooks that have the old warehouse open.
                self.published().write(self.root / _PREVIOUS)
                draft.write(self.root / PUBLISHED)
                self._finish_publishing()

    def fail(self, failure: Failure) -> None:
        """Record a failure, and show it. One that lists no steps was of the whole book."""
        with self._changing():
            earlier = recorded_failure(self.home, self.book)
            steps = {*(failure.steps or (step.name for step in STEPS)), *(earlier.steps if earlier else ())}
            left = (
                failure.run if failure.run and failure.run == self.draft().run else earlier and earlier.draft
            )
            changes = {"reason": brief(failure.reason), "steps": sorted(steps), "draft": left}
            self._write_failure(failure.model_copy(update=changes))
            show(self.home, self.book)

    def catch_up(self) -> None:
        """Bring whatever people read up to the published results, also after a run was killed as it published."""
        with self._changing():
            if (left := self.draft().run) and left == self.published().run:
                self._finish_publishing()
            else:
                show(self.home, self.book)

    def _changing(self) -> FileLock:
        return self.home.lock(f".{self.book}.draft")

    def _write_failure(self, failure: Failure) -> None:
        write_atomically(self.root / FAILURE, failure.model_dump_json(indent=1).encode())

    def _finish_publishing(self) -> None:
        """All that follows from a new published manifest. The draft stays until it is done, so it can be repeated."""
        published, before = self.published(), Manifest.read(self.root / _PREVIOUS).folders
        built = {step: entry for step, entry in published.steps.items() if entry.folder not in before}
        for entry in built.values():
            for task, version in entry.promoted.items():
                promise_alias(self.home, self.book, task, version)
        if failure := recorded_failure(self.home, self.book):
            earlier = {step for step, entry in published.steps.items() if entry.last_run != published.run}
            if owed := [step for step in failure.steps if step in earlier and step not in built]:
                self._write_failure(failure.model_copy(update={"steps": owed, "draft": None}))
            else:
                system.remove(self.root / FAILURE)
        show(self.home, self.book)
        system.remove(self.root / DRAFT)
        self._clear(published)
        _keep_only(self.cache, self._parsed_folders(published.steps.values()))

    def _clear(self, draft: Manifest) -> None:
        """Remove what no manifest refers to, and whatever a killed run was in the middle of writing."""
        kept = draft.folders | self.published().folders | Manifest.read(self.root / _PREVIOUS).folders
        _keep_only(self.root / "steps", {Path(folder).name for folder in kept})
        for folder in (self.root, self.cache, self.home.report(self.book).parent):
            for path in folder.glob(".*"):
                _remove(path)

    def _parsed_folders(self, entries: Iterable[Entry]) -> set[str]:
        indexes = (self.root / e.folder / TAPES_FILE for e in entries if TAPES_FILE in e.saved)
        return {tape.folder for index in indexes for tape in TAPES.validate_json(index.read_bytes())}


def _keep_only(folder: Path, names: set[str]) -> None:
    for path in folder.glob("*"):
        if path.name not in names:
            _remove(path)


def _remove(path: Path) -> None:
    """A file that Windows will not remove, because it is open, waits for the next run."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
