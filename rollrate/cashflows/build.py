"""Project the starting portfolio under each scenario."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np
import polars as pl

from rollrate.basis import Basis, assumed_names
from rollrate.cashflows.choice import Evidence, choose_transitions, partial_prepayment_rate
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.engine import FLOWS, WATCHED_MONTHS, Projection, project
from rollrate.cashflows.portfolio import CONDITIONS, FIRST_REPORTED, Portfolio
from rollrate.cashflows.severity import Severity
from rollrate.cashflows.tables import PROJECTION_ASSUMPTIONS, PROJECTION_BANDS
from rollrate.cashflows.transition_models import TransitionModel
from rollrate.features.catalogue import moved_by
from rollrate.macro.market import Market
from rollrate.macro.scenario import MEASURE_NAMES, Scenario, apply_scenario
from rollrate.models.chains.transitions import counts_of
from rollrate.models.learning.model import Saved
from rollrate.notes import note
from rollrate.panel.labels import HORIZON
from rollrate.panel.panel import EVERYTHING, Panel, Shard
from rollrate.progress import progress
from rollrate.settings import Settings
from rollrate.spread import Spread, in_turn
from rollrate.tables import Frames

c = pl.col
_HALF_CENT = 0.005
_MOST_OUTSIDE = 0.1
_MOST_IN_LUMP_SUMS = 0.1
_ASSUMED = {
    "speeds": "Prepayments and defaults are",
    "rolls": "Some defaults are",
    "liquidations": "Liquidations are",
}


@dataclass(frozen=True)
class Plan:
    """All that is decided for the whole book, so that each shard of loans can be projected by itself."""

    portfolio: Portfolio
    usual: UsualTerms
    transitions: TransitionModel
    severity: Severity
    partial: float
    """The monthly rate of part prepayments."""
    scenarios: dict[str, Scenario]
    settings: Settings


@dataclass(frozen=True)
class Part:
    """Some loans' projections. A scenario that no model responds to has none, and equals the baseline."""

    results: dict[str, Projection]
    starts: pl.DataFrame
    """Each loan's `state`, `balance` and `reference_pd`, and the terms that notes are made of."""

    def __add__(self, other: Self) -> "Part":
        results = {name: result + other.results[name] for name, result in self.results.items()}
        return Part(results, pl.concat([self.starts, other.starts]))


def plan_projection(
    panel: Panel,
    market: Market,
    scenarios: dict[str, Scenario],
    matrix: pl.DataFrame,
    champion: Saved | None,
    severity: Severity,
    settings: Settings,
) -> Plan:
    """Decide how the live loans are projected. `matrix` is the whole book's rows of `transitions`."""
    panel.facts.require(*EVERYTHING)
    portfolio = Portfolio(panel.facts.cut_off, market)
    listed = portfolio.listed(panel)
    sample = portfolio.sample(panel, listed)
    usual = UsualTerms.of(sample, panel.facts.lending)
    evidence = Evidence(
        counts_of(matrix), listed, with_contract(sample, usual), market, panel.facts, settings
    )
    transitions = choose_transitions(champion, evidence)
    early = 0.0 if settings.assumptions.speeds else partial_prepayment_rate(panel, portfolio.month)
    return Plan(portfolio, usual, transitions, severity, early, scenarios, settings)


def build_projection(panel: Panel, plan: Plan, spread: Spread = in_turn) -> Iterator[Frames]:
    """The projection's tables, a scenario at a time."""
    return _tables(plan, spread([partial(project_shard, shard, plan) for shard in panel.shards]))


def project_shard(shard: Shard, plan: Plan) -> Part | None:
    """Project a shard's live loans, if it has any. Draws are seeded by loan, so they do not depend on the shards."""
    loans, settings = plan.portfolio.described(shard), plan.settings.projection
    if loans.is_empty():
        return None
    loans, results = with_contract(loans, plan.usual), {}
    inputs = (*plan.transitions.design.inputs, *plan.severity.design.inputs)
    run = partial(project, partial=plan.partial, paths=settings.paths, seed=plan.settings.seed)
    for name, scenario in plan.scenarios.items():
        if name == "baseline" or _measures_behind(scenario.differs_in(plan.scenarios["baseline"]), inputs):
            progress(name)
            market = apply_scenario(plan.portfolio.market, scenario, plan.portfolio.month, settings)
            results[name] = run(loans, plan.transitions, market, plan.severity)
    reference = _reference_pd(loans, plan)
    return Part(
        results,
        loans.select("state", "balance", "maturity_month", "rate", "age", "lump_sum", reference_pd=reference),
    )


