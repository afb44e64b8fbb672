"""The rules by which a feature changes in the months ahead.

A feature's expression is too slow to work out for every month of every loan. So a rule splits it into each loan's
own numbers and a path that many loans share. A test holds every feature's rule to its expression.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.features.feature import Economy, Feature
from rollrate.macro.market import END, START, Floats, Market
from rollrate.macro.scenario import PRICES, place_of
from rollrate.months import month_number, shift_month

c = pl.col
Integers = NDArray[np.int64]

# A market feature may depend on a loan's age until it is this old.
_YOUNG_MONTHS = 25


class CovariatePath(NamedTuple):
    """A feature in month t: `base + (slope + per_balance × balance) × paths[t, path]`. NaN is missing."""

    paths: Floats
    path: Integers | int = 0
    base: Floats | float = 0.0
    slope: Floats | float = 0.0
    per_balance: Floats | float = 0.0
    follows_rate: bool = False
    """Whether the change in the loan's own rate since the start is added."""


@dataclass(frozen=True)
class Horizon:
    """Some loans with their features and contracts, and the months that they are projected over."""

    loans: pl.DataFrame
    months: int
    market: Market | None
    """With none, the market's conditions stay as `loans` have them."""

    @cached_property
    def dates(self) -> pl.DataFrame:
        now = self.loans["month"][0]
        return pl.DataFrame({"month": [shift_month(now, ahead) for ahead in range(self.months)]})

    def today(self, value: pl.Expr | float) -> Floats:
        """Each loan's value at the start."""
        return _floats(self.loans.with_columns(value=value)["value"])

    def evaluate(self, feature: Feature, loans: pl.DataFrame, months: int) -> Floats:
        """The feature's own expression for a few loans, as months × loans."""
        dates = self.dates[:months]
        places = np.tile(np.arange(len(loans)), len(dates))
        rows = loans.select("region", "origination_month", "valuation_month", "first_month")[places]
        rows = rows.with_columns(dates["month"].gather(np.repeat(np.arange(len(dates)), len(loans))))
        value = feature.on(Economy(rows, self.market or Market({}, None)))
        read = set(value.meta.root_names()) - {"month"} if isinstance(value, pl.Expr) else set()
        rows = rows.with_columns(loans[name].gather(places) for name in read if name in loans.columns)
        return _floats(rows.with_columns(value)[feature.name]).reshape(months, -1)


Rule = Callable[[Feature, Horizon], CovariatePath | None]
"""Gives None if the feature does not change over this horizon."""


def _floats(values: pl.Series) -> Floats:
    return values.cast(pl.Float64).to_numpy()


def per(divisor: pl.Expr) -> pl.Expr:
    """The reciprocal, where the divisor is above 0."""
    return pl.when(divisor > 0).then(1 / divisor)


def each_month(change: pl.Expr | float = 1.0) -> Rule:
    """It changes by the same amount every month."""

    def rule(feature: Feature, horizon: Horizon) -> CovariatePath:
        clock = np.arange(horizon.months, dtype=float)[:, None]
        return CovariatePath(clock, base=horizon.today(c(feature.name)), slope=horizon.today(change))

    return rule


def each_new_year(feature: Feature, horizon: Horizon) -> CovariatePath:
    """It rises by 1 every January."""
    years = _floats(horizon.dates["month"].dt.year())[:, None]
    return CovariatePath(years - years[0], base=horizon.today(c(feature.name)), slope=1.0)


def with_calendar(feature: Feature, horizon: Horizon) -> CovariatePath:
    """It depends on the month alone."""
    return CovariatePath(horizon.evaluate(feature, horizon.loans[:1], horizon.months), slope=1.0)


def with_balance(change: pl.Expr) -> Rule:
    """It changes by this much for each unit of the balance."""

    def rule(feature: Feature, horizon: Horizon) -> CovariatePath:
        base = horizon.today(c(feature.name) - change * c("balance"))
        return CovariatePath(np.ones((horizon.months, 1)), base=base, per_balance=horizon.today(change))

    return rule


def with_rate(feature: Feature, horizon: Horizon) -> CovariatePath | None:
    """It is the loan's rate, which changes only at resets."""
    if horizon.market is None or not horizon.loans["floats"].any():
        return None
    return CovariatePath(np.ones((horizon.months, 1)), base=horizon.today(c(feature.name)), follows_rate=True)


