"""A scenario as changes from the cut-off, and the market that follows from it."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from rollrate.macro.market import START, Floats, Market
from rollrate.macro.series import INDEXES, MEASURES
from rollrate.settings.risk import ProjectionSettings, Shock

PRICES = "house_prices"
MEASURE_NAMES = {"unemployment": "unemployment", PRICES: "house prices", "mortgage_rate": "the market rate"}
# A trend is not taken from a shorter run of house prices.
_LEAST_TREND_MONTHS = 36


@dataclass(frozen=True)
class Scenario:
    source: str
    changes: dict[str, Floats]
    """For each measure, its change since the cut-off in each month until the scenario ends.

    Rates change by differences, and house prices by a share of their level. A rate index that is left out moves as
    the market rate does.
    """
    hashes: str | None = None
    """The files that it was read from, each with its SHA-256."""
    baseline: "Scenario | None" = None
    """What it departs from. Assumed speeds and severities hold under that one."""

    def index_changes(self, index: str) -> Floats:
        return self.changes.get(index, self.changes["mortgage_rate"])

    def moves_indexes_unlike(self, other: "Scenario") -> bool:
        return not all(
            np.array_equal(self.index_changes(name), other.index_changes(name)) for name in INDEXES
        )

    def differs_in(self, other: "Scenario") -> list[str]:
        return [name for name in MEASURES if not np.array_equal(self.changes[name], other.changes[name])]

    def is_worse_than(self, other: "Scenario") -> bool:
        """Whether unemployment peaks higher or house prices fall further, with neither doing better."""
        gaps = [
            np.max(sign * self.changes[name], initial=0) - np.max(sign * other.changes[name], initial=0)
            for name, sign in (("unemployment", 1), (PRICES, -1))
        ]
        return bool(min(gaps) >= 0 < max(gaps))


BASELINE = Scenario(
    "Built in: rates hold for 36 months, and house prices follow their long-run trend",
    {"unemployment": np.zeros(36), "mortgage_rate": np.zeros(36), PRICES: np.zeros(0)},
)
ADVERSE = Shock(unemployment=0.04, house_prices=-0.25, months=24, hold=12)


def shocked(baseline: Scenario, shock: Shock, origin: str) -> Scenario:
    share = np.minimum(np.arange(1, shock.months + shock.hold + 1) / shock.months, 1)
    sizes = {name: size for name in MEASURE_NAMES if (size := getattr(shock, name)) is not None}
    parts = [
        f"{MEASURE_NAMES[name]} {100 * size:+g}{'%' if name == PRICES else ' points'}"
        for name, size in sizes.items()
    ]
    parts += [] if shock.index_rate is None else [f"rate indexes {100 * shock.index_rate:+g} points"]
    if (move := shock.mortgage_rate if shock.index_rate is None else shock.index_rate) is not None:
        sizes |= dict.fromkeys(INDEXES, move)
    source = f"{origin}: {', '.join(parts) or 'no change'} over {shock.months} months, held for {shock.hold}"
    return Scenario(source, baseline.changes | {name: size * share for name, size in sizes.items()})


def place_of(month: date) -> int:
    """Where a month lies in a market's series."""
    return month.year * 12 + month.month - 1 - START


def apply_scenario(market: Market, scenario: Scenario, cut_off: date, settings: ProjectionSettings) -> Market:
    """The market with everything after the cut-off replaced by the scenario."""
    now = place_of(cut_off) + 1
    series = {
        (measure, place): np.append(
            values[:now],
            run_on(values[:now], len(values) - now, measure, scenario.changes[measure], settings),
        )
        for (measure, place), values in market.series.items()
    }
    return replace(
        market,
        series=series,
        completed=market.completed and apply_scenario(market.completed, scenario, cut_off, settings),
        baseline=apply_scenario(market, scenario.baseline, cut_off, settings) if scenario.baseline else None,
    )


def run_on(past: Floats, months: int, measure: str, changes: Floats, settings: ProjectionSettings) -> Floats:
    """Runs on from the last known value: through the changes, and then back to the long run."""
    known = np.flatnonzero(np.isfinite(past))
    if not len(known):
        return np.full(months, np.nan)
    known = known[known >= known[-1] - settings.long_run_months]
    last, span = past[known[-1]], known[-1] - known[0]
    after = np.arange(1, months + 1)
    if measure == PRICES:
        path = last * (1 + np.append(0, changes))
        growth = (last / past[known[0]]) ** (1 / span) if span >= _LEAST_TREND_MONTHS else 1.0
        tail = path[-1] * growth**after
    else:
        path = np.maximum(last + np.append(0, changes), min(last, 0))
        tail = path[-1] + (past[known].mean() - path[-1]) * np.minimum(after / settings.reversion_months, 1)
    return np.append(path[1:], tail)[:months]
