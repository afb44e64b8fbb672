"""Forecast from a past month with what was known then, and set the result against what happened."""

from collections.abc import Mapping
from datetime import date
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import ASSUMED, assumed_names, merged
from rollrate.cashflows.choice import (
    with_matrix_where_unsound,
    with_unseen_losses,
)
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.engine import FLOWS, Projection, project
from rollrate.cashflows.plan import PART_PREPAYMENTS, survey
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.tables import DEFAULTED, END_BALANCE, MONTH, PREPAID
from rollrate.cashflows.transition_models import TransitionModel, from_counts
from rollrate.errors import TooLittleData, require
from rollrate.features.catalogue import moved_by
from rollrate.macro.indexes import index_moves
from rollrate.macro.market import Market
from rollrate.macro.scenario import BASELINE, apply_scenario, place_of
from rollrate.macro.series import MEASURES
from rollrate.models.chains.borrowing import transitions_by_product
from rollrate.models.chains.homogeneity import observed_states
from rollrate.models.learning.by_product import part_of
from rollrate.models.learning.model import Model, Saved
from rollrate.models.learning.rates import Rates
from rollrate.models.transition.task import TransitionTask
from rollrate.months import shift_month
from rollrate.notes import note
from rollrate.panel.panel import Facts, Panel, Shard
from rollrate.panel.states import EXITS
from rollrate.settings import Settings
from rollrate.settings.risk import BacktestSettings
from rollrate.spread import Spread, in_turn
from rollrate.tables import Column, Frames, Table

c = pl.col
_MOST_UNSEEN = 0.02
_WIDE_MISS = 0.25
_SERIES = Column(
    "series",
    "text",
    "What happened; the forecast on the built-in baseline of the time; the same model on the macro path that "
    "followed, if that differs; or the plain matrix, if the forecast is another model's.",
    ("actual", "forecast", "hindsight", "matrix"),
)

BACKTEST = Table(
    "backtest",
    "Cash flows of the term loans open in a past month: as forecast then, and as they turned out.",
    (_SERIES, MONTH),
    (PREPAID, DEFAULTED, END_BALANCE, ASSUMED),
)
BACKTEST_SUMMARY = Table(
    "backtest_summary",
    "The back-test's totals.",
    (_SERIES,),
    (
        Column("start", "month", "The last month that the fit saw."),
        Column("months", "count", "Months forecast."),
        Column("loans", "count", "Loans followed. In a rebuilt book, only those that were current."),
        Column("balance", "money", "Their balance at the start."),
        Column("model", "text", "The model behind the series."),
        *(PREPAID, DEFAULTED, END_BALANCE),
        Column(
            "defaulted_low", "money", "The 5th percentile of the balance liquidated, over simulated paths."
        ),
        Column("defaulted_high", "money", "The 95th."),
        Column("prepaid_error", "fraction", "Prepaid over actual, less 1."),
        Column("defaulted_error", "fraction", "Liquidated over actual, less 1."),
        ASSUMED,
    ),
)


class EarlierFits(NamedTuple):
    """Monthly models that have seen nothing after a month. They spare the back-test a fit of its own."""

    month: date
    models: Mapping[str, Model]


class _Product(NamedTuple):
    usual: UsualTerms
    partial: float
    transitions: dict[str, TransitionModel]
    """By series."""


class _Plan(NamedTuple):
    portfolio: Portfolio
    products: dict[str, _Product]
    markets: dict[str, Market]
    """By series."""
    months: int
    settings: Settings


def build_backtest(
    task: TransitionTask,
    market: Market,
    champion: Saved | None,
    earlier: EarlierFits | None,
    spread: Spread = in_turn,
) -> Frames:
    """Back-test the champion's kind of model on the task's book. `market` is what came to pass."""
    panel, settings = task.panel, task.settings
    start, months = _window(panel.facts, settings.backtest, earlier)
    then = apply_scenario(market, BASELINE, start, settings.projection)
    portfolio = Portfolio(start, then, past=True, states=observed_states(panel.facts))
    loans, moves = portfolio.listed(panel), transitions_by_product(panel, start)
    require(int(moves["n"].sum()), 1, f"moves between reports were seen by {start:%Y-%m}")
    refitted, products, markets = _refit(task, champion, start, earlier), {}, {"forecast": then}
    if refitted and set(refitted[0].inputs) & set(moved_by(*MEASURES)):
        markets["hindsight"] = market
    if refitted:
        markets["matrix"] = then
    for product, evidence, usual, found in survey(panel, portfolio, moves, settings):
        matrix = model = with_unseen_losses(
            from_counts(evidence.counts, panel.facts.step, evidence.name), evidence
        )
        if refitted and not isinstance(own := part_of(refitted[0], product), Rates):
            model = with_unseen_losses(with_matrix_where_unsound(own, refitted[1], evidence), evidence)
        early = found[PART_PREPAYMENTS].value if PART_PREPAYMENTS in found else 0.0
        products[product] = _Product(usual, early, {"forecast": model, "hindsight": model, "matrix": matrix})

    actual = _actual(panel, loans, start, months)
    series = [actual.with_columns(series=pl.lit("actual"), defaulted_low=None, defaulted_high=None)]
    plan = _Plan(portfolio, products, markets, months, settings)
    parts = [
        part
        for shard in spread([partial(_forecasts, shard, plan) for shard in panel.shards])
        for part in shard
    ]
    results = {name: reduce(add, (part[name] for part in parts)) for name in markets}
    for name, result in results.items():
        if name == "hindsight" and np.allclose(result.expected, results["forecast"].expected, rtol=1e-6):
            continue
        flows, bases = result.flows, merged({p: own.transitions[name].bases for p, own in products.items()})
        if result.simulated.shape[1] > 1:
            low, high = np.quantile(
                result.simulated[:, :, FLOWS.index("defaulted")].sum(axis=0), [0.05, 0.95]
            )
            flows = flows.with_columns(defaulted_low=low, defaulted_high=high)
        source = pl.lit(bases["speeds"].source)
        series.append(flows.with_columns(assumed_names(bases), series=pl.lit(name), model=source))
    rows = pl.concat(series, how="diagonal_relaxed")
    totals = rows.group_by("series", maintain_order=True).agg(
        c("prepaid", "defaulted").sum(),
        c("end_balance", "defaulted_low", "defaulted_high", "model", "assumed").last(),
    )
    _check_miss(*totals.head(2).to_dicts())
    errors = {
        f"{name}_error": pl.when(c("series") != "actual", c(name).first() > 0).then(
            c(name) / c(name).first() - 1
        )
        for name in ("prepaid", "defaulted")
    }
    facts: dict[str, Any] = {
        "start": start,
        "months": months,
        "loans": len(loans),
        "balance": loans["balance"].sum(),
    }
    return {BACKTEST.name: rows, BACKTEST_SUMMARY.name: totals.with_columns(**errors, **facts)}


