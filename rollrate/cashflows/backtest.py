"""Forecast from past months with what was known then, and set the result against what happened."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import ASSUMED, assumed_names, merged
from rollrate.cashflows.choice import (
    transitions_of,
)
from rollrate.cashflows.conditions import past_conditions
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.engine import FLOWS, Course, Projection, project_each
from rollrate.cashflows.plan import PART_PREPAYMENTS, survey
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.severity import build_severity
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.tables import DEFAULTED, END_BALANCE, MONTH, PREPAID
from rollrate.cashflows.transition_models import TransitionModel
from rollrate.errors import TooLittleData, require
from rollrate.macro.indexes import index_moves
from rollrate.macro.market import Market
from rollrate.macro.scenario import BASELINE, apply_scenario, place_of
from rollrate.models.chains.borrowing import transitions_by_product
from rollrate.models.chains.homogeneity import observed_states
from rollrate.models.learning.by_product import part_of
from rollrate.models.learning.model import Model
from rollrate.models.learning.origins import Origin, fitted_at, with_choice
from rollrate.models.transition.logit import is_matrix
from rollrate.models.transition.task import TransitionTask
from rollrate.months import shift_month
from rollrate.notes import collect_notes, note
from rollrate.panel.panel import Facts, Panel, Shard
from rollrate.panel.states import EXITS
from rollrate.settings import Settings
from rollrate.settings.risk import BacktestSettings
from rollrate.spread import Spread, in_turn
from rollrate.tables import Column, Frames, Table

c = pl.col
_MOST_UNSEEN = 0.02
_WIDE_MISS = 0.25
# Where no model was fitted at earlier origins, they lie this far before the last.
_EARLIER_MONTHS, _LEAST_HISTORY = (24, 12), 6
_SERIES = Column(
    "series",
    "text",
    "What happened; the forecast on the built-in baseline of the time; the same model on the macro path that "
    "followed, if that differs; or the matrix, if the forecast is another model's.",
    ("actual", "forecast", "hindsight", "matrix"),
)

_LOSS = Column(
    "loss", "money", "Net loss on the balance liquidated. Actual losses are net of recoveries so far."
)
_START = Column("start", "month", "The last month that the fit saw.")
_AMOUNTS = ("prepaid", "defaulted", "loss")
_TOTALS = (
    Column("months", "count", "Months forecast."),
    Column("loans", "count", "Loans followed. In a rebuilt book, only those that were current."),
    Column("balance", "money", "Their balance at the start."),
    Column("model", "text", "The model behind the series."),
    *(PREPAID, DEFAULTED, END_BALANCE),
    Column("defaulted_low", "money", "The 5th percentile of the balance liquidated, over simulated paths."),
    Column("defaulted_high", "money", "The 95th."),
    Column("prepaid_error", "fraction", "Prepaid over actual, less 1."),
    Column("defaulted_error", "fraction", "Liquidated over actual, less 1."),
    *(ASSUMED, _LOSS),
    Column("loss_error", "fraction", "Net loss over actual, less 1."),
)

BACKTEST = Table(
    "backtest",
    "Cash flows of the term loans open in a past month: as forecast then, and as they turned out.",
    (_SERIES, MONTH),
    (PREPAID, DEFAULTED, END_BALANCE, ASSUMED, _LOSS),
)
BACKTEST_SUMMARY = Table("backtest_summary", "The back-test's totals.", (_SERIES,), (_START, *_TOTALS))
BACKTEST_ORIGINS = Table(
    "backtest_origins", "The same from that month and from earlier ones.", (_START, _SERIES), _TOTALS
)


class History(NamedTuple):
    """All that a back-test rests on. `market` is what came to pass."""

    task: TransitionTask
    market: Market
    charge_offs: pl.DataFrame
    origins: Sequence[Origin] | None
    """The monthly models' fits at earlier months, which spare it its own. None if the book has no monthly model."""


class _Product(NamedTuple):
    usual: UsualTerms
    partial: float
    severity: Severity
    transitions: dict[str, TransitionModel]
    """By series."""


class _Plan(NamedTuple):
    portfolio: Portfolio
    products: dict[str, _Product]
    markets: dict[str, Market]
    """By series."""
    months: int
    paths: int
    settings: Settings


