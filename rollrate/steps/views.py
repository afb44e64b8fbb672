"""Objects that several steps take, put together from tables. A step asks for one by the function's name."""

from collections.abc import Callable
from typing import Any

import polars as pl

from rollrate.allowance.premises import Economy, Premises
from rollrate.cashflows.severity_model import Severity
from rollrate.features.build import FEATURES
from rollrate.macro.market import Market
from rollrate.macro.scenario import Scenario
from rollrate.macro.scenario_tables import scenarios_of
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.models.learning.model import Saved
from rollrate.models.learning.task import Task
from rollrate.models.learning.tracking import Registry, Tracker
from rollrate.models.learning.training import Trained, Training, fingerprint, run_task
from rollrate.models.prepayment.task import PrepaymentTask
from rollrate.models.transition.task import TransitionTask
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.panel.panel import EVERYTHING, Facts, Panel, Shard
from rollrate.panel.tables import LOAN_TERMS, LOANS, PANEL
from rollrate.products import lending_class
from rollrate.settings import Settings
from rollrate.steps.step import Folders
from rollrate.tables import Shards

Train = Callable[[Task, Training | None], Trained]
"""Runs a task, given the last run's training."""


def facts(book_facts: pl.DataFrame) -> Facts:
    return Facts(**book_facts.row(0, named=True))


def panel(panel: Shards, loans: Shards, loan_terms: Shards, products: pl.DataFrame, facts: Facts) -> Panel:
    classes = {product: lending_class(name) for product, name in products["product", "asset_class"].rows()}
    # A book that was stored before it had products has neither column.
    stand_ins = pl.col("product").fill_null(WHOLE_BOOK), pl.col("revolving").fill_null(False)
    tables = (
        map(PANEL.with_every_column, panel),
        (LOANS.with_every_column(part).with_columns(stand_ins) for part in loans),
        map(LOAN_TERMS.with_every_column, loan_terms),
    )
    return Panel(facts, [Shard(*parts) for parts in zip(*tables, strict=True)], classes)


def market(macro: pl.DataFrame, panel: Panel) -> Market:
    return Market.of(macro, panel)


def named_scenarios(scenarios: pl.DataFrame, scenario_changes: pl.DataFrame) -> dict[str, Scenario]:
    return scenarios_of(scenarios, scenario_changes)


def premises(
    market: Market,
    named_scenarios: dict[str, Scenario],
    scenarios: pl.DataFrame,
    transitions_by_product: pl.DataFrame,
    monthly_champion: Saved | None,
    severity_model: Severity,
    settings: Settings,
) -> Premises:
    economy = Economy(market, named_scenarios, scenarios)
    return Premises(economy, transitions_by_product, monthly_champion, severity_model, settings)


def transition_task(panel: Panel, features: Shards, settings: Settings) -> TransitionTask:
    panel.facts.require("balances", "exits", "schedule")
    return TransitionTask(panel, list(map(FEATURES.with_every_column, features)), settings)


def twelve_month_task(panel: Panel, features: Shards, labels: Shards, settings: Settings) -> TwelveMonthTask:
    panel.facts.require("balances", "exits", "schedule")
    return TwelveMonthTask(panel, list(map(FEATURES.with_every_column, features)), labels, settings)


def prepayment_task(
    pool_months: pl.LazyFrame, pool_loans: pl.DataFrame, features: Shards, facts: Facts, settings: Settings
) -> PrepaymentTask:
    facts.require(*EVERYTHING)
    return PrepaymentTask(pool_months, pool_loans, features, facts, settings)


def train(
    macro: pl.DataFrame,
    settings: Settings,
    folders: Folders,
    registry: Callable[[str], Registry],
    track: Tracker,
    retrain: bool,
) -> Train:
    key = fingerprint(settings, macro, folders.origin)
    return lambda task, last: run_task(task, registry(task.name), track, key, None if retrain else last)


VIEWS: dict[str, Callable[..., Any]] = {
    view.__name__: view
    for view in (
        facts,
        panel,
        market,
        named_scenarios,
        premises,
        transition_task,
        twelve_month_task,
        prepayment_task,
        train,
    )
}
