"""Decide how each product is projected, once for the whole book, so that each shard of loans can go by itself."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows import habits
from rollrate.cashflows.choice import Evidence, choose_transitions
from rollrate.cashflows.conditions import past_conditions
from rollrate.cashflows.contracts import UsualTerms, has_balloon, with_contract
from rollrate.cashflows.habits import Parameter
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.recoveries import loss_includes_interest
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import TransitionModel
from rollrate.macro.indexes import index_levels
from rollrate.macro.market import Market
from rollrate.macro.scenario import Scenario
from rollrate.models.chains.borrowing import product_counts, transitions_by_product
from rollrate.models.learning.by_product import part_of
from rollrate.models.learning.model import Saved
from rollrate.models.reference.levels import Levels
from rollrate.panel.panel import EVERYTHING, Panel, Shard
from rollrate.panel.schedule import credit_limit
from rollrate.settings import Settings

c = pl.col
PART_PREPAYMENTS, PAYMENT_RATE, CONVERSION, BALLOONS = (
    "part prepayments",
    "payment rate",
    "conversion factor",
    "balloons",
)


@dataclass(frozen=True)
class ProductPlan:
    usual: UsualTerms
    transitions: TransitionModel
    severity: Severity
    habits: dict[str, Parameter]
    """Those that its loans need."""
    cancellable: bool
    """Whether the lender can cancel its undrawn limits at will."""
    levels: Levels
    secured_on_home: bool

    def value(self, name: str) -> float:
        return self.habits[name].value if name in self.habits else 0.0


@dataclass(frozen=True)
class Plan:
    portfolio: Portfolio
    products: dict[str, ProductPlan]
    scenarios: dict[str, Scenario]
    settings: Settings


def plan_projection(
    panel: Panel,
    market: Market,
    scenarios: dict[str, Scenario],
    moves: pl.DataFrame,
    champion: Saved | None,
    severity: Severity,
    settings: Settings,
) -> Plan:
    """Decide how the live loans are projected. `moves` is the table `transitions_by_product`."""
    panel.facts.require(*EVERYTHING)
    portfolio, products = Portfolio(panel.facts.cut_off, market), {}
    # A book that was stored before it had products lacks the table.
    moves = moves if len(moves) else transitions_by_product(panel, portfolio.month)
    conditions = past_conditions(panel, market)
    for product, evidence, usual, found in survey(panel, portfolio, moves, conditions, settings):
        own = champion and champion.model_copy(update={"model": part_of(champion.model, product)})
        lost, line = severity.of(product), habits.line_of(panel, product)
        usual = usual._replace(recovery_timing=lost.timing)
        products[product] = ProductPlan(
            usual,
            choose_transitions(own, evidence),
            lost,
            found,
            line.cancellable,
            evidence.levels,
            evidence.lending.secured_on_home,
        )
    usual_course = scenarios["baseline"]
    scenarios = {
        name: each if each is usual_course else replace(each, baseline=usual_course)
        for name, each in scenarios.items()
    }
    return Plan(portfolio, products, scenarios, settings)


def survey(
    panel: Panel, portfolio: Portfolio, moves: pl.DataFrame, conditions: pl.DataFrame, settings: Settings
) -> Iterator[tuple[str, Evidence, UsualTerms, dict[str, Parameter]]]:
    """Each product in the portfolio, with what was known of it in the portfolio's month."""
    month, levels = portfolio.month, index_levels(portfolio.market, portfolio.month)
    for product, lines in portfolio.census(panel)["product", "lines"].rows():
        sample, lending, found = portfolio.sample(panel, product), panel.class_of(product), {}
        usual = UsualTerms.of(sample, lending)._replace(index_levels=levels)
        usual = usual._replace(loss_includes_interest=loss_includes_interest(lending, settings))
        if lines:
            found[PAYMENT_RATE] = habits.payment_rate(panel, product, settings)
            usual = usual._replace(payment_rate=found[PAYMENT_RATE].value)
            if sample.select((credit_limit() > 0).any()).item():
                found[CONVERSION] = habits.conversion_factor(panel, product, settings)
        # Speeds that the user assumes already hold all prepayments and defaults.
        if not settings.assumptions.speeds or portfolio.past:
            if early := habits.partial_prepayment_rate(panel, product, month):
                source = f"{early:.3%} of a current loan's balance a month"
                found[PART_PREPAYMENTS] = Parameter(early, Basis("observed", source))
            if any(_holds_balloons(shard, portfolio, product) for shard in panel.shards):
                found[BALLOONS] = habits.balloon_failure(panel, product, month, settings)
                usual = usual._replace(balloon_failure=found[BALLOONS].value)
        name = product if len(panel.classes) > 1 else "book"
        counts, sample = product_counts(moves, product), with_contract(sample, usual)
        before = conditions.filter(c("product") == product, c("month") < month)
        yield (
            product,
            Evidence(counts, before, sample, portfolio.market, panel.facts, settings, lending, name),
            usual,
            found,
        )


def _holds_balloons(shard: Shard, portfolio: Portfolio, product: str) -> bool:
    balloons = shard.loans.filter(has_balloon())
    held = portfolio.listed(shard).filter(product=product).join(balloons, on="loan_id", how="semi")
    return bool(held.select(pl.len()).collect().item())
