"""A book in the lake: as it was last published, and as one step of a run sees it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from resources.lake import BookStore, Staging, scan_part
from resources.manifest import Manifest
from resources.registry import Registry
from resources.tracking import TrackedRun, track
from resources.workers import spread
from rollrate.book import Book, Result
from rollrate.errors import InputError
from rollrate.settings import Settings, load_settings
from rollrate.tables import Table

if TYPE_CHECKING:
    from resources.books import BookFiles


class PublishedBook(Book):
    """Reads the tables of a manifest."""

    def __init__(self, store: BookStore) -> None:
        self.store, self.name = store, store.book
        self.visible = store.published()
        latest = max(self.visible.steps.values(), key=lambda entry: entry.built_at, default=None)
        self.settings = Settings(**latest.settings) if latest else Settings()

    def parts(self, table: str) -> list[pl.LazyFrame]:
        stored = self.visible.steps[self._step_of(table)].tables[table]
        return [scan_part(self.store.root / part) for part in stored.parts]

    def skipped(self, table: Table) -> str | None:
        return self.visible.steps[self._step_of(table.name)].skipped

    def _step_of(self, table: str) -> str:
        step = self.visible.step_of(table)
        if step is None:
            raise LookupError(f"{table} is not upstream of this step. Add it to the step's needs.")
        return step

    def load(self, name: str) -> bytes | None:
        found = (self.store.root / e.folder / name for e in self.visible.steps.values() if name in e.saved)
        return next((path.read_bytes() for path in found), None)

    def save(self, name: str, data: bytes) -> None:
        raise TypeError("A published book cannot be changed.")


class StoredBook(PublishedBook):
    """Reads the draft's tables that are upstream of one step, and holds the place for that step's own."""

    def __init__(
        self, store: BookStore, files: "BookFiles", step: str, needs: Sequence[Table], run_id: str
    ) -> None:
        self.store, self.source, self.run_id, self.retrain = store, files.source(store), run_id, files.retrain
        self.name = store.book
        self.folder = store.home.path / self.source.folder
        self.settings = load_settings(self.folder, **{"as_of": self.source.as_of} | files.settings)
        self.manifest = store.draft()
        self.needs = dict(self._version(table) for table in needs)
        self.visible = _upstream(self.manifest, list(self.needs))
        self.staging = Staging(store.root, step)
        self.tracked: list[TrackedRun] = []
        self.registries: dict[str, Registry] = {}

    def _version(self, table: Table) -> tuple[str, str]:
        step = self.manifest.step_of(table.name)
        if step is None or self.manifest.is_stale(step):
            problem = "has not been built" if step is None else "is out of date"
            raise InputError(
                f"{table.name} {problem} for the book {self.name}. Materialise it too, with what it needs."
            )
        return step, self.manifest.steps[step].version

    def save(self, name: str, data: bytes) -> None:
        self.staging.save(name, data)

    def load_published(self, name: str) -> bytes | None:
        """What any step had saved under this name, as of the last successful run."""
        return PublishedBook(self.store).load(name)

    def registry(self, task: str) -> Registry:
        if task not in self.registries:
            self.registries[task] = Registry(self.store.home, self.name, task)
        return self.registries[task]

    def map_shards(self, work: Callable[[Book, int], Result]) -> Iterator[Result]:
        reader = PublishedBook(self.store)
        reader.visible, reader.settings = self.visible, self.settings
        return self.spread([partial(work, reader, index) for index in range(len(self.parts("panel")))])

    def spread(self, calls: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        """The results of some calls, in order. If there are workers, idle ones make some of the calls."""
        return spread(calls, self.store.root)

    @property
    def scenario_folder(self) -> Path:
        home = self.store.home
        return home.path / self.source.scenarios if self.source.scenarios else home.scenarios

    @property
    def macro_folder(self) -> Path:
        return self.store.home.path / self.source.macro if self.source.macro else self.store.home.macro

    @contextmanager
    def track(self, name: str) -> Iterator[TrackedRun]:
        """An MLflow run for one fit, which records the hashes of every file upstream."""
        files = {
            file: sha256
            for table in ("raw", "macro")
            if self.visible.step_of(table)
            for file, sha256 in self.parts(table)[0]
            .select("file", "sha256")
            .unique(maintain_order=True)
            .collect()
            .rows()
        }
        tags = {"dagster.run_id": self.run_id, "synthetic": str(self.facts.synthetic).lower()}
        with track(self.store.home, self.name, name, tags, files) as run:
            run.params({"cut_off": f"{self.facts.cut_off:%Y-%m}", "seed": self.settings.seed})
            run.text("settings.json", self.settings.model_dump_json(indent=1))
            yield run
        self.tracked.append(run)


def _upstream(manifest: Manifest, steps: list[str]) -> Manifest:
    """The manifest's entries for these steps and all that they rest on, in the order they were built."""
    found: set[str] = set()
    while steps:
        step = steps.pop()
        if step not in found:
            found.add(step)
            steps += manifest.steps[step].needs
    ordered = sorted(found, key=lambda name: manifest.steps[name].built_at)
    return Manifest(source=manifest.source, steps={name: manifest.steps[name] for name in ordered})
