"""Severity, the projection, and its back-test."""

from collections.abc import Iterator

import polars as pl

from rollrate.cashflows.backtest import BACKTEST, BACKTEST_ORIGINS, BACKTEST_SUMMARY, History, build_backtest
from rollrate.cashflows.build import build_projection, roll_faults
from rollrate.cashflows.plan import plan_projection
from rollrate.cashflows.recoveries import RECOVERY_CURVES
from rollrate.cashflows.severity import SEVERITY, SEVERITY_BY_PRODUCT, SEVERITY_FIT, build_severity
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.tables import PROJECTION, PROJECTION_TABLES
from rollrate.macro.market import Market
from rollrate.macro.scenario import Scenario
from rollrate.models.learning.model import Saved
from rollrate.models.learning.tracking import Tracker
from rollrate.models.learning.training import Training
from rollrate.models.transition.task import TransitionTask
from rollrate.panel.panel import EVERYTHING, Panel
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.steps.step import Check, Made, as_json, step
from rollrate.tables import Frames, Shards

SEVERITY_MODEL = as_json("severity_model", "severity.json", Severity)
ROLLS_FORWARD = Check("rolls_forward", PROJECTION, "Balances roll forward to the cent.", roll_faults)


@step(
    "cash_flows",
    "fitting severity",
    [SEVERITY, SEVERITY_FIT, SEVERITY_BY_PRODUCT, RECOVERY_CURVES],
    keeps=[SEVERITY_MODEL],
    title="severity",
)
def severity(
    panel: Panel, features: Shards, charge_offs: pl.DataFrame, settings: Settings, track: Tracker
) -> list[Made]:
    panel.facts.require("balances", "exits", "projections")
    with track("severity") as log:
        model, frames = build_severity(panel, features, charge_offs, settings)
        log.summary(frames, frames[SEVERITY.name])
    return [frames, {SEVERITY_MODEL: model}]


@step(
    "cash_flows", "projecting the cash flows", PROJECTION_TABLES, checks=[ROLLS_FORWARD], title="projection"
)
def projection(
    panel: Panel,
    market: Market,
    named_scenarios: dict[str, Scenario],
    transitions_by_product: pl.DataFrame,
    monthly_champion: Saved | None,
    severity_model: Severity,
    settings: Settings,
    spread: Spread,
) -> Iterator[Frames]:
    plan = plan_projection(
        panel, market, named_scenarios, transitions_by_product, monthly_champion, severity_model, settings
    )
    return build_projection(panel, plan, spread)


@step(
    "cash_flows",
    "back-testing the projection",
    [BACKTEST, BACKTEST_SUMMARY, BACKTEST_ORIGINS],
    title="back-test",
)
def backtest(
    transition_task: TransitionTask,
    market: Market,
    charge_offs: pl.DataFrame,
    monthly_training: Training | None,
    track: Tracker,
    spread: Spread,
) -> Frames:
    transition_task.facts.require(*EVERYTHING)
    origins = monthly_training.origins if monthly_training else None
    with track("backtest") as log:
        frames = build_backtest(History(transition_task, market, charge_offs, origins), spread)
        log.summary(frames, frames[BACKTEST_SUMMARY.name].filter(series="forecast"))
    return frames
