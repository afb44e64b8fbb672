"""Each live loan's exposure, PD, LGD and correlation, and a record of where each came from."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.book import Book
from rollrate.capital.basel import asset_correlation
from rollrate.capital.cohorts import CORRELATION_FIT
from rollrate.cashflows.portfolio import Portfolio
from rollrate.cashflows.severity import ASSUMED_SEVERITY, SEVERITY, Severity
from rollrate.cashflows.tables import PROJECTION_ASSUMPTIONS, PROJECTION_LOANS
from rollrate.errors import TooLittleData
from rollrate.macro.market import market_of
from rollrate.models.chains.transitions import book_matrix, chain_of
from rollrate.models.learning.model import Floats, Model, Saved
from rollrate.models.twelve_month.task import STATE
from rollrate.notes import note
from rollrate.panel.states import OUTCOMES

c = pl.col
_FAR_BELOW = 0.5


class Parameters(NamedTuple):
    loans: pl.DataFrame
    """`loan_id`, `state`, `region`, `exposure`, `pd`, `lgd` and `correlation`."""
    bases: dict[str, Basis]


def loss_parameters(book: Book) -> Parameters:
    portfolio, settings = Portfolio(book.facts.cut_off, market_of(book)), book.settings
    portfolio.listed(book)
    champion = STATE.champion(book) if settings.loss.pd is None and not settings.assumptions.speeds else None
    work = partial(
        _scored, portfolio=portfolio, model=champion.model if champion else None, severity=Severity.of(book)
    )
    loans = pl.concat(book.map_shards(work)).sort("loan_id")
    pd, pd_basis = _default_probabilities(book, loans, champion)
    pd = np.where((loans["state"] == "dpd90").to_numpy(), 1.0, pd)
    lgd, lgd_basis = _loss_given_default(book, loans)
    correlation, correlation_basis = _correlation(book, pd)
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


def _scored(
    book: Book, index: int, portfolio: Portfolio, model: Model | None, severity: Severity
) -> pl.DataFrame:
    """A shard's loans, with their `severity`, and their `pd` if there is a model."""
    loans = portfolio.shard(book, index)
    scores = {"severity": severity.predict(loans)}
    if model:
        scores["pd"] = model.predict(loans)[:, OUTCOMES.index("default")]
    return loans.select("loan_id", "state", "region", "balance").hstack(pl.DataFrame(scores))


def _default_probabilities(
    book: Book, loans: pl.DataFrame, champion: Saved | None
) -> tuple[Floats | float, Basis]:
    """The chance of reaching default within 12 months. What the user assumes comes before any model."""
    if (given := book.settings.loss.pd) is not None:
        return given, Basis("assumed", f"{given:.2%}, from loss.pd in book.toml")
    if champion:
        source = f"the 12-month {champion.name.replace('_', ' ')}, version {champion.version}"
        return loans["pd"].to_numpy(), Basis("modelled", source)
    projected = book.read(PROJECTION_LOANS).filter(scenario="baseline").sort("loan_id")
    if projected.is_empty():
        raise TooLittleData(
            "there is no history to estimate a default probability from; "
            "set loss.pd, or speeds under [assumptions], in book.toml to assume one"
        )
    bases = book.read(PROJECTION_ASSUMPTIONS).filter(c("parameter").is_in(["speeds", "rolls"]))
    source = f"first passage to default under {'; '.join(bases['source'])}"
    return projected["pd_12m"].to_numpy(), Basis(
        "assumed" if "assumed" in bases["basis"] else "modelled", source
    )


def _loss_given_default(book: Book, loans: pl.DataFrame) -> tuple[Floats | float, Basis]:
    """Severity, times the chance that a loan in default ends in liquidation."""
    settings, severity = book.settings.loss, Severity.of(book)
    if settings.lgd is not None:
        return settings.lgd, Basis("assumed", f"{settings.lgd:.1%}, from loss.lgd in book.toml")
    count, matrix = book.read(SEVERITY)["liquidations"].item(), book_matrix(book)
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
    if count >= settings.min_liquidations and len(matrix) and not book.settings.assumptions.speeds:
        ends = chain_of(matrix).absorption_probabilities().loc["dpd90"]
        liquidated = float(ends["liquidated"] / ends.sum()) if ends.sum() else 1.0
        lgd = lgd * liquidated
        source += f", times a {liquidated:.1%} chance that a default ends in liquidation"
    elif severity.basis.kind == "assumed":
        source = severity.basis.source.replace(
            "set assumptions.severity", "set loss.lgd or assumptions.severity"
        )
    if np.average(lgd, weights=loans["balance"]) > 0 or book.settings.assumptions.severity == 0:
        return lgd, Basis(severity.basis.kind, source)
    assumed = ASSUMED_SEVERITY[book.facts.asset_class]
    return assumed, Basis(
        "assumed",
        f"{assumed:.0%}, because the book's {count:,} liquidations imply no loss from a default; "
        "set loss.lgd in book.toml to change it",
    )


def _correlation(book: Book, pd: Floats) -> tuple[Floats | float, Basis]:
    chosen, fits = book.settings.loss.correlation, book.read(CORRELATION_FIT).to_dicts()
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
    asset_class = book.facts.asset_class
    return asset_correlation(pd, asset_class), Basis("assumed", f"Basel's for {asset_class} loans")
