"""The indexes that floating rates follow: today's level of each, and its path under a scenario."""

from datetime import date

import numpy as np
import polars as pl

from rollrate.macro.market import Floats, Market
from rollrate.macro.scenario import Scenario, place_of, run_on
from rollrate.macro.series import INDEXES
from rollrate.settings.risk import ProjectionSettings

# An older value is not today's level.
_RECENT_MONTHS = 3
_TREASURY = r"CMT|TREAS|T-?BILL|T-?NOTE|\bUST\b|\bTCM\b"
_YEARS = r"(^|\D)({}|{})\W*Y"


def index_named(label: pl.Expr) -> pl.Expr:
    """The measure that a tape's name for an index stands for, or NULL."""
    label = label.str.to_uppercase().str.replace_all("_", " ")
    treasury = label.str.contains(_TREASURY)
    found = (
        pl.when(label.str.contains("PRIME"))
        .then(pl.lit("prime"))
        .when(label.str.contains("SOFR"))
        .then(pl.lit("sofr"))
    )
    for years, word in ((1, "ONE"), (5, "FIVE"), (10, "TEN")):
        found = found.when(treasury & label.str.contains(_YEARS.format(years, word))).then(
            pl.lit(f"treasury_{years}y")
        )
    return found.when(treasury & label.str.contains(r"(^|\D)(3|THREE)\W*M")).then(pl.lit("treasury_3m"))


def index_levels(market: Market, month: date) -> dict[str, float]:
    """Each index that has a recent value, and that value."""
    now = place_of(month) + 1
    recent = {name: values[max(now - 1 - _RECENT_MONTHS, 0) : now] for name, values in market.indexes.items()}
    return {
        name: float(values[np.isfinite(values)][-1])
        for name, values in recent.items()
        if np.isfinite(values).any()
    }


def index_moves(market: Market, scenario: Scenario, month: date, settings: ProjectionSettings) -> Floats:
    """The change in each of `INDEXES` since `month`, in that month and in each until the scenario's effect has settled.

    After the scenario an index returns to its long-run mean, or to today's level if it has no series.
    """
    levels, paths = index_levels(market, month), []
    months = max(len(scenario.index_changes(name)) for name in INDEXES) + settings.reversion_months
    for name in INDEXES:
        # With no series, any level that a fall cannot take to zero gives the same changes.
        today = levels.get(name, 1.0)
        past = market.indexes[name][: place_of(month) + 1] if name in levels else np.array([today])
        paths.append(np.append(0, run_on(past, months, name, scenario.index_changes(name), settings) - today))
    return np.column_stack(paths)