def with_region(plus: str | None = None) -> Rule:
    """It depends on the month, the region and a young loan's age. `plus` is a column that is added to that."""

    def rule(feature: Feature, horizon: Horizon) -> CovariatePath | None:
        if horizon.market is None:
            return None
        loans, months = horizon.loans, horizon.months
        age = c("age").fill_null(_YOUNG_MONTHS).clip(upper_bound=_YOUNG_MONTHS)
        region = c("region").rank("dense").fill_null(0).cast(pl.Int64)
        ages, places = loans.select(age=age.cast(pl.Int64), region=region).to_numpy().T
        # One loan stands for all of its region and, while it matters, its age.
        _, members, path = np.unique(
            ages * (places.max() + 1) + places, return_index=True, return_inverse=True
        )
        _, regions, region_of = np.unique(places[members], return_index=True, return_inverse=True)
        standing = loans[members].with_columns([pl.lit(0.0).alias(plus)] if plus else [])
        young_for = int(min(months, _YOUNG_MONTHS + 1 - ages.min()))
        paths = horizon.evaluate(feature, standing[regions], months)[:, region_of]
        paths[:young_for] = horizon.evaluate(feature, standing, young_for)
        return CovariatePath(
            paths, path, base=horizon.today(c(plus)) if plus else 0.0, slope=1.0, follows_rate=plus == "rate"
        )

    return rule


def price_change_since(month: str) -> Rule:
    """It is the change in house prices since the month in this column."""

    def rule(_: Feature, horizon: Horizon) -> CovariatePath | None:
        if horizon.market is None:
            return None
        paths, path, then = _prices(horizon, horizon.market, month)
        return CovariatePath(paths, path, base=-1.0, slope=1 / then)

    return rule


def balance_over_indexed(value: str, month: str) -> Rule:
    """It is the balance over the column `value`, moved by house prices since the column `month`."""

    def rule(feature: Feature, horizon: Horizon) -> CovariatePath | None:
        if horizon.market is None:
            return with_balance(c(feature.name) / c("balance"))(feature, horizon)
        paths, path, then = _prices(horizon, horizon.market, month)
        return CovariatePath(1 / paths, path, per_balance=then * horizon.today(per(c(value))))

    return rule


def balance_over_indexed_or(fallback: pl.Expr, value: pl.Expr) -> Rule:
    """As `balance_over_indexed` where there is a `value`. Elsewhere it is `fallback`, which only a shock moves."""

    def rule(feature: Feature, horizon: Horizon) -> CovariatePath | None:
        valued = np.isfinite(horizon.today(value))
        if horizon.market is None:
            return with_balance(
                pl.when(value.is_not_null()).then(c(feature.name) * per(c("balance"))).fill_null(0)
            )(feature, horizon)
        market = horizon.market.completed or horizon.market
        paths, path, then = _prices(horizon, market, "valuation_month")
        shocked, place, _ = _prices(horizon, market, "first_month")
        shocks = shocked / _prices(horizon, market.baseline or market, "first_month")[0]
        return CovariatePath(
            1 / np.hstack([paths, shocks]),
            np.where(valued, path, paths.shape[1] + place),
            slope=np.where(valued, 0, horizon.today(fallback)),
            per_balance=np.where(valued, then * horizon.today(per(value)), 0),
        )

    return rule


def _prices(horizon: Horizon, market: Market, since: str) -> tuple[Floats, Integers, Floats]:
    """The indexes' paths, the best one that was known for each loan in the month `since`, and its level then."""
    loans, months = horizon.loans, horizon.months
    places = loans.select((month_number(since).fill_null(END) - START).clip(0, END - START - 1)).to_series()
    places_known = loans[since].is_not_null().to_numpy()
    ahead = np.minimum(place_of(loans["month"][0]) + np.arange(months), END - START - 1)
    paths, path, then = [np.full(months, np.nan)], np.zeros(len(loans), np.int64), np.full(len(loans), np.nan)
    for region in loans["region"].unique().sort():
        rows = np.flatnonzero(loans["region"].eq_missing(region).to_numpy() & places_known)
        for index in reversed(market.choices(PRICES, region)):
            levels = index[places.to_numpy()[rows]]
            known = np.isfinite(levels)
            path[rows[known]], then[rows[known]] = len(paths), levels[known]
            paths.append(index[ahead])
    return np.column_stack(paths), path, then
