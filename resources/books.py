"""The Dagster resource that gives a run its book, and holds the book's lock while the run lasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import dagster as dg
from filelock import Timeout
from pydantic import Field

from resources.home import Home, book_name
from resources.lake import BookStore
from resources.manifest import Source
from rollrate.progress import progress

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

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        book = context.run.tags.get(PARTITION_TAG, "") if context.run else ""
        if book != book_name(book):
            raise dg.Failure(
                f'"{book}" cannot name a book. Use letters, digits, dots and dashes, as in {book_name(book)}.'
            )
        lock = Home.locate().create().lock(book)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            progress(f"waiting for another run of {book} to end")
            lock.acquire()
        try:
            yield self
        finally:
            lock.release()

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
