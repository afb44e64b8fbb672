"""How each model input moves in the months ahead.

`derive` defines the inputs, but is too slow for every month of every loan. So each one that moves is split here
into a loan's own numbers and a path that many loans share. A test holds the two to the same values.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.arguments import Floats
from rollrate.features.build import derive
from rollrate.macro.market import END, OWN, START, Market
from rollrate.macro.scenario import PRICES, place_of
from rollrate.models.learning.design import CALENDAR_MONTH, numbers
from rollrate.months import month_number, shift_month

c = pl.col
Integers = np.typing.NDArray[np.int64]

_CLOCKS = (
    *("age", "months_since_modification", "months_since_score"),
    *("months_since_original_valuation", "months_since_valuation"),
)
# A loan's mean market rate depends on its age until it is this old.
_YOUNG_MONTHS = 25
_NO_MARKET = Market({("mortgage_rate", OWN): np.full(END - START, np.nan)}, None)


class Motion(NamedTuple):
    """In month t, a loan's input is `base + (slope + per_balance × balance) × paths[t, path]`. NaN is missing."""

    paths: Floats
    path: Integers | int = 0
    base: Floats | float = 0.0
    slope: Floats | float = 0.0
    per_balance: Floats | float = 0.0


def motions(
    loans: pl.DataFrame, names: Collection[str], market: Market | None, months: int
) -> dict[str, Motion]:
    """For those of the named inputs that move. With no market, its conditions stay as `loans` have them."""
    if not names:
        return {}
    found = _with_time(loans, months) | _with_balance(loans, months)
    if market:
        found |= _with_rates(loans, market, months) | _with_prices(loans, market, months)
    return {name: motion for name, motion in found.items() if name in names}


def _values(loans: pl.DataFrame, value: pl.Expr) -> Floats:
    return numbers(loans.select(value=value), "value")


def _per(divisor: pl.Expr) -> pl.Expr:
    return pl.when(divisor > 0).then(1 / divisor)


def _ahead(loans: pl.DataFrame, market: Market, months: int) -> pl.DataFrame:
    """The inputs of a few loans in each month, month by month."""
    dates = pl.DataFrame({"month": [shift_month(loans["month"][0], ahead) for ahead in range(months)]})
    return derive(dates.join(loans.drop("month"), how="cross", maintain_order="left_right"), market)


def _with_time(loans: pl.DataFrame, months: int) -> dict[str, Motion]:
    clock, calendar = np.arange(months, dtype=float)[:, None], _ahead(loans[:1], _NO_MARKET, months)
    years = calendar["month"].dt.year().to_numpy()[:, None].astype(float)
    slopes: dict[str, Floats | float] = {
        **dict.fromkeys(_CLOCKS, 1.0),
        "months_to_maturity": -1.0,
        "term_elapsed": _values(loans, _per(c("age") + c("months_to_maturity"))),
    }
    return {
        **{name: Motion(clock, base=numbers(loans, name), slope=slope) for name, slope in slopes.items()},
        "borrower_age": Motion(years - years[0], base=numbers(loans, "borrower_age"), slope=1.0),
        **{
            name: Motion(numbers(calendar, name)[:, None], slope=1.0)
            for name in ("month_sin", "month_cos", CALENDAR_MONTH, "after_crisis")
        },
    }


def _with_balance(loans: pl.DataFrame, months: int) -> dict[str, Motion]:
    # An instalment that is not level falls with the interest in it.
    interest_rate = pl.when("level_payment").then(0.0).otherwise("monthly_rate")
    slopes = {
        "balance": pl.repeat(1.0, pl.len()),
        "balance_repaid": -_per(c("original_balance")),
        "headroom": -_per(c("max_balance")),
        "instalment_to_income": 12 * interest_rate * _per(c("income")),
        "valuation_ltv": _per(c("valuation")),
        "indexed_ltv": c("indexed_ltv") / c("balance"),
    }
    return {
        name: Motion(
            np.ones((months, 1)),
            base=_values(loans, c(name) - slope * c("balance")),
            per_balance=_values(loans, slope),
        )
        for name, slope in slopes.items()
    }


def _with_rates(loans: pl.DataFrame, market: Market, months: int) -> dict[str, Motion]:
    """One loan with a rate of 0 stands for all of its region and, while it matters, its age."""
    age = c("age").fill_null(_YOUNG_MONTHS).clip(upper_bound=_YOUNG_MONTHS)
    region = c("region").rank("dense").fill_null(0).cast(pl.Int64)
    ages, places = loans.select(age=age.cast(pl.Int64), region=region).to_numpy().T
    _, members, path = np.unique(ages * (places.max() + 1) + places, return_index=True, return_inverse=True)
    _, regions, region_of = np.unique(places[members], return_index=True, return_inverse=True)
    young_for = int(min(months, _YOUNG_MONTHS + 1 - ages.min()))
    standing = loans[members].with_columns(rate=pl.lit(0.0))
    first, later = _ahead(standing, market, young_for), _ahead(standing[regions], market, months)
    found = {}
    for name in ("unemployment", "incentive", "mean_incentive"):
        paths = numbers(later, name).reshape(months, -1)[:, region_of]
        paths[:young_for] = numbers(first, name).reshape(young_for, -1)
        found[name] = Motion(
            paths, path, base=0.0 if name == "unemployment" else numbers(loans, "rate"), slope=1.0
        )
    return found


def _with_prices(loans: pl.DataFrame, market: Market, months: int) -> dict[str, Motion]:
    paths, path, then = _prices(loans, market, months, "origination_month")
    change = Motion(paths, path, base=-1.0, slope=1 / then)
    paths, path, then = _prices(loans, market, months, "valuation_month")
    ltv = Motion(1 / paths, path, per_balance=then * _values(loans, _per(c("valuation"))))
    return {"house_price_change": change, "indexed_ltv": ltv}


def _prices(loans: pl.DataFrame, market: Market, months: int, since: str) -> tuple[Floats, Integers, Floats]:
    """The indexes' paths, the best one that was known for each loan in the month `since`, and its level then."""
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
