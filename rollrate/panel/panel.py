"""A built panel, as everything downstream takes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal, NamedTuple, get_args

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.products import LendingClass, lending_class

Support = Literal["balances", "exits", "schedule", "projections"]
"""What a figure can rest on, and a tape can fail to give."""
EVERYTHING: tuple[Support, ...] = get_args(Support)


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
    withheld_balances: str | None = None
    withheld_exits: str | None = None
    withheld_schedule: str | None = None
    withheld_projections: str | None = None

    def withheld(self, *needs: Support) -> str | None:
        """Why a figure that needs these cannot be given, in a few words. The panel's warning adds the remedy."""
        causes = filter(None, (getattr(self, f"withheld_{need}") for need in needs))
        return next((cause.split("; ")[0] for cause in causes), None)

    def require(self, *needs: Support) -> None:
        """Skip the work that follows unless the tapes support these."""
        if cause := self.withheld(*needs):
            raise TooLittleData(cause)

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
    classes: Mapping[str, LendingClass] = field(default_factory=dict)
    """Each product's class."""

    def class_of(self, product: str) -> LendingClass:
        return self.classes.get(product, self.facts.lending)

    @property
    def loans(self) -> pl.LazyFrame:
        return pl.concat(shard.loans for shard in self.shards)

    @property
    def terms(self) -> pl.LazyFrame:
        return pl.concat(shard.terms for shard in self.shards)
