"""What a valuation rests on besides the loans, so that they can be valued again with any of it changed."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from rollrate.allowance.closes import CHAMPION_FILE, SEVERITY_FILE, Close
from rollrate.allowance.ecl import weighted
from rollrate.basis import Basis
from rollrate.cashflows.build import loan_rows, project_loans
from rollrate.cashflows.habits import Parameter
from rollrate.cashflows.plan import (
    BALLOONS,
    PART_PREPAYMENTS,
    PAYMENT_RATE,
    Plan,
    ProductPlan,
    plan_projection,
)
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.tables import PRODUCT_ASSUMPTIONS
from rollrate.features.catalogue import revisions
from rollrate.macro.market import Market
from rollrate.macro.scenario import Scenario, apply_scenario, place_of, run_on
from rollrate.macro.scenario_tables import SCENARIO_CHANGES, SCENARIOS, scenarios_of
from rollrate.macro.series import MACRO
from rollrate.models.chains.borrowing import TRANSITIONS_BY_PRODUCT
from rollrate.models.learning.model import Saved
from rollrate.notes import collect_notes
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.tables import EXTRA

c = pl.col


@dataclass(frozen=True)
class Economy:
    market: Market
    scenarios: dict[str, Scenario]
    weights: pl.DataFrame
    """The table `scenarios`."""


@dataclass(frozen=True)
class Premises:
    economy: Economy
    moves: pl.DataFrame
    """The table `transitions_by_product`."""
    champion: Saved | None
    severity: Severity
    settings: Settings
    habits: pl.DataFrame | None = None
    """A table `product_assumptions`, whose values stand in for those that the panel shows."""

    def valuer(self, panel: Panel) -> "Valuer":
        """Its notes are dropped: they are the projection's own, or are about premises that no longer hold."""
        economy = self.economy
        settings = self.settings.model_copy(
            update={"projection": self.settings.projection.model_copy(update={"paths": 0})}
        )
        with collect_notes():
            plan = plan_projection(
                panel, economy.market, economy.scenarios, self.moves, self.champion, self.severity, settings
            )
        if self.habits is not None:
            products = {
                name: _with(own, self.habits.filter(product=name)) for name, own in plan.products.items()
            }
            plan = replace(plan, products=products)
        return Valuer(plan, economy.weights)


@dataclass(frozen=True)
class Valuer:
    plan: Plan
    weights: pl.DataFrame

    def at(self, month: date) -> "Valuer":
        return replace(self, plan=replace(self.plan, portfolio=replace(self.plan.portfolio, month=month)))

    def value(self, loans: pl.DataFrame) -> pl.DataFrame:
        """The weighted PDs and ECLs of loans that the plan's portfolio has described."""
        known = loans.filter(c("balance") > 0, c("product").is_in(list(self.plan.products)))
        with collect_notes():
            parts = project_loans(known, self.plan).values()
        return weighted(loan_rows(parts), self.weights)


def premises_at(close: Close, panel: Panel, now: Premises) -> Premises:
    """A close's premises, with the economy run on to the cut-off along its baseline.

    Today's stand in for a champion that can no longer be given its inputs, and for products that are new since.
    """
    settings, weights = Settings(**close.settings), close.read(SCENARIOS)
    scenarios = scenarios_of(weights, close.read(SCENARIO_CHANGES))
    known = Market.of(close.read(MACRO), replace(panel, facts=replace(panel.facts, cut_off=close.period)))
    market = _expected(known, scenarios["baseline"], close.period, settings)
    data, moves = close.file(CHAMPION_FILE), close.read(TRANSITIONS_BY_PRODUCT)
    champion = Saved.model_validate_json(data) if data else None
    severity = Severity.model_validate_json(close.file(SEVERITY_FILE) or b"")
    added = now.moves.join(moves, on="product", how="anti", maintain_order="left")
    new = {name: now.severity.of(name) for name in added["product"].unique()}
    return Premises(
        Economy(market, scenarios, weights),
        pl.concat([moves, added], how="diagonal").select(now.moves.columns),
        now.champion if champion and not _serves(champion, now.settings) else champion,
        severity.model_copy(update={"products": new | severity.products}),
        settings,
        close.read(PRODUCT_ASSUMPTIONS),
    )


def _expected(market: Market, baseline: Scenario, month: date, settings: Settings) -> Market:
    now, own = place_of(month) + 1, settings.projection
    indexes = {
        name: np.append(
            past[:now], run_on(past[:now], len(past) - now, name, baseline.index_changes(name), own)
        )
        for name, past in market.indexes.items()
    }
    return replace(apply_scenario(market, baseline, month, own), indexes=indexes)


def _serves(champion: Saved, settings: Settings) -> bool:
    return all(
        champion.revisions.get(name) == revisions().get(name)
        and (not name.startswith(EXTRA) or name.removeprefix(EXTRA) in settings.inputs)
        for name in champion.model.inputs
    )


def _with(own: ProductPlan, assumptions: pl.DataFrame) -> ProductPlan:
    if assumptions.is_empty():
        return own
    rows = assumptions.drop_nulls("value").select("parameter", "value", "basis", "source").rows()
    habits = {name: habit for name, habit in own.habits.items() if name != PART_PREPAYMENTS}
    own = replace(
        own, habits=habits | {name: Parameter(value, Basis(*basis)) for name, value, *basis in rows}
    )
    rate = own.value(PAYMENT_RATE) or own.usual.payment_rate
    return replace(own, usual=own.usual._replace(payment_rate=rate, balloon_failure=own.value(BALLOONS)))
