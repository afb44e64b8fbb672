"""The months ahead of a batch of loans, and the model inputs in each."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.learning.design import Design, Matrix
from rollrate.months import shift_month
from rollrate.risk.portfolio import FIRST_REPORTED
from rollrate.risk.projection.contract import Integers, owed

c = pl.col
Derive = Callable[[pl.DataFrame], pl.DataFrame]
"""Adds the features to rows of `loan_months`, under some market."""

# What `derive` reads of a loan. No other column is copied to its months.
_READ = (
    *("region", "origination_month", "first_month", "maturity_month", "modification_month", "birth_year"),
    *(
        "valuation",
        "valuation_month",
        "original_valuation_month",
        "score",
        "score_month",
        "credit_start_month",
    ),
    *("original_balance", "max_balance", "income", "rate", "original_rate", "arrears", "months_late"),
)


@dataclass(frozen=True)
class Months:
    """A row for each loan and month from the start. Row 0 of a loan holds what decides its first move."""

    loans: pl.DataFrame
    owner: Integers
    """Each row's place in `loans`."""
    ahead: Integers
    """Months since the start."""
    moving: dict[str, pl.Series]
    """The inputs that change. The others are kept once for each loan."""

    @classmethod
    def of(cls, loans: pl.DataFrame, inputs: Collection[str], derive: Derive, partial: float) -> Self:
        """`loans` come from `with_contract`, with the count of `rows` wanted. `partial` is the part prepayment rate."""
        counts = loans["rows"].to_numpy()
        owner = np.repeat(np.arange(len(loans)), counts)
        ahead = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        if not inputs:
            return cls(loans, owner, ahead, {})
        rows = derive(_rows(loans, owner, ahead, partial))
        moving = {
            name: rows[name]
            for name in inputs
            if name in rows.columns and not rows[name].equals(loans[name].gather(owner))
        }
        return cls(loans, owner, ahead, moving)

    @classmethod
    def first(cls, loans: pl.DataFrame) -> Self:
        """The start alone, with the inputs that `loans` hold."""
        return cls(loans, np.arange(len(loans)), np.zeros(len(loans), np.int64), {})

    def __len__(self) -> int:
        return len(self.owner)

    def frame(self, names: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(
            [
                self.moving[name] if name in self.moving else self.loans[name].gather(self.owner)
                for name in names
            ]
        )

    def linear(self, design: Design, weights: NDArray[Any]) -> Matrix:
        """`design.matrix(rows) @ weights`. Terms that do not change are worked out once for each loan."""
        moves = np.array([any(name in self.moving for name in term.columns) for term in design.terms], bool)
        weights = weights.astype(np.float32)
        total = (design.keep(np.flatnonzero(~moves)).matrix(self.loans) @ weights[~moves])[self.owner]
        if moves.any():
            moving = design.keep(np.flatnonzero(moves))
            total += moving.matrix(self.frame(moving.inputs)) @ weights[moves]
        return total


def _rows(loans: pl.DataFrame, owner: Integers, ahead: Integers, partial: float) -> pl.DataFrame:
    """Inputs cannot depend on the path, so the balance runs down as a current loan's does, until its last month."""
    paying = np.minimum(ahead, np.maximum(loans["due"].to_numpy() - 1, 0)[owner])
    start = owed(loans, np.arange(len(loans)), np.zeros(len(loans), np.int64))[owner]
    share = np.divide(owed(loans, owner, paying), start, out=np.ones(len(owner)), where=start > 0)
    balance = pl.Series(share * (1 - partial) ** paying) * c("balance")
    months = pl.Series([shift_month(loans["month"][0], count) for count in range(ahead.max() + 1)])
    interest_rate = pl.when("level_payment").then(0.0).otherwise("monthly_rate")
    kept = loans.select(*_READ, "balance", "instalment", f"^{FIRST_REPORTED}.*$", falls_by=interest_rate)
    return kept[owner].with_columns(
        month=months.gather(ahead),
        balance=balance,
        instalment=c("instalment") - (c("balance") - balance) * c("falls_by"),
    )