def _tables(plan: Plan, parts: Iterable[Part | None]) -> Iterator[Frames]:
    """The tables, from every shard's part in order."""
    whole = reduce(add, filter(None, parts))
    bases, baseline = _bases(plan, whole.starts), whole.results["baseline"]
    _check_lump_sums(whole.starts)
    _check_ranges(whole.results)
    rows = [(name, *basis) for name, basis in bases.items()]
    yield {"projection_assumptions": pl.DataFrame(rows, schema=PROJECTION_ASSUMPTIONS.schema, orient="row")}
    for name in plan.scenarios:
        result = whole.results.get(name, baseline)
        _check_effect(name, plan, result, baseline)
        flows = result.flows.filter(c("begin_balance") >= _HALF_CENT)
        frames = {
            "projection": flows.with_columns(speeds(c("begin_balance"), c("prepaid"), c("defaulted"))),
            "projection_summary": _summary(result.flows),
            "projection_bands": _bands(result, flows["month"]),
            "projection_loans": result.loans.hstack(whole.starts).sort("loan_id"),
        }
        yield {key: f.with_columns(assumed_names(bases), scenario=pl.lit(name)) for key, f in frames.items()}


def _bases(plan: Plan, starts: pl.DataFrame) -> dict[str, Basis]:
    """Where the parameters came from. It notes those that are assumed."""
    for name, basis in plan.transitions.bases.items():
        if basis.kind == "assumed":
            note("assumed", f"{_ASSUMED[name]} assumed: {basis.source}.")
    bases = plan.transitions.bases | {"severity": plan.severity.basis}
    if plan.partial:
        bases["part prepayments"] = Basis(
            "observed", f"{plan.partial:.3%} of a current loan's balance a month"
        )
    terms = plan.usual.assumed(starts["maturity_month"].null_count(), starts["rate"].null_count())
    given = plan.settings.assumptions
    if (given.psa or given.sda) and (ageless := starts["age"].null_count()):
        terms.append(f"{ageless:,} loans have no origination date, and start the PSA and SDA curves as new")
    for text in terms:
        note("assumed", f"{text}.")
    if given.speeds and (late := starts["state"].is_in(["dpd30", "dpd60"]).sum()):
        note(
            "warning", f"{late:,} loans are late, but default no faster than the rest at the assumed speeds."
        )
    return bases | ({"terms": Basis("assumed", "; ".join(terms))} if terms else {})


def speeds(begin: pl.Expr, prepaid: pl.Expr, defaulted: pl.Expr, suffix: str = "") -> list[pl.Expr]:
    """CPR and CDR. Over several months, give the sums of their amounts."""
    return [
        (1 - (1 - (amount / begin).clip(0, 1)) ** 12).alias(name + suffix)
        for name, amount in (("cpr", prepaid), ("cdr", defaulted))
    ]


def roll_faults(projection: pl.DataFrame) -> list[str]:
    """The months in which balances do not roll forward to the cent."""
    out = c("scheduled_principal") + c("prepaid") + c("defaulted")
    following = c("begin_balance").shift(-1, fill_value=0).over("scenario")
    gap = pl.max_horizontal(
        (c("begin_balance") - out - c("end_balance")).abs(), (following - c("end_balance")).abs()
    )
    # On a book of trillions, a cent is beyond floating point.
    broken = projection.sort("scenario", "month").filter(gap > _HALF_CENT + 1e-12 * c("begin_balance"))
    return [
        f"{name} does not roll forward in {month:%Y-%m}"
        for name, month in broken["scenario", "month"][:5].rows()
    ]


def _reference_pd(loans: pl.DataFrame, plan: Plan) -> pl.Series:
    """The PD over the same months had nothing happened since the first report. So ageing alone is no rise in risk."""
    then = {name: c(FIRST_REPORTED + name) for name in (*CONDITIONS, "balance")}
    # The LTV that it would have on today's balance.
    then["indexed_ltv"] = pl.when(then["balance"] > 0).then(
        then["indexed_ltv"] * c("balance") / then["balance"]
    )
    as_first_reported = loans.with_columns(
        *(pl.coalesce(then[name], name).alias(name) for name in moved_by(*MEASURE_NAMES)),
        modified=then["modified"],
        months_since_modification=pl.when(then["modified"]).then("months_since_modification"),
        state_code=pl.lit(0),
    )
    return project(as_first_reported, plan.transitions, None, partial=plan.partial, horizon=HORIZON).loans[
        "pd_12m"
    ]


