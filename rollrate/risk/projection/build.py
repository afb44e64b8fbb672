"""Project the starting portfolio under each scenario."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np
import polars as pl

from rollrate.book import Book
from rollrate.notes import note
from rollrate.panel.features import derive, market_of
from rollrate.panel.labels import HORIZON
from rollrate.panel.market import Market
from rollrate.risk.basis import Basis, assumed_names
from rollrate.risk.portfolio import CONDITIONS, FIRST_REPORTED, starting_portfolio
from rollrate.risk.projection.choice import choose_driver
from rollrate.risk.projection.contract import with_contract
from rollrate.risk.projection.drivers import Driver
from rollrate.risk.projection.engine import (
    FLOWS,
    WATCHED_MONTHS,
    Projection,
    partial_prepayment_rate,
    project,
)
from rollrate.risk.projection.tables import PROJECTION_ASSUMPTIONS, PROJECTION_BANDS
from rollrate.risk.scenarios.build import scenarios_of
from rollrate.risk.scenarios.paths import DRIVEN, MEASURE_NAMES, under
from rollrate.risk.severity import Severity
from rollrate.tables import Frames

c = pl.col
_HALF_CENT = 0.005
_MOST_OUTSIDE = 0.1
_ASSUMED = {
    "speeds": "Prepayments and defaults are",
    "rolls": "Some defaults are",
    "liquidations": "Liquidations are",
}


def build_projection(book: Book) -> Iterator[Frames]:
    market, settings, cut_off = market_of(book), book.settings, book.facts.cut_off
    loans, assumed_terms = with_contract(starting_portfolio(book, market), book.facts.asset_class)
    driver, severity = choose_driver(book, loans, market), Severity.of(book)
    bases = driver.bases | {"severity": severity.basis}
    for name, basis in driver.bases.items():
        if basis.kind == "assumed":
            note("assumed", f"{_ASSUMED[name]} assumed: {basis.source}.")
    early = 0.0 if settings.assumptions.speeds else partial_prepayment_rate(book, cut_off)
    if early:
        bases["part prepayments"] = Basis("observed", f"{early:.3%} of a current loan's balance a month")
    if assumed_terms:
        bases["terms"] = Basis("assumed", "; ".join(assumed_terms))
    rows = [(name, *basis) for name, basis in bases.items()]
    yield {"projection_assumptions": pl.DataFrame(rows, schema=PROJECTION_ASSUMPTIONS.schema, orient="row")}

    scenarios = scenarios_of(book)
    markets = {name: under(market, each, cut_off, settings.projection) for name, each in scenarios.items()}
    starts = loans.select(
        "state", "balance", reference_pd=_reference_pd(loans, driver, markets["baseline"], early)
    )
    run = partial(project, loans, driver, severity=severity, partial=early, paths=settings.projection.paths)
    baseline = run(partial(derive, market=markets["baseline"]), seed=settings.seed)
    for name, scenario in scenarios.items():
        measures = scenario.differs_in(scenarios["baseline"])
        moves = _felt(measures, (*driver.inputs, *severity.design.inputs))
        result = run(partial(derive, market=markets[name]), seed=settings.seed) if moves else baseline
        _check_effect(name, measures, driver, result, baseline)
        _check_range(name, result)
        flows = result.flows.filter(c("begin_balance") >= _HALF_CENT)
        frames = {
            "projection": flows.with_columns(speeds(c("begin_balance"), c("prepaid"), c("defaulted"))),
            "projection_summary": _summary(result.flows),
            "projection_bands": _bands(result, flows["month"]),
            "projection_loans": result.loans.hstack(starts),
        }
        yield {key: f.with_columns(assumed_names(bases), scenario=pl.lit(name)) for key, f in frames.items()}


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


def _reference_pd(loans: pl.DataFrame, driver: Driver, market: Market, early: float) -> pl.Series:
    """The PD over the same months had nothing happened since the first report. So ageing alone is no rise in risk."""

    def as_first_reported(rows: pl.DataFrame) -> pl.DataFrame:
        then = {name: c(FIRST_REPORTED + name) for name in (*CONDITIONS, "indexed_ltv", "balance")}
        ltv = pl.when(then["balance"] > 0).then(then["indexed_ltv"] * c("balance") / then["balance"])
        return derive(rows, market).with_columns(
            *(pl.coalesce(then[name], name).alias(name) for name in CONDITIONS if "modifi" not in name),
            modified=then["modified"],
            months_since_modification=pl.when(then["modified"]).then("months_since_modification"),
            indexed_ltv=pl.coalesce(ltv, "indexed_ltv"),
        )

    current = loans.with_columns(state_code=pl.lit(0, pl.Int64))
    return project(current, driver, as_first_reported, partial=early, horizon=HORIZON).loans["pd_12m"]


def _felt(measures: list[str], inputs: Collection[str]) -> list[str]:
    """The measures that move any of these inputs."""
    return [measure for measure in measures if set(DRIVEN[measure]) & set(inputs)]


def _check_effect(
    name: str, measures: list[str], driver: Driver, result: Projection, baseline: Projection
) -> None:
    """`measures` are those in which the scenario differs from the baseline."""
    unfelt = [measure for measure in measures if measure not in _felt(measures, driver.inputs)]
    same = np.allclose(result.flows.select(FLOWS), baseline.flows.select(FLOWS), rtol=1e-7)
    if names := " or ".join(MEASURE_NAMES[measure] for measure in (measures if same else unfelt)):
        outcome = "it equals the baseline" if same else "only part of its effect shows"
        note(
            "warning",
            f"Defaults and prepayments do not respond to {names}, which {name} moves, so {outcome}.",
        )
    if "adverse" in name and not same and result.flows["loss"].sum() < baseline.flows["loss"].sum():
        note(
            "warning",
            f"The {name} scenario loses less than the baseline, so it is no stress test of this book.",
        )


def _check_range(name: str, result: Projection) -> None:
    shares = [
        f"{field.replace('_', ' ').replace('ltv', 'LTV')} in the {model} model, {share:.0%}"
        for (model, field), share in result.outside.items()
        if share > _MOST_OUTSIDE
    ]
    if shares:
        note(
            "warning",
            f"The {name} scenario leaves the range that the models were fitted on, where effects are held flat. "
            f"Shares of the balance outside it over {WATCHED_MONTHS} months: {'; '.join(shares)}.",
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
    if len(result.paths) < 2:
        return PROJECTION_BANDS.empty()
    flows = dict(zip(FLOWS, np.moveaxis(result.paths[:, : len(months)], 2, 0), strict=True))
    begin = np.maximum(flows["begin_balance"], _HALF_CENT)
    measures = {
        "end_balance": flows["end_balance"],
        "cpr": 1 - (1 - flows["prepaid"] / begin) ** 12,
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
