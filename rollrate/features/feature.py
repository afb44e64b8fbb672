"""What the declaration of a feature holds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import polars as pl

from rollrate.macro.market import Lookup, Market
from rollrate.months import month_number
from rollrate.tables import Column, Unit

if TYPE_CHECKING:
    from rollrate.features.paths import Rule

# The book's own rate is known from a loan's first report, which may be this long after it was made.
_FIRST_REPORT_MONTHS = 6


class Economy(Lookup):
    """The market that some rows of `loan_months` face, and the numbers of the months to look it up in."""

    def __init__(self, rows: pl.DataFrame, market: Market) -> None:
        super().__init__(market, rows["region"])
        self.now, self.made, self.valued, self._first = rows.select(
            month_number(name).alias(name)
            for name in ("month", "origination_month", "valuation_month", "first_month")
        )
        self._rows = rows

    @cached_property
    def completed(self) -> "Economy":
        return Economy(self._rows, self.market.completed or self.market)

    @cached_property
    def priced(self) -> pl.Series:
        """The month whose market rate the loan was made at."""
        soon = self._first - self.made <= _FIRST_REPORT_MONTHS
        return pl.select(
            pl.when(self.uses_own_rate() & soon).then(self._first).otherwise(self.made)
        ).to_series()

    def price_shock(self) -> pl.Series | float:
        """House prices over the baseline's."""
        if self.market.baseline is None:
            return 1.0
        usual = Lookup(self.market.baseline, self._rows["region"])
        return self.ratio("house_prices", self._first, self.now) / usual.ratio(
            "house_prices", self._first, self.now
        )

    def before_last(self, months: int) -> pl.Series:
        """The month before the loan's last `months`, or before its first if it is younger."""
        start = pl.max_horizontal(self.now - months, self.made - 1)
        return pl.select(start.clip(upper_bound=self.now - 1)).to_series()


@dataclass(frozen=True)
class Feature:
    """One model input."""

    name: str
    unit: Unit
    description: str
    value: pl.Expr | Callable[[Economy], pl.Expr | pl.Series]
    """Its value on a row of `loan_months`. It reads no other row, so that a projected row can have it too."""
    ahead: "Rule | Literal['fixed', 'path dependent']"
    """How it changes in a projection: by a rule of `paths.py`, not at all, or with the states that the loan passes
    through. Transition models leave out the last kind, so that they stay Markov chains."""
    measure: str | None = None
    """The macro measure that it reads. Scenarios move it, unless it is fixed."""
    version: int = 1
    """Raise it when the value changes. Models that were trained on another version are then not used."""
    risk: Literal[-1, 0, 1] = 0
    """1 if more of it never lowers the risk of default, and −1 if it never raises it. Models are held to that."""
    for_reference: bool = False
    """Whether it is an input of the reference. It then reads the completed market, and is no model's own candidate."""

    @property
    def column(self) -> Column:
        return Column(self.name, self.unit, self.description)

    def on(self, economy: Economy) -> pl.Expr | pl.Series:
        """Its column for the rows that face this economy."""
        economy = economy.completed if self.for_reference else economy
        return (self.value if isinstance(self.value, pl.Expr) else self.value(economy)).alias(self.name)