def _check_miss(actual: dict[str, Any], forecast: dict[str, Any]) -> None:
    """Warn of liquidations that are wide of the forecast, unless chance could explain them."""
    seen, expected, low, high = (
        actual["defaulted"],
        *(forecast[f"defaulted{end}"] for end in ("", "_low", "_high")),
    )
    by_chance = low is not None and low <= seen <= high
    if abs(expected - seen) > _WIDE_MISS * seen and not by_chance:
        note(
            "warning",
            f"The back-test missed: it put liquidations at {expected:,.0f}, and they came to {seen:,.0f}. "
            "Today's projection may be as far out.",
        )


def _forecasts(shard: Shard, plan: _Plan) -> list[dict[str, Projection]]:
    """Each series, for each product that the shard has loans of."""
    portfolio, settings, found = plan.portfolio, plan.settings, []
    moves = index_moves(portfolio.market, BASELINE, portfolio.month, settings.projection)
    for (product,), loans in portfolio.described(shard).partition_by("product", as_dict=True).items():
        own = plan.products[product]
        run = partial(
            project,
            with_contract(loans, own.usual),
            partial=own.partial,
            moves=moves,
            horizon=plan.months,
            paths=settings.projection.paths,
            seed=settings.seed,
        )
        found.append({name: run(own.transitions[name], market) for name, market in plan.markets.items()})
    return found


def _window(facts: Facts, settings: BacktestSettings, earlier: EarlierFits | None) -> tuple[date, int]:
    """The start and the length. With no setting and no earlier fit, it covers at most half of the history."""
    history = place_of(facts.cut_off) - place_of(facts.first_month)
    require(history, 2 * facts.step, "months of history")
    back = max(min(settings.months, history // 2) // facts.step, 1) * facts.step
    start = settings.month or (earlier.month if earlier else shift_month(facts.cut_off, -back))
    months = min(settings.months, place_of(facts.cut_off) - place_of(start)) // facts.step * facts.step
    if months < 1:
        raise TooLittleData(
            f"no report follows {start:%Y-%m}; set backtest.month to a month before the cut-off"
        )
    return start, months


def _refit(
    task: TransitionTask, champion: Saved | None, start: date, earlier: EarlierFits | None
) -> tuple[Model, str] | None:
    """The champion's kind of model, and its name. Features hold no later macro value, so the fit sees none."""
    if champion is None or champion.name == "matrix":
        return None
    model = earlier.models.get(champion.name) if earlier and earlier.month == start else None
    try:
        model = model or task.fitters[champion.name](task.split(until=start))
    except TooLittleData as reason:
        note(
            "warning", f"The back-test tests the matrix and not the champion: up to {start:%Y-%m}, {reason}."
        )
        return None
    return model, f"the monthly {champion.name}"


def _actual(panel: Panel, loans: pl.DataFrame, start: date, months: int) -> pl.DataFrame:
    end, ids = shift_month(start, months), loans.lazy().select("loan_id")
    known = panel.loans.select("loan_id", "exit_balance", "last_month", "balance", "state")
    records = known.join(ids, on="loan_id", how="semi").collect()
    exits = records.lazy().select("loan_id", "exit_balance")
    shards = (
        shard.rows.filter(c("month") > start, c("month") <= end).join(exits, on="loan_id")
        for shard in panel.shards
    )
    # A payoff after a gap, as in a quarterly book, has no opening balance to split.
    amounts = {
        "prepaid": pl.coalesce("prepaid", pl.when(c("state") == "prepaid").then("exit_balance")),
        "defaulted": pl.when(c("state") == "liquidated").then("exit_balance"),
        "end_balance": c("balance"),
    }
    cents = [(amount * 100).round().cast(pl.Int64).sum().alias(name) for name, amount in amounts.items()]
    gone = (c("state") == "removed") | (~c("state").is_in(EXITS).fill_null(False) & (c("last_month") < end))
    unseen = (
        records.filter(gone, c("last_month") <= end)
        .select(pl.coalesce("exit_balance", "balance").sum())
        .item()
    )
    if (share := unseen / loans["balance"].sum()) > _MOST_UNSEEN:
        note(
            "warning",
            f"{share:.0%} of the back-test's balance was removed or stopped reporting, so its actual "
            "prepayments and liquidations are too low.",
        )
    sums = pl.concat(rows.group_by("month").agg(cents).collect() for rows in shards)
    actual = sums.group_by("month").agg(pl.all().sum() / 100).sort("month")
    require(len(actual), 1, f"reports of the loans follow {start:%Y-%m}")
    return actual
