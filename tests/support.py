"""Books in memory, the command line, and the browser, for tests."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import duckdb
import pytest

from rollrate.settings import Settings, load_settings
from rollrate.steps.graph import ARTIFACTS, STEP_OF, steps_until
from rollrate.steps.memory import Held, MemoryResults
from rollrate.steps.run import Arguments
from rollrate.steps.views import VIEWS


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


def book_in(folder, macro=None, scenarios=None, **settings):
    """A book in memory, with nothing built. `book["loans"]` is Polars. `settings` replace sections of book.toml."""
    chosen = Settings(**load_settings(Path(folder)).model_dump(exclude_unset=True) | settings)
    return MemoryResults("book", Path(folder), macro, scenarios, chosen)


def remarks(book, kind=None):
    """The text of the notes that a book's steps have made so far."""
    return " ".join(
        n.text for entry in book.manifest.steps.values() for n in entry.notes if kind in (None, n.kind)
    )


def given(book, name):
    """What a step is given for a parameter of this name: a view, such as `market`, or an artifact."""
    if name in VIEWS:
        return Arguments(book, {"settings": book.settings}).call(VIEWS[name])
    step, artifact = ARTIFACTS[name]
    return artifact.load(partial(book.file, step.name))


def put(book, **results):
    """Give one step's tables or artifacts these values. Its other tables stay as they were built, or are empty."""
    [step] = {ARTIFACTS[name][0] if name in ARTIFACTS else STEP_OF[name] for name in results}
    before = book.held.get(step.name) or Held({table.name: [table.empty()] for table in step.tables})
    held = Held(dict(before.frames), dict(before.files))
    for name, value in results.items():
        if name in ARTIFACTS:
            held.files |= ARTIFACTS[name][1].dump(value)
        else:
            held.frames[name] = value if isinstance(value, list) else [value]
    book.keep(step, held)
    return book


def share(book, other, *tables):
    """Give `other` the steps that build these tables, and all that they rest on, from `book`."""
    for step in dict.fromkeys(step for table in tables for step in steps_until(table)):
        other.keep(step, book.build(step))
    return other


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