def build_backtest(history: History, spread: Spread = in_turn) -> Frames:
    panel, settings = history.task.panel, history.task.settings
    fitted, conditions = (
        [origin.month for origin in history.origins or ()],
        past_conditions(panel, history.market),
    )
    start = _last_origin(panel.facts, settings.backtest, fitted)
    rows, totals = _from_origin(history, conditions, start, settings.projection.paths, spread)
    _check_miss(*totals.head(2).to_dicts())
    every = [totals]
    for month in fitted or [shift_month(start, -back) for back in _EARLIER_MONTHS]:
        if shift_month(panel.facts.first_month, _LEAST_HISTORY) <= month < start:
            # What qualifies one origin was said of the last.
            with suppress(TooLittleData), collect_notes():
                every.append(_from_origin(history, conditions, month, 0, spread)[1])
    origins = pl.concat(every, how="vertical_relaxed").sort("start", maintain_order=True)
    return {BACKTEST.name: rows, BACKTEST_SUMMARY.name: totals, BACKTEST_ORIGINS.name: origins}


def _from_origin(
    history: History, conditions: pl.DataFrame, start: date, paths: int, spread: Spread
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each series by month, and its totals."""
    (task, market, charge_offs, _), panel, settings = history, history.task.panel, history.task.settings
    months = min(settings.backtest.months, place_of(panel.facts.cut_off) - place_of(start))
    if (months := months // panel.facts.step * panel.facts.step) < 1:
        raise TooLittleData(
            f"no report follows {start:%Y-%m}; set backtest.month to a month before the cut-off"
        )
    then = apply_scenario(market, BASELINE, start, settings.projection)
    portfolio = Portfolio(start, then, past=True, states=observed_states(panel.facts))
    census, moves = portfolio.census(panel), transitions_by_product(panel, start)
    require(int(moves["n"].sum()), 1, f"moves between reports were seen by {start:%Y-%m}")
    with collect_notes():
        severity, _ = build_severity(panel, task.features, charge_offs, settings, until=start)
    name, model = _chosen_then(history, start)
    products, markets = {}, {"forecast": then, "hindsight": market} | ({"matrix": then} if model else {})
    for product, evidence, usual, found in survey(panel, portfolio, moves, conditions, settings):
        own = matrix = transitions_of(None, "", evidence)
        if model and not is_matrix(part := part_of(model, product)):
            own = transitions_of(part, f"the monthly {name}", evidence)
        early = found[PART_PREPAYMENTS].value if PART_PREPAYMENTS in found else 0.0
        transitions = {"forecast": own, "hindsight": own, "matrix": matrix}
        products[product] = _Product(usual, early, severity.of(product), transitions)

    balance = float(census["balance"].sum())
    actual = _actual(panel, portfolio, balance, months)
    series = [actual.with_columns(series=pl.lit("actual"), defaulted_low=None, defaulted_high=None)]
    plan = _Plan(portfolio, products, markets, months, paths, settings)
    parts = chain.from_iterable(spread([partial(_forecasts, shard, plan) for shard in panel.shards]))
    results = reduce(lambda total, part: {name: total[name] + part[name] for name in markets}, parts)
    for name, result in results.items():
        if name == "hindsight" and np.allclose(result.expected, results["forecast"].expected, rtol=1e-6):
            continue
        flows = result.flows
        bases = merged(
            {p: own.transitions[name].bases | {"severity": own.severity.basis} for p, own in products.items()}
        )
        if result.simulated.shape[1] > 1:
            low, high = np.quantile(
                result.simulated[:, :, FLOWS.index("defaulted")].sum(axis=0), [0.05, 0.95]
            )
            flows = flows.with_columns(defaulted_low=low, defaulted_high=high)
        source = pl.lit(bases["speeds"].source)
        series.append(flows.with_columns(assumed_names(bases), series=pl.lit(name), model=source))
    rows = pl.concat(series, how="diagonal_relaxed")
    totals = rows.group_by("series", maintain_order=True).agg(
        # An actual loss is unknown if any of its parts is.
        *(pl.when(~c(name).has_nulls()).then(c(name).sum()).alias(name) for name in _AMOUNTS),
        c("end_balance", "defaulted_low", "defaulted_high", "model", "assumed").last(),
    )
    errors = {
        f"{name}_error": pl.when(c("series") != "actual", c(name).first() > 0).then(
            c(name) / c(name).first() - 1
        )
        for name in _AMOUNTS
    }
    facts: dict[str, Any] = {
        "start": start,
        "months": months,
        "loans": int(census["loans"].sum()),
        "balance": balance,
    }
    return rows, totals.with_columns(**errors, **facts)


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
            f"The back-test missed: it put the liquidations of the {actual['months']} months after "
            f"{actual['start']:%Y-%m} at {expected:,.0f}, and they came to {seen:,.0f}. "
            "Today's projection may be as far out.",
        )


def _forecasts(shard: Shard, plan: _Plan) -> list[dict[str, Projection]]:
    """Each series, for each product that the shard has loans of."""
    portfolio, settings, found = plan.portfolio, plan.settings, []
    moves = index_moves(portfolio.market, BASELINE, portfolio.month, settings.projection)
    for (product,), loans in portfolio.described(shard).partition_by("product", as_dict=True).items():
        own = plan.products[product]
        loans = with_contract(loans, own.usual)
        courses = {
            name: Course(loans, market, own.severity, moves, plan.paths)
            for name, market in plan.markets.items()
        }
        run = partial(project_each, partial=own.partial, horizon=plan.months, seed=settings.seed)
        results = run([courses["forecast"], courses["hindsight"]], own.transitions["forecast"])
        if "matrix" in courses:
            results += run([courses["matrix"]], own.transitions["matrix"])
        found.append({name: result.totals() for name, result in zip(courses, results, strict=True)})
    return found


def _last_origin(facts: Facts, settings: BacktestSettings, fitted: Sequence[date]) -> date:
    """With no setting and no earlier fit, it leaves at most half of the history to be forecast."""
    history = place_of(facts.cut_off) - place_of(facts.first_month)
    require(history, 2 * facts.step, "months of history")
    back = max(min(settings.months, history // 2) // facts.step, 1) * facts.step
    return settings.month or (fitted[-1] if fitted else shift_month(facts.cut_off, -back))


def _chosen_then(history: History, start: date) -> tuple[str, Model | None]:
    """The kind of model that would have been chosen in a month, and its fit; or None for the matrix."""
    task, origins = history.task, history.origins or ()
    origin = next((each for each in origins if each.month == start), None)
    if origin is None and history.origins is not None:
        validation = task.draw(c("sample") == "validation")
        origin = with_choice(
            task, validation, fitted_at(task, start, task.fitters), [o for o in origins if o.month < start]
        )
    if origin is None or origin.chosen in ("", "matrix"):
        return "matrix", None
    return origin.chosen, origin.models[origin.chosen]


def _actual(panel: Panel, portfolio: Portfolio, balance: float, months: int) -> pl.DataFrame:
    start, end = portfolio.month, shift_month(portfolio.month, months)
    # A payoff after a gap, as in a quarterly book, has no opening balance to split.
    amounts = {
        "prepaid": pl.coalesce("prepaid", pl.when(c("state") == "prepaid").then("exit_balance")),
        "defaulted": pl.when(c("state") == "liquidated").then("exit_balance"),
        "end_balance": c("balance"),
        "loss": pl.when(c("state") == "liquidated").then("net_loss"),
        "unknown": ((c("state") == "liquidated") & c("net_loss").is_null()).cast(pl.Int64),
    }
    cents = [(amount * 100).round().cast(pl.Int64).sum().alias(name) for name, amount in amounts.items()]
    gone = (c("state") == "removed") | (~c("state").is_in(EXITS).fill_null(False) & (c("last_month") < end))
    unseen, parts = 0.0, []
    for shard in panel.shards:
        known = shard.loans.select("loan_id", "exit_balance", "net_loss", "last_month", "balance", "state")
        records = known.join(portfolio.listed(shard), on="loan_id", how="semi").collect()
        lost = records.filter(gone, c("last_month") <= end)
        unseen += lost.select(pl.coalesce("exit_balance", "balance").sum()).item()
        exits = records.lazy().select("loan_id", "exit_balance", "net_loss")
        rows = shard.rows.filter(c("month") > start, c("month") <= end).join(exits, on="loan_id")
        parts.append(rows.group_by("month").agg(cents).collect())
    if (share := unseen / balance) > _MOST_UNSEEN:
        note(
            "warning",
            f"{share:.0%} of the back-test's balance was removed or stopped reporting, so its actual "
            "prepayments and liquidations are too low.",
        )
    actual = pl.concat(parts).group_by("month").agg(pl.all().sum() / 100).sort("month")
    require(len(actual), 1, f"reports of the loans follow {start:%Y-%m}")
    return actual.with_columns(loss=pl.when(c("unknown") == 0).then("loss"))
