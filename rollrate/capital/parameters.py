"""Each live loan's exposure, PD, LGD and correlation, and a record of where each came from."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import Basis, merged
from rollrate.capital.basel import asset_correlation, risk_weight
from rollrate.capital.downturn import conditional_lgd
from rollrate.capital.tables import CAPITAL_LEVEL
from rollrate.capital.vasicek import Vasicek
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.severity_model import Severity
from rollrate.errors import TooLittleData
from rollrate.lazy import pandas
from rollrate.macro.market import Market
from rollrate.models.chains.borrowing import product_counts
from rollrate.models.chains.markov import MarkovChain
from rollrate.models.learning.model import Floats, Model, Saved
from rollrate.models.reference.levels import blend
from rollrate.months import months_between
from rollrate.notes import note
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import ABSORBING, CHAIN, LIVE, OUTCOMES
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.settings.risk import LossSettings
from rollrate.spread import Spread, in_turn

c = pl.col
# Basel's maturity where none is known.
_USUAL_YEARS = 2.5


class Parameters(NamedTuple):
    loans: pl.DataFrame
    """`loan_id`, `product`, `state`, `region`, `exposure`, `pd`, `lgd`, `correlation`, `downturn_lgd`, `risk_weight`,
    `segment`, `lgd_today`, which has no lift to the long run, and the projection's `pd_12m` and `ecl_12m`."""
    bases: dict[str, Basis]


class Known(NamedTuple):
    """A shard's `projection_loans` and `commitments`, weighted over scenarios, and its `segments`."""

    loans: pl.DataFrame
    commitments: pl.DataFrame
    segments: pl.DataFrame


class Projected(NamedTuple):
    shards: Iterable[Known]
    assumptions: pl.DataFrame
    """The table `product_assumptions`."""


class LossHistory(NamedTuple):
    """What the book's defaults have come to, with the tables `severity_by_product` and `transitions_by_product`."""

    severity: Severity
    severities: pl.DataFrame
    moves: pl.DataFrame


def loss_parameters(
    panel: Panel,
    market: Market,
    champion: Saved | None,
    projected: Projected,
    history: LossHistory,
    correlation_fit: pl.DataFrame,
    settings: Settings,
    spread: Spread = in_turn,
) -> Parameters:
    """Describe the live loans. Their PDs are the allowance's. `champion` is the 12-month one, a cross-check."""
    portfolio = Portfolio(panel.facts.cut_off, market)
    portfolio.census(panel)
    work = partial(
        _scored, portfolio=portfolio, model=champion.model if champion else None, severity=history.severity
    )
    scored = spread([partial(work, shard) for shard in panel.shards])
    loans = pl.concat(_with_known(*each) for each in zip(scored, projected.shards, strict=True))
    parts, bases = [], {}
    loans, first = loans.sort("product", "loan_id"), 0
    for count, product in loans["product"].rle().struct.unnest().rows():
        # Slices, since a copy of a large book would double what it takes.
        own, first = loans.slice(first, count), first + count
        lending = panel.class_of(product)
        pd, pd_basis = _default_probabilities(own, projected, settings.loss.pd)
        pd = np.where((own["state"] == "dpd90").to_numpy(), 1.0, pd)
        lgd, today, lgd_basis = _loss_given_default(own, history, lending, settings, panel.facts.step)
        correlation, correlation_basis = _correlation(pd, correlation_fit, lending, settings.loss)
        bases[product] = {"pd": pd_basis, "lgd": lgd_basis, "correlation": correlation_basis}
        values = {"pd": pd, "lgd": lgd, "lgd_today": today, "correlation": correlation}
        own = own.with_columns(pl.Series(name, np.full(len(own), v, float)) for name, v in values.items())
        parts.append(_with_downturn(own, lending, settings.loss))
    overall = merged(bases)
    for name, label in (("pd", "PD"), ("lgd", "LGD"), ("correlation", "asset correlation")):
        guessed = {
            product: {name: own[name]} for product, own in bases.items() if own[name].kind == "assumed"
        }
        if guessed:
            about = f" for {', '.join(guessed)}" if len(bases) > 1 else ""
            said = f"The {label} is assumed{about}"
            if len(guessed) > 1:
                note("assumed", f"{said}. See loss_assumptions.", tuple(guessed), f"{said}.")
            else:
                note("assumed", f"{said}: {merged(guessed)[name].source}.", tuple(guessed))
    return Parameters(pl.concat(parts).sort("loan_id") if len(parts) > 1 else parts[0], overall)


def _with_known(loans: pl.DataFrame, known: Known) -> pl.DataFrame:
    """Those with an exposure. A line that owes nothing has a PD only as a commitment."""
    for rows in (
        known.loans.select("loan_id", "pd_12m", "ecl_12m"),
        known.commitments.select("loan_id", "exposure", line_pd="pd_12m"),
        known.segments,
    ):
        loans = loans.join(rows, on="loan_id", how="left", maintain_order="left")
    loans = loans.with_columns(
        c("segment").fill_null("unsegmented"),
        pl.coalesce("pd_12m", "line_pd"),
        exposure=c("balance") + c("exposure").fill_null(0),
    )
    return loans.filter(c("exposure") > 0).drop("line_pd")


