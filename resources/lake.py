"""A book's folder in the lake.

Steps write Parquet into new folders, and add them to the draft manifest. When a run's last step has done so,
the draft is published. So a run that fails or is killed changes nothing that a reader can see.
"""

import hashlib
import os
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path

import duckdb
import polars as pl
from filelock import FileLock

from resources.registry import Registry
from resources.warehouse import OFFLINE, build_warehouse, unglobbed
from rollrate.errors import RunFailed
from rollrate.steps.report import REPORT_FILE
from rollrate.steps.tapes import TAPES_FILE
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.manifest import PUBLISHED, Entry, Manifest, Source, StoredTable
from rollrate.storage.results import scan_part
from rollrate.tables import Shards, Table
from rollrate.tapes.deliveries import TAPES

_DRAFT, _PREVIOUS = "draft.json", "previous.json"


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
        digest = hashlib.sha256()
        for path in sorted((self.root / self.folder).iterdir()):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:16]

    def discard(self) -> None:
        shutil.rmtree(self.root / self.folder, ignore_errors=True)


class BookStore:
    """Whoever changes the store holds the home's lock for this book, or works for the run that holds it."""

    def __init__(self, home: Home, book: str) -> None:
        self.home, self.book = home, book
        self.root = home.lake / book
        self.cache = self.root / "parsed"

    def draft(self) -> Manifest:
        return Manifest.read(self.root / _DRAFT)

    def published(self) -> Manifest:
        return Manifest.read(self.root / PUBLISHED)

    def begin(self, run: str, resumed: str | None = None) -> str | None:
        """Start a draft from the published results, or take over that of the run being `resumed`.

        Returns the run that left a draft unfinished, if one did.
        """
        with self._changing():
            left, published = self.draft(), self.published()
            if left.run and left.run == published.run:
                self._show()
            draft = left if resumed and left.run == resumed else published
            # First, so that a full disk has room for the draft.
            self._clear(draft)
            draft.model_copy(update={"run": run}).write(self.root / _DRAFT)
        return left.run

    def commit(self, step: str, entry: Entry, planned: Sequence[str], source: Source) -> None:
        """Add a step's results to the draft, and publish it if they are the last of those `planned`."""
        with self._changing():
            draft = self.draft()
            if draft.run != entry.dagster_run:
                raise RunFailed(f"Another run has taken over the book {self.book}.")
            draft.steps[step], draft.source = entry, source
            draft.write(self.root / _DRAFT)
            if all(name in draft.steps and draft.steps[name].dagster_run == draft.run for name in planned):
                # The last results stay for one more run, for notebooks that have the old warehouse open.
                self.published().write(self.root / _PREVIOUS)
                draft.write(self.root / PUBLISHED)
                self._show()
                (self.root / _DRAFT).unlink()
                self._clear(draft)
                _keep_only(self.cache, self._parsed_folders(draft))

    def _changing(self) -> FileLock:
        return self.home.lock(f".{self.book}.draft")

    def _show(self) -> None:
        """Bring the warehouse, the report and the registry up to the published manifest. Safe to repeat."""
        with self.home.lock(".warehouse"):
            build_warehouse(self.home)
        before = Manifest.read(self.root / _PREVIOUS).folders
        for entry in self.published().steps.values():
            if REPORT_FILE in entry.saved:
                page = (self.root / entry.folder / REPORT_FILE).read_bytes()
                write_atomically(self.home.report(self.book), page)
            for task, version in entry.promoted.items() if entry.folder not in before else ():
                Registry(self.home, self.book, task).move_alias(version)

    def _clear(self, draft: Manifest) -> None:
        """Remove what no manifest refers to, and whatever a killed run was in the middle of writing."""
        kept = draft.folders | self.published().folders | Manifest.read(self.root / _PREVIOUS).folders
        _keep_only(self.root / "steps", {Path(folder).name for folder in kept})
        for folder in (self.root, self.cache, self.home.report(self.book).parent):
            for path in folder.glob(".*"):
                _remove(path)

    def _parsed_folders(self, manifest: Manifest) -> set[str]:
        indexes = (
            self.root / e.folder / TAPES_FILE for e in manifest.steps.values() if TAPES_FILE in e.saved
        )
        return {tape.folder for index in indexes for tape in TAPES.validate_json(index.read_bytes())}


def _keep_only(folder: Path, names: set[str]) -> None:
    for path in folder.glob("*"):
        if path.name not in names:
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
