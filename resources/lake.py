"""A book's folder in the lake.

Steps write Parquet into new folders, and add them to the draft manifest. When a run's last step has done so,
the draft is published. So a run that fails or is killed changes nothing that a reader can see.
"""

import hashlib
import shutil
import uuid
from pathlib import Path

import polars as pl

from resources.home import Home, write_atomically
from resources.manifest import Entry, Manifest, Source, StoredTable
from resources.warehouse import PUBLISHED, build_warehouse
from rollrate.tables import Table
from rollrate.tapes.deliveries import TAPES

TAPES_FILE = "tapes.json"
REPORT_FILE = "index.html"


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

    def paths(self, table: Table) -> list[Path]:
        return [self.root / part for part in self.tables[table.name].parts]

    def version(self) -> str:
        digest = hashlib.sha256()
        for path in sorted((self.root / self.folder).iterdir()):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:16]

    def discard(self) -> None:
        shutil.rmtree(self.root / self.folder, ignore_errors=True)


def scan_part(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class BookStore:
    """Whoever changes the store holds the home's lock for this book."""

    def __init__(self, home: Home, book: str) -> None:
        self.home, self.book = home, book
        self.root = home.lake / book
        self.cache = self.root / "parsed"

    def draft(self) -> Manifest:
        return Manifest.read(self.root / "draft.json")

    def published(self) -> Manifest:
        return Manifest.read(self.root / PUBLISHED)

    def commit(self, step: str, entry: Entry) -> Manifest:
        draft = self.draft()
        draft.steps[step] = entry
        draft.write(self.root / "draft.json")
        return draft

    def publish(self, source: Source) -> None:
        """Show the draft in the warehouse and the reports folder, and clear what nothing refers to."""
        current = self.draft().model_copy(update={"source": source})
        with self.home.lock(".warehouse"):
            previous = self.published()
            build_warehouse(self.home, {self.book: current})
            current.write(self.root / PUBLISHED)
        for entry in current.steps.values():
            if REPORT_FILE in entry.saved:
                write_atomically(
                    self.home.report(self.book), (self.root / entry.folder / REPORT_FILE).read_bytes()
                )
        # The last results stay for one more run, for notebooks that still have the old warehouse open.
        _keep_only(
            self.root / "steps", {Path(e.folder).name for m in (current, previous) for e in m.steps.values()}
        )
        _keep_only(self.cache, self._parsed_folders(current))

    def _parsed_folders(self, manifest: Manifest) -> set[str]:
        indexes = (
            self.root / e.folder / TAPES_FILE for e in manifest.steps.values() if TAPES_FILE in e.saved
        )
        return {tape.folder for index in indexes for tape in TAPES.validate_json(index.read_bytes())}


def _keep_only(folder: Path, names: set[str]) -> None:
    for path in folder.glob("*"):
        if path.name not in names:
            shutil.rmtree(path, ignore_errors=True)
