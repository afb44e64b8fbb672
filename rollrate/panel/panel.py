"""A built panel, as everything downstream takes it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal, NamedTuple, get_args

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.parts import gathered
from rollrate.products import LendingClass, lending_class
from rollrate.tables import Shards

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

    def of_loans(self, ids: pl.Series, *columns: str | pl.Expr) -> pl.DataFrame:
        """`loan_id` and these columns of `loans`, for some of them."""
        wanted = pl.col("loan_id").is_in(ids.unique().implode())
        return gathered(shard.loans.filter(wanted).select("loan_id", *columns) for shard in self.shards)

    def only(self, ids: pl.Series) -> Shard:
        """A few loans, from whichever shards they are in, as one shard in memory."""
        wanted = pl.col("loan_id").is_in(ids.implode())
        tables = (gathered(part.filter(wanted) for part in parts) for parts in zip(*self.shards, strict=True))
        return Shard(*(table.sort("loan_id", maintain_order=True).lazy() for table in tables))

    def each_shard(self) -> Iterator["Panel"]:
        return (replace(self, shards=[shard]) for shard in self.shards)

    def matched(self, table: Shards) -> Shards:
        """A step's table with rows for each loan, as a part for each shard. A skipped step's has only one."""
        return table if len(table) == len(self.shards) else self.dealt(pl.concat(table))

    def dealt(self, rows: pl.LazyFrame) -> Shards:
        """Any rows of loans, as a part for each shard. The first also has those of loans that are in no shard."""
        ids = [shard.loans.select("loan_id") for shard in self.shards[1:]]
        first = rows.join(pl.concat(ids), on="loan_id", how="anti", maintain_order="left") if ids else rows
        return [first, *(rows.join(own, on="loan_id", how="semi", maintain_order="left") for own in ids)]

    @property
    def loans(self) -> pl.LazyFrame:
        return pl.concat(shard.loans for shard in self.shards)

    @property
    def terms(self) -> pl.LazyFrame:
        return pl.concat(shard.terms for shard in self.shards)