def _measures_behind(measures: list[str], inputs: Collection[str]) -> list[str]:
    """The measures that move any of these inputs."""
    return [measure for measure in measures if set(moved_by(measure)) & set(inputs)]


def _check_effect(name: str, plan: Plan, result: Projection, baseline: Projection) -> None:
    """Warn of a scenario that the transition model does not respond to, or responds to the wrong way."""
    scenario, usual = plan.scenarios[name], plan.scenarios["baseline"]
    measures, inputs = scenario.differs_in(usual), plan.transitions.design.inputs
    unread = [measure for measure in measures if measure not in _measures_behind(measures, inputs)]
    same = np.allclose(result.expected, baseline.expected, rtol=1e-6)
    if names := " or ".join(MEASURE_NAMES[measure] for measure in (measures if same else unread)):
        outcome = "it equals the baseline" if same else "only part of its effect shows"
        note(
            "warning",
            f"Defaults and prepayments do not respond to {names}, which {name} moves, so {outcome}.",
        )
    if (
        scenario.is_worse_than(usual)
        and not same
        and result.flows["loss"].sum() < baseline.flows["loss"].sum()
    ):
        note(
            "warning",
            f"The {name} scenario loses less than the baseline, so it is no stress test of this book.",
        )


def _check_lump_sums(starts: pl.DataFrame) -> None:
    share = starts.select(c("lump_sum").sum() / c("balance").sum()).item()
    if share > _MOST_IN_LUMP_SUMS:
        note(
            "warning",
            f"{share:.0%} of the balance falls due in lump sums at maturity. A loan that is current then is taken "
            "to pay, so losses leave out the risk that it cannot refinance.",
        )


def _check_ranges(results: dict[str, Projection]) -> None:
    shares: dict[str, list[str]] = {}
    for name, result in results.items():
        for (model, field), amount in result.outside.items():
            if amount > _MOST_OUTSIDE * result.watched:
                what = f"{field.replace('_', ' ').replace('ltv', 'LTV')} in the {model} model"
                shares.setdefault(what, []).append(f"{name} {amount / result.watched:.0%}")
    if shares:
        listed = "; ".join(f"{what} ({', '.join(each)})" for what, each in shares.items())
        note(
            "warning",
            "The projection leaves the range that the models were fitted on, where effects are held flat. "
            f"Shares of the balance outside it over {WATCHED_MONTHS} months: {listed}.",
        )


def _summary(flows: pl.DataFrame) -> pl.DataFrame:
    begin, prepaid, defaulted = (
        c(name).head(HORIZON).sum() for name in ("begin_balance", "prepaid", "defaulted")
    )
    return flows.select(
        c("scheduled_principal", "prepaid", "defaulted", "interest", "loss").sum(),
        *speeds(begin, prepaid, defaulted, "_12m"),
        balance=c("begin_balance").first(),
        # A unit that leaves in month n is in n opening balances.
        average_life=c("begin_balance").sum() / c("begin_balance").first() / 12,
    )


def _bands(result: Projection, months: pl.Series) -> pl.DataFrame:
    if result.simulated.shape[1] < 2:
        return PROJECTION_BANDS.empty()
    flows = dict(zip(FLOWS, result.simulated[: len(months)].T, strict=True))
    begin = np.maximum(flows["begin_balance"], _HALF_CENT)
    measures = {
        "end_balance": flows["end_balance"],
        "cpr": 1 - (1 - flows["prepaid"] / begin).clip(0) ** 12,
        "cdr": 1 - (1 - flows["defaulted"] / begin) ** 12,
        "cumulative_loss": flows["loss"].cumsum(axis=1),
    }
    return pl.concat(
        pl.DataFrame(
            {
                "measure": name,
                "month": months,
                "mean": values.mean(axis=0),
                "standard_error": values.std(axis=0, ddof=1) / np.sqrt(len(values)),
                "low": np.quantile(values, 0.05, axis=0),
                "high": np.quantile(values, 0.95, axis=0),
            }
        )
        for name, values in measures.items()
    )
