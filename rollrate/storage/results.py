"""A book's tables and fitted objects, as Polars and bytes, wherever they are kept."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path

import polars as pl

from rollrate.errors import InputError
from rollrate.panel.panel import Facts
from rollrate.settings import Settings
from rollrate.storage.home import Home
from rollrate.storage.manifest import Entry, Manifest
from rollrate.tables import Shards, Table


class Results(ABC):
    name: str
    settings: Settings
    manifest: Manifest
    """What has been built."""

    @abstractmethod
    def parts(self, table: str) -> Shards:
        """A table's shards; at least one."""

    @abstractmethod
    def file(self, step: str, name: str) -> bytes | None:
        """A file that a step kept beside its tables, unless the step was skipped."""

    def __getitem__(self, table: str) -> pl.DataFrame:
        """A whole table. One of loan-months may not fit in memory: use `shards` or `scan` for it."""
        return pl.concat(self.parts(table)).collect()

    @cached_property
    def facts(self) -> Facts:
        return Facts(**self["book_facts"].row(0, named=True))

    def scan(self, table: Table) -> pl.LazyFrame:
        return pl.concat(self.parts(table.name))

    def read(self, table: Table) -> pl.DataFrame:
        return self[table.name]

    def predates(self, table: str) -> bool:
        """Whether these results were stored without the table, as an earlier release's may be."""
        return False

    def shards(self, *tables: Table) -> list[tuple[pl.LazyFrame, ...]]:
        """The matching shards of some tables."""
        return list(zip(*(self.parts(table.name) for table in tables), strict=True))

    def skipped(self, table: Table) -> str | None:
        """Why the table is empty, if the step that builds it was skipped."""
        self.parts(table.name)
        return next(entry.skipped for entry in self.manifest.steps.values() if table.name in entry.tables)


def scan_part(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class StoredResults(Results):
    """The files that one of a book's manifests lists. Those that are out of date are refused."""

    def __init__(self, home: Home, name: str, manifest: Manifest) -> None:
        self.home, self.name, self.manifest, self.root = home, name, manifest, home.lake / name
        latest = max(manifest.steps.values(), key=lambda entry: entry.last_run_at, default=None)
        self.settings = Settings(**latest.settings) if latest else Settings()

    def parts(self, table: str) -> Shards:
        entry = self._entry(self.manifest.step_of(table), table)
        return [scan_part(self.root / part) for part in entry.tables[table].parts]

    def predates(self, table: str) -> bool:
        return self.manifest.step_of(table) is None

    def file(self, step: str, name: str) -> bytes | None:
        entry = self._entry(step, step)
        return (self.root / entry.folder / name).read_bytes() if name in entry.saved else None

    def _entry(self, step: str | None, wanted: str) -> Entry:
        if step not in self.manifest.steps or self.manifest.is_stale(step):
            problem = "is out of date" if step in self.manifest.steps else "has not been built"
            raise InputError(
                f"{wanted} {problem} for the book {self.name}. Run the book again, without --until."
            )
        entry = self.manifest.steps[step]
        if not (self.root / entry.folder).is_dir():
            raise InputError(
                f"Later runs have replaced these results of the book {self.name}. Open it again."
            )
        return entry
