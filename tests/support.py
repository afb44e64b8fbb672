"""Run the pipeline's steps in memory, without Dagster's machinery, MLflow or a home."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import duckdb
import polars as pl
import pytest

from assets.graph import STEP_OF, steps_until
from rollrate.book import Book
from rollrate.errors import TooLittleData
from rollrate.notes import collect_notes
from rollrate.settings import Settings, load_settings


def sample(name):
    """A folder of real data. The test is skipped if there is none."""
    if not os.environ.get("ROLLRATE_SAMPLES"):
        pytest.skip("ROLLRATE_SAMPLES is not set")
    return Path(os.environ["ROLLRATE_SAMPLES"]).resolve() / name


def rollrate(*arguments, home=None, **options):
    """Run the command line in a process of its own."""
    command = [
        sys.executable,
        "-m",
        "pipelines",
        *map(str, arguments),
        *(["--home", str(home)] if home else []),
    ]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


class MemoryRegistry:
    """Stands in for MLflow's registry."""

    def __init__(self):
        self.versions, self.alias = [], None

    def log(self, run, saved, schema):
        pass

    def register(self, run_id, saved):
        self.versions.append(saved.model_copy(update={"version": len(self.versions) + 1}))
        return self.versions[-1]

    def promote(self, saved, reason):
        self.alias = saved.version

    def record(self, saved, reason):
        pass

    def champion(self):
        return self.alias and self.version(self.alias)

    def version(self, number):
        return self.versions[number - 1]


class _MemoryBook(Book):
    """`book["loans"]` builds that table and what it needs, once. `settings` replace sections of book.toml."""

    def __init__(self, folder, macro=None, scenarios=None, **settings):
        self.name, self.folder = "book", Path(folder)
        self.macro_folder, self.scenario_folder = macro, scenarios
        self.settings = Settings(**load_settings(self.folder).model_dump(exclude_unset=True) | settings)
        self._scratch = tempfile.TemporaryDirectory()
        self.store = SimpleNamespace(
            cache=Path(self._scratch.name), published=lambda: SimpleNamespace(source=None)
        )
        self.frames, self.saved, self.notes = {}, {}, {}
        self.source, self.retrain = SimpleNamespace(folder=str(folder)), False
        self.registries, self.published = defaultdict(MemoryRegistry), {}

    def __getitem__(self, table):
        for step in steps_until(table):
            if step.name not in self.frames:
                self._build(step)
        return pl.concat(self.frames[table])

    def _build(self, step):
        tables = {table.name: table for table in step.tables}
        frames = {name: [] for name in tables}
        with collect_notes() as notes:
            try:
                built = step.build(self)
                for shard in [built] if isinstance(built, dict) else built:
                    for name, frame in shard.items():
                        frames[name].append(tables[name].conform(frame))
                        assert not tables[name].faults(frames[name][-1]), (
                            name,
                            tables[name].faults(frames[name][-1]),
                        )
            except TooLittleData as reason:
                step.note_skipped(reason)
                frames = {name: [] for name in tables}
        frames = {name: parts or [tables[name].empty()] for name, parts in frames.items()}
        for name, table in tables.items():
            key = [column.name for column in table.key]
            assert not key or not pl.concat(frames[name]).select(key).is_duplicated().any(), (
                f"{name} repeats a key"
            )
        for check in step.checks:
            faults = check.find_faults(pl.concat(frames[check.table.name]))
            assert not (check.blocking and faults), faults
        self.frames |= frames
        self.notes[step.name] = notes

    def remarks(self, kind=None):
        """The text of the notes made so far."""
        return " ".join(n.text for notes in self.notes.values() for n in notes if kind in (None, n.kind))

    def parts(self, table):
        if table not in self.frames:
            self[table]
        return [frame.lazy() for frame in self.frames[table]]

    def skipped(self, table):
        step = STEP_OF[table.name]
        if any(len(self[each.name]) for each in step.tables):
            return None
        return next((n.text for n in self.notes[step.name] if n.kind == "skipped"), None)

    def save(self, name, data):
        self.saved[name] = data

    def load(self, name):
        return self.saved.get(name)

    def load_published(self, name):
        return self.published.get(name)

    def registry(self, task):
        return self.registries[task]

    @contextmanager
    def track(self, name):
        yield MagicMock(id=name)


def book_in(folder, macro=None, scenarios=None, **settings):
    """A book in memory. `book["loans"]` builds that table and what it needs, once, and gives a Polars frame."""
    return _MemoryBook(folder, macro, scenarios, **settings)


def remarks(book, kind=None):
    """The text of the notes that a book's steps have made so far."""
    return book.remarks(kind)


def query(home, sql):
    """Rows from a home's warehouse."""
    with duckdb.connect(Path(getattr(home, "path", home)) / "warehouse.duckdb", read_only=True) as db:
        return db.execute(sql).fetchall()


@contextmanager
def browser_page():
    """A page in headless Chromium. The test is skipped if there is none."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not installed")
    quiet = [
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=quiet) as browser,
    ):
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(180_000)
        yield page
