"""A built panel, as everything downstream takes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import polars as pl

from rollrate.products import LendingClass, lending_class


@dataclass(frozen=True)
class Facts:
    """The row of `book_facts`."""

    first_month: date
    cut_off: date
    step: int
    asset_class: str
    currency: str | None
    reconstructed: bool
    synthetic: bool

    @property
    def lending(self) -> LendingClass:
        return lending_class(self.asset_class)


class Shard(NamedTuple):
    """Some whole loans' rows of `panel`, `loans` and `loan_terms`, sorted by loan and month."""

    rows: pl.LazyFrame
    loans: pl.LazyFrame
    terms: pl.LazyFrame


@dataclass(frozen=True)
class Panel:
    """A book's loans and their months. Working on one shard at a time bounds memory."""

    facts: Facts
    shards: Sequence[Shard]

    @property
    def loans(self) -> pl.LazyFrame:
        return pl.concat(shard.loans for shard in self.shards)

    @property
    def terms(self) -> pl.LazyFrame:
        return pl.concat(shard.terms for shard in self.shards)
