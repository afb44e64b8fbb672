"""A book's scenarios, and their tables."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from rollrate.errors import InputError
from rollrate.macro.federal_reserve import read_scenarios
from rollrate.macro.market import OWN, Market
from rollrate.macro.scenario import (
    ADVERSE,
    BASELINE,
    MEASURE_NAMES,
    PRICES,
    Scenario,
    apply_scenario,
    place_of,
    shocked,
)
from rollrate.macro.series import INDEXES, MEASURES
from rollrate.months import shift_month
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.schedule import may_float
from rollrate.regions import places
from rollrate.settings import Settings
from rollrate.settings.base import suggest
from rollrate.settings.risk import ProjectionSettings, Shock
from rollrate.tables import Column, Frames, Table

c = pl.col
DEFAULT_WEIGHTS = {"baseline": 0.7, "adverse": 0.3}
_SHOWN_MONTHS = range(-36, 121)
_STALE_MONTHS = 3

SCENARIO = Column("scenario", "text", "The scenario's name.")
_MEASURE = Column("measure", "text", "What is measured.", MEASURES)
_MONTH = Column("month", "month", "The month at whose end the value applies.")

SCENARIOS = Table(
    "scenarios",
    "The macro scenarios that the book is projected under.",
    (SCENARIO,),
    (
        Column("weight", "fraction", "Its weight in the allowance."),
        Column(
            "unemployment", "fraction", "The furthest that it moves the unemployment rate from the cut-off."
        ),
        Column("mortgage_rate", "fraction", "The same for the market rate."),
        Column(PRICES, "fraction", "The same for house prices, as a share. NULL if they follow their trend."),
        Column("source", "text", "Where it comes from."),
        Column("hashes", "text", "The files that it was read from, each with its SHA-256."),
    ),
)
SCENARIO_CHANGES = Table(
    "scenario_changes",
    "Each scenario as it is defined, from the cut-off until it ends. Indexes are listed if some loans float.",
    (SCENARIO, replace(_MEASURE, values=MEASURES + INDEXES), _MONTH),
    (
        Column(
            "change", "fraction", "Since the cut-off: a difference for rates, and a share for house prices."
        ),
    ),
)
SCENARIO_PATHS = Table(
    "scenario_paths",
    "The book's macro series under each scenario, from three years before the cut-off to ten years after.",
    (
        SCENARIO,
        _MEASURE,
        Column("region", "text", "The series' region, or `book` for its own new loans."),
        _MONTH,
    ),
    (Column("value", "number", "A rate as a fraction, or an index on its publisher's base."),),
)


def build_scenarios(panel: Panel, market: Market, folder: Path | None, settings: Settings) -> Frames:
    cut_off, used = panel.facts.cut_off, _series_used(panel, market)
    past = (market.series[key][: place_of(cut_off) + 1] for key in used if key[0] == "mortgage_rate")
    rate = min(
        (float(known[-1]) for values in past if len(known := values[np.isfinite(values)])), default=None
    )
    scenarios = _gather(read_scenarios(folder, cut_off, rate), settings.shocks, panel.facts.currency)
    for name, scenario in scenarios.items():
        if rate is not None and rate + np.min(scenario.changes["mortgage_rate"], initial=0) <= 0 < rate:
            note(
                "warning",
                f"The scenario {name} takes the market rate from {rate:.2%} to zero, where it is held.",
            )
    weights = settings.ecl.weights or DEFAULT_WEIGHTS
    for name in weights.keys() - scenarios.keys():
        raise InputError(f"book.toml: ecl.weights: there is no scenario {name}. {suggest(name, scenarios)}")
    check_shocks(settings.shocks, scenarios["baseline"])
    summary = [
        {
            "scenario": name,
            "weight": weights.get(name, 0.0) / sum(weights.values()),
            "source": scenario.source,
            "hashes": scenario.hashes,
        }
        | {measure: max(scenario.changes[measure], key=abs, default=None) for measure in MEASURES}
        for name, scenario in scenarios.items()
    ]
    floating = panel.loans.select(may_float().any()).collect().item()
    changes = [
        (name, measure, shift_month(cut_off, ahead), change)
        for name, scenario in scenarios.items()
        for measure, path in scenario.changes.items()
        if measure in MEASURES or floating
        for ahead, change in enumerate(path.tolist(), 1)
    ]
    return {
        SCENARIOS.name: pl.DataFrame(summary, schema=SCENARIOS.schema),
        SCENARIO_CHANGES.name: pl.DataFrame(changes, schema=SCENARIO_CHANGES.schema, orient="row"),
        SCENARIO_PATHS.name: _paths(panel, market, scenarios, settings.projection),
    }


def scenarios_of(scenarios: pl.DataFrame, scenario_changes: pl.DataFrame) -> dict[str, Scenario]:
    """The scenarios in these tables, the baseline first."""
    changes = scenario_changes.sort("month")
    return {
        name: Scenario(
            source,
            {
                measure: path
                for measure in MEASURES + INDEXES
                if len(path := changes.filter(scenario=name, measure=measure)["change"].to_numpy())
                or measure in MEASURES
            },
        )
        for name, source in scenarios.select("scenario", "source").iter_rows()
    }


def _gather(
    published: dict[str, Scenario], shocks: Mapping[str, Shock], currency: str | None
) -> dict[str, Scenario]:
    """A shock in book.toml replaces a file of its name, and a file replaces a built-in scenario."""
    if published and currency not in ("USD", None):
        note(
            "warning",
            f"The Federal Reserve's scenarios describe the US, but the book is in {currency}.",
        )
    baseline = published.get("baseline", BASELINE)
    if "baseline" in shocks:
        baseline = shocked(baseline, shocks["baseline"], "book.toml")
    found = {"baseline": baseline, "adverse": shocked(baseline, ADVERSE, "Built in")} | published
    return (
        found
        | {name: shocked(baseline, shock, "book.toml") for name, shock in shocks.items()}
        | {"baseline": baseline}
    )


def check_shocks(shocks: Mapping[str, Shock], baseline: Scenario) -> None:
    """Warn of a shock that falls short of the baseline, as it may since both are measured from the cut-off."""
    for name, shock in shocks.items():
        for measure, spoken in MEASURE_NAMES.items():
            size, usual = getattr(shock, measure), max(baseline.changes[measure], key=abs, default=0)
            if size and usual / size > 1 + 1e-9:
                note(
                    "warning",
                    f"The scenario {name} moves {spoken} less far than the baseline does, {size:+.1%} against "
                    f"{usual:+.1%}, because a shock is measured from the cut-off.",
                )


def _series_used(panel: Panel, market: Market) -> list[tuple[str, str]]:
    regions = panel.loans.select(c("region").unique()).collect().to_series()
    wanted = {place for region in regions for place in places(region, market.currency)}
    own_rate = any(map(market.uses_own_rate, regions))
    return sorted(key for key in market.series if key[1] in wanted or (key[1] == OWN and own_rate))


def _paths(
    panel: Panel, market: Market, scenarios: dict[str, Scenario], settings: ProjectionSettings
) -> pl.DataFrame:
    cut_off = panel.facts.cut_off
    used, now = _series_used(panel, market), place_of(cut_off)
    for measure, name in MEASURE_NAMES.items():
        past = [market.series[key][: now + 1] for key in used if key[0] == measure]
        ends = [int(np.flatnonzero(np.isfinite(values))[-1]) for values in past if np.isfinite(values).any()]
        if ends and now - min(ends) > _STALE_MONTHS:
            note(
                "warning",
                f"A series for {name} ends in {shift_month(cut_off, min(ends) - now):%Y-%m}, so scenarios start "
                "from its value then. Download it again.",
            )
    months = pl.Series([shift_month(cut_off, ahead) for ahead in _SHOWN_MONTHS])
    frames = [SCENARIO_PATHS.empty()]
    for name, scenario in scenarios.items():
        series = apply_scenario(market, scenario, cut_off, settings).series
        for measure, place in used:
            values = series[measure, place][now + _SHOWN_MONTHS.start : now + _SHOWN_MONTHS.stop]
            key = {"scenario": name, "measure": measure, "region": place}
            frames.append(pl.DataFrame(key | {"month": months, "value": values}))
    return pl.concat(frames).drop_nans("value")
