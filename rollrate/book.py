"""A book's tables, as the library sees them, wherever they are stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import TypeVar

import polars as pl

from rollrate.settings import Settings
from rollrate.settings.tapes import AssetClass
from rollrate.tables import Table

Result = TypeVar("Result")


@dataclass(frozen=True)
class Facts:
    """The row of `book_facts`."""

    first_month: date
    cut_off: date
    step: int
    asset_class: AssetClass
    currency: str | None
    reconstructed: bool
    synthetic: bool


class Book(ABC):
    name: str
    settings: Settings

    @abstractmethod
    def parts(self, table: str) -> list[pl.LazyFrame]:
        """A table's shards; at least one. Those of tables about loans hold the same loans, in the same order."""

    @abstractmethod
    def skipped(self, table: Table) -> str | None:
        """Why the table is empty, if the step that builds it was skipped."""

    @abstractmethod
    def save(self, name: str, data: bytes) -> None:
        """Keep something that is not a table, such as a fitted model, with the tables being built."""

    @abstractmethod
    def load(self, name: str) -> bytes | None:
        """What an earlier step saved under this name."""

    @cached_property
    def facts(self) -> Facts:
        return Facts(**self.parts("book_facts")[0].collect().row(0, named=True))

    def scan(self, table: Table) -> pl.LazyFrame:
        return pl.concat(self.parts(table.name))

    def read(self, table: Table) -> pl.DataFrame:
        """A whole table. Tables of loan-months may not fit in memory: use `shards` or `scan` for them."""
        return self.scan(table).collect()

    def shards(self, *tables: Table) -> Iterator[tuple[pl.LazyFrame, ...]]:
        """The matching shards of some tables. Each holds whole loans, sorted by loan and month."""
        return zip(*(self.parts(table.name) for table in tables), strict=True)

    def map_shards(self, work: Callable[["Book", int], Result]) -> Iterator[Result]:
        """`work(book, index)` for each shard of loans, in order.

        Other machines may do some of it. So `work` only reads the book, and it and its result can be pickled.
        """
        return (work(self, index) for index in range(len(self.parts("panel"))))
