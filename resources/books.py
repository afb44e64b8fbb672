"""The Dagster resource that gives a run its book, and holds the book's lock while the run lasts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import dagster as dg
from filelock import Timeout
from pydantic import Field

from resources.failures import cause_of, clear_up, record_failure
from resources.lake import BookStore
from resources.workers import on_worker
from rollrate.errors import InputError
from rollrate.progress import progress
from rollrate.storage.home import Home, name_fault
from rollrate.storage.manifest import Source

BOOKS = dg.DynamicPartitionsDefinition(name="books")
PARTITION_TAG = "dagster/partition"


class BookFiles(dg.ConfigurableResource):
    """Where the book's files are. Whatever is left blank is as in the book's last successful run."""

    folder: str | None = Field(
        default=None, description="The folder of tapes. For a new book, inbox/<book> in the home."
    )
    macro: str | None = Field(
        default=None, description="The folder of macro files. For a new book, macro in the home."
    )
    scenarios: str | None = Field(
        default=None, description="The folder of scenario files. For a new book, scenarios in the home."
    )
    as_of: str | None = Field(
        default=None, description="The cut-off as YYYY-MM, in place of the one in book.toml."
    )
    retrain: bool = Field(
        default=False, description="Train challengers. Otherwise champions only score, if there are any."
    )
    rebuild: bool = Field(
        default=False, description="Run every step, even those for which nothing has changed."
    )
    settings: dict[str, Any] = Field(
        default={},
        description="Any settings of book.toml, for this run alone. For example, "
        "{seed: 1, memory_gb: 8, loss.lgd: 0.3, loss.correlation: fitted, ecl.weights.adverse: 1}.",
    )

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        assert context.run and context.instance
        with hold_book(context.instance, context.run):
            yield self

    def source(self, store: BookStore) -> Source:
        """A run that names its folder starts afresh; any other follows the last."""
        home = store.home
        last = None if self.folder else store.published().source
        paths = {
            name: home.portable(Path(path))
            for name in ("folder", "macro", "scenarios")
            if (path := getattr(self, name))
        }
        source = last or Source(folder=home.portable(home.inbox / store.book))
        return source.model_copy(update=paths | ({"as_of": self.as_of} if self.as_of else {}))


@contextmanager
def hold_book(instance: dg.DagsterInstance, run: dg.DagsterRun) -> Iterator[None]:
    """Wait until the run's book is free, clear up after any run that was killed, and begin a draft.

    If the run ends without publishing it, that is recorded before the book is let go.
    """
    book, home = run.tags.get(PARTITION_TAG, ""), Home.locate().create()
    if fault := name_fault(home, book):
        raise InputError(fault)
    store = BookStore(home, book)
    if on_worker():
        # The run's own process holds the book. A killed run's step must not wait: the next run needs this worker.
        if run.is_finished or store.draft().run != run.run_id:
            raise dg.Failure(f"This step's run no longer holds the book {book}.")
        yield
        return
    lock = store.home.lock(book)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        progress(f"waiting for another run of {book} to end")
        lock.acquire()
    reason = None
    try:
        clear_up(instance, store)
        store.begin(run.run_id, run.parent_run_id)
        yield
    except Exception as error:
        reason = str(error)
        raise
    finally:
        # On a full disk this fails too, and the draft that is left shows that the run did not finish.
        with suppress(Exception):
            record_failure(store, run, reason or cause_of(instance, run.run_id).reason)
        lock.release()