def _scored(shard: Shard, portfolio: Portfolio, model: Model | None, severity: Severity) -> pl.DataFrame:
    """A shard's loans, with their `severity`, and their `twelve_month_pd` if there is a model."""
    loans = portfolio.described(shard)
    scores = {"severity": np.zeros(len(loans))}
    for (product,), own in loans.with_row_index("_place").group_by("product"):
        scores["severity"][own["_place"].to_numpy()] = severity.of(product).predict(own)
    scores["twelve_month_pd"] = np.full(len(loans), np.nan)
    if model:
        chances = model.predict(loans)[:, OUTCOMES.index("default")]
        scores["twelve_month_pd"] = np.where((loans["state"] == "dpd90").to_numpy(), 1.0, chances)
    years = (months_between("month", "maturity_month") / 12).fill_null(_USUAL_YEARS).clip(0)
    return loans.select("loan_id", "product", "state", "region", "balance", years=years).hstack(
        pl.DataFrame(scores, nan_to_null=True)
    )


def _with_downturn(loans: pl.DataFrame, lending: LendingClass, settings: LossSettings) -> pl.DataFrame:
    """Adds the LGD in the year of the 99.9% loss, and Basel's risk weight on it. An LGD that the user sets stays."""
    pd, lgd, correlation, years = (loans[name].to_numpy() for name in ("pd", "lgd", "correlation", "years"))
    if settings.lgd is None:
        lgd = conditional_lgd(Vasicek(pd, correlation).ppf(CAPITAL_LEVEL), pd, lgd, correlation)
    weight = risk_weight(pd, lgd, lending.name, maturity=years)
    return loans.with_columns(downturn_lgd=pl.Series(lgd), risk_weight=pl.Series(weight))


def _default_probabilities(
    loans: pl.DataFrame, projected: Projected, given: float | None
) -> tuple[Floats | float, Basis]:
    """The chance of reaching default within 12 months. What the user assumes comes before any model."""
    if given is not None:
        return given, Basis("assumed", f"{given:.2%}, from loss.pd in book.toml")
    if projected.assumptions.is_empty():
        raise TooLittleData(
            "there is no projection to take default probabilities from; set loss.pd in book.toml to assume one"
        )
    bases = projected.assumptions.filter(
        c("parameter").is_in(["speeds", "rolls"]), product=loans["product"][0]
    )
    source = f"the allowance's: first passage to default, weighted over scenarios, under {bases['source'][0]}"
    pd = loans["pd_12m"].to_numpy()
    return pd, Basis("assumed" if "assumed" in bases["basis"] else "modelled", source)


def _loss_given_default(
    loans: pl.DataFrame, history: LossHistory, lending: LendingClass, settings: Settings, step: int
) -> tuple[Floats | float, Floats | float, Basis]:
    """One product's severity times the chance that a default ends in liquidation: in the long run, and today."""
    if (given := settings.loss.lgd) is not None:
        return given, given, Basis("assumed", f"{given:.1%}, from loss.lgd in book.toml")
    product = loans["product"][0]
    severity, counts = history.severity.of(product), product_counts(history.moves, product)
    count = int(history.severities.filter(product=product)["liquidations"].sum())
    today, source = loans["severity"].to_numpy(), f"severity ({severity.basis.source})"
    # Capital must not rest on the equity that good years have built up.
    lift = max(severity.mean - np.average(today, weights=loans["exposure"]), 0) * bool(severity.design.terms)
    source += f", raised by {100 * lift:.1f} points to that mean" if lift else ""
    liquidated = 1.0
    # An assumed default rate counts only defaults that are liquidated.
    if not settings.assumptions.speeds:
        seen = pandas.DataFrame(blend(counts, lending, settings, step).counts, index=LIVE, columns=CHAIN)
        liquidated = _chance_of_liquidation(seen, lending)
        source += f", times a {liquidated:.1%} chance that a default ends in liquidation"
    if (
        liquidated * (np.average(today, weights=loans["exposure"]) + lift) > 0
        or severity.basis.kind == "assumed"
    ):
        return (today + lift) * liquidated, today * liquidated, Basis(severity.basis.kind, source)
    assumed = settings.reference.of(lending).severity
    return (
        assumed,
        assumed,
        Basis(
            "assumed",
            f"{assumed:.0%}, because the book's {count:,} liquidations imply no loss from a default; "
            "set loss.lgd in book.toml to change it",
        ),
    )


def _chance_of_liquidation(counts: pandas.DataFrame, lending: LendingClass) -> float:
    """For a loan in default. A line never prepays, so its default is over once it is current again."""
    ends = ("current", *ABSORBING) if lending.line else ABSORBING
    chances = (
        MarkovChain.from_counts(counts.drop(index=list(ends), errors="ignore"), CHAIN, ends)
        .absorption_probabilities()
        .loc["dpd90"]
    )
    return float(chances["liquidated"] / chances.sum()) if chances.sum() else 1.0


def _correlation(
    pd: Floats, fit: pl.DataFrame, lending: LendingClass, settings: LossSettings
) -> tuple[Floats | float, Basis]:
    chosen, fits = settings.correlation, fit.to_dicts()
    if isinstance(chosen, float):
        return chosen, Basis("assumed", f"{chosen:.1%}, from loss.correlation in book.toml")
    if chosen and fits:
        source = "fitted to {years} years of defaults; 95% interval {low:.1%} to {high:.1%}".format(**fits[0])
        return fits[0]["correlation"], Basis("modelled", source)
    if chosen:
        note(
            "warning",
            "The history is too thin to fit the correlation, as book.toml asks, so Basel's is used.",
        )
    return asset_correlation(pd, lending.name), Basis("assumed", f"Basel's for {lending.name} loans")
