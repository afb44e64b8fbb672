"""Each live loan's exposure, PD, LGD and correlation, and a record of where each came from."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.capital.basel import asset_correlation
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.severity import Severity, assumed_severity
from rollrate.errors import TooLittleData
from rollrate.macro.market import Market
from rollrate.models.chains.transitions import chain_of
from rollrate.models.learning.model import Floats, Model, Saved
from rollrate.notes import note
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import OUTCOMES
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.settings.risk import LossSettings
from rollrate.spread import Spread, in_turn

c = pl.col
_FAR_BELOW = 0.5


class Parameters(NamedTuple):
    loans: pl.DataFrame
    """`loan_id`, `state`, `region`, `exposure`, `pd`, `lgd` and `correlation`."""
    bases: dict[str, Basis]


class Projected(NamedTuple):
    """The tables `projection_loans`, for the baseline and by loan, and `projection_assumptions`."""

    loans: pl.DataFrame
    assumptions: pl.DataFrame


class LossHistory(NamedTuple):
    """What the book's defaults have come to."""

    severity: Severity
    liquidations: int
    """Those with a known loss."""
    matrix: pl.DataFrame
    """The whole book's rows of `transitions`."""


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
    """Describe the live loans. `champion` is the 12-month one; without it, PDs are the projection's."""
    portfolio, lending = Portfolio(panel.facts.cut_off, market), panel.facts.lending
    portfolio.listed(panel)
    champion = champion if settings.loss.pd is None and not settings.assumptions.speeds else None
    work = partial(
        _scored, portfolio=portfolio, model=champion.model if champion else None, severity=history.severity
    )
    loans = pl.concat(spread([partial(work, shard) for shard in panel.shards])).sort("loan_id")
    pd, pd_basis = _default_probabilities(loans, champion, projected, settings.loss.pd)
    pd = np.where((loans["state"] == "dpd90").to_numpy(), 1.0, pd)
    lgd, lgd_basis = _loss_given_default(loans, history, lending, settings)
    correlation, correlation_basis = _correlation(pd, correlation_fit, lending, settings.loss)
    bases = {"pd": pd_basis, "lgd": lgd_basis, "correlation": correlation_basis}
    for name, label in (("pd", "PD"), ("lgd", "LGD"), ("correlation", "asset correlation")):
        if bases[name].kind == "assumed":
            note("assumed", f"The {label} is assumed: {bases[name].source}.")
    values = (
        pl.Series(n, np.full(len(loans), v, float))
        for n, v in zip(bases, (pd, lgd, correlation), strict=True)
    )
    return Parameters(
        loans.select("loan_id", "state", "region", exposure="balance").with_columns(values), bases
    )


def _scored(shard: Shard, portfolio: Portfolio, model: Model | None, severity: Severity) -> pl.DataFrame:
    """A shard's loans, with their `severity`, and their `pd` if there is a model."""
    loans = portfolio.described(shard)
    scores = {"severity": severity.predict(loans)}
    if model:
        scores["pd"] = model.predict(loans)[:, OUTCOMES.index("default")]
    return loans.select("loan_id", "state", "region", "balance").hstack(pl.DataFrame(scores))


def _default_probabilities(
    loans: pl.DataFrame, champion: Saved | None, projected: Projected, given: float | None
) -> tuple[Floats | float, Basis]:
    """The chance of reaching default within 12 months. What the user assumes comes before any model."""
    if given is not None:
        return given, Basis("assumed", f"{given:.2%}, from loss.pd in book.toml")
    if champion:
        source = f"the 12-month {champion.name.replace('_', ' ')}, version {champion.version}"
        return loans["pd"].to_numpy(), Basis("modelled", source)
    if projected.loans.is_empty():
        raise TooLittleData(
            "there is no history to estimate a default probability from; "
            "set loss.pd, or speeds under [assumptions], in book.toml to assume one"
        )
    bases = projected.assumptions.filter(c("parameter").is_in(["speeds", "rolls"]))
    source = f"first passage to default under {'; '.join(bases['source'])}"
    return projected.loans["pd_12m"].to_numpy(), Basis(
        "assumed" if "assumed" in bases["basis"] else "modelled", source
    )


def _loss_given_default(
    loans: pl.DataFrame, history: LossHistory, lending: LendingClass, settings: Settings
) -> tuple[Floats | float, Basis]:
    """Severity, times the chance that a loan in default ends in liquidation."""
    if settings.loss.lgd is not None:
        return settings.loss.lgd, Basis("assumed", f"{settings.loss.lgd:.1%}, from loss.lgd in book.toml")
    severity, count, matrix = history
    lgd, source = loans["severity"].to_numpy(), f"severity ({severity.basis.source})"
    if (
        today := np.average(lgd, weights=loans["balance"])
    ) < _FAR_BELOW * severity.mean and severity.mean > 0:
        note(
            "warning",
            f"Capital rests on a severity of {today:.1%} at today's house prices, against {severity.mean:.1%} on past "
            "liquidations. It is no downturn LGD; set loss.lgd in book.toml to use one.",
        )
    # An assumed default rate counts only defaults that are liquidated.
    if count >= settings.loss.min_liquidations and len(matrix) and not settings.assumptions.speeds:
        ends = chain_of(matrix).absorption_probabilities().loc["dpd90"]
        liquidated = float(ends["liquidated"] / ends.sum()) if ends.sum() else 1.0
        lgd = lgd * liquidated
        source += f", times a {liquidated:.1%} chance that a default ends in liquidation"
    elif severity.basis.kind == "assumed":
        unset = assumed_severity(count, lending, settings.loss, "loss.lgd or assumptions.severity")
        source = (unset if settings.assumptions.severity is None else severity).basis.source
    if np.average(lgd, weights=loans["balance"]) > 0 or settings.assumptions.severity == 0:
        return lgd, Basis(severity.basis.kind, source)
    assumed = lending.severity
    return assumed, Basis(
        "assumed",
        f"{assumed:.0%}, because the book's {count:,} liquidations imply no loss from a default; "
        "set loss.lgd in book.toml to change it",
    )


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
