"""Each live loan's exposure, PD, LGD and correlation, and a record of where each came from."""

import math
from typing import Literal, NamedTuple

import polars as pl

from rollrate.book import Book
from rollrate.errors import TooLittleData
from rollrate.models.chain import MarkovChain
from rollrate.models.transitions import book_matrix, chain_of
from rollrate.notes import note
from rollrate.panel.labels import HORIZON
from rollrate.panel.states import ABSORBING, CHAIN, DEFAULTED, LIVE
from rollrate.panel.tables import LOANS
from rollrate.risk.basel import asset_correlation

c = pl.col
ASSUMED_LGD = {"mortgage": 0.25, "consumer": 0.85}
_FEW_DEFAULTS = 20


class Basis(NamedTuple):
    kind: Literal["observed", "modelled", "assumed"]
    source: str


class Parameters(NamedTuple):
    loans: pl.DataFrame
    """`loan_id`, `state`, `exposure`, `pd`, `lgd` and `correlation`."""
    bases: dict[str, Basis]


def starting_portfolio(book: Book) -> pl.DataFrame:
    """The loans that are open at the cut-off. One whose state was never given counts as current."""
    loans = book.scan(LOANS).filter(c("standing").is_in(["live", "carried"]), c("balance") > 0)
    portfolio = loans.select("loan_id", "state", exposure="balance").collect().sort("loan_id")
    if portfolio.is_empty():
        raise TooLittleData(
            f"no loan is live at the cut-off, {book.facts.cut_off:%Y-%m}; "
            "set as_of to an earlier month to value the book then"
        )
    if unknown := portfolio["state"].null_count():
        note("assumed", f"{unknown:,} live loans have no reported state, and are assumed to be current.")
    return portfolio.with_columns(c("state").fill_null("current"))


def loss_parameters(book: Book) -> Parameters:
    loans, matrix = starting_portfolio(book), book_matrix(book)
    by_state, pd_basis = _default_probabilities(book, matrix, set(loans["state"]))
    lgd, lgd_basis = _loss_given_default(book, matrix)
    loans = loans.with_columns(pd=c("state").replace_strict(by_state, return_dtype=pl.Float64), lgd=lgd)
    correlation = book.settings.loss.correlation
    if correlation is None:
        loans = loans.with_columns(
            correlation=pl.Series(asset_correlation(loans["pd"].to_numpy(), book.facts.asset_class))
        )
        source = f"Basel's for {book.facts.asset_class} loans"
    else:
        loans, source = loans.with_columns(correlation=correlation), "loss.correlation in book.toml"
    bases = {"pd": pd_basis, "lgd": lgd_basis, "correlation": Basis("assumed", source)}
    for name, label in (("pd", "PD"), ("lgd", "LGD"), ("correlation", "asset correlation")):
        if bases[name].kind == "assumed":
            note("assumed", f"The {label} is assumed: {bases[name].source}.")
    return Parameters(loans, bases)


def _default_probabilities(
    book: Book, matrix: pl.DataFrame, states: set[str]
) -> tuple[dict[str, float], Basis]:
    """The chance of reaching default within 12 months, from each live state."""
    if (given := book.settings.loss.pd) is not None:
        return dict.fromkeys(LIVE, given) | {"dpd90": 1.0}, Basis(
            "assumed", f"{given:.2%}, from loss.pd in book.toml"
        )
    if matrix.is_empty():
        raise TooLittleData(
            "there is no history to estimate a default probability from; set loss.pd in book.toml to assume one"
        )
    counts = (
        matrix.pivot("to_state", index="from_state", values="n")
        .to_pandas()
        .set_index("from_state")
        .astype(float)
    )
    defaults = int(counts.loc[list(LIVE[:3]), list(DEFAULTED)].to_numpy().sum())

    def passage() -> dict[str, float]:
        chain = MarkovChain.from_counts(counts, CHAIN, ABSORBING)
        return chain.first_passage(DEFAULTED, math.ceil(HORIZON / book.facts.step))[list(LIVE)].to_dict()

    # A state from which no default was ever seen does not have a PD of zero. Jeffreys' prior adds half a move.
    patched = []
    for state, worse in zip(LIVE[2::-1], LIVE[:0:-1], strict=True):
        if passage()[state] == 0 and any(
            passage()[held] == 0 for held in states if LIVE.index(held) <= LIVE.index(state)
        ):
            counts.loc[state, worse] += 0.5
            patched.append(state)
    if patched:
        names = " and ".join(reversed(patched))
        source = f"the transition matrix, with half a roll added from {names}, where none led to default"
        return passage(), Basis("assumed", source)
    if defaults < _FEW_DEFAULTS:
        note(
            "warning",
            f"The PDs are very uncertain, because so few moves into default were seen: {defaults:,}.",
        )
    return passage(), Basis("modelled", "the transition matrix's first passage to default")


def _loss_given_default(book: Book, matrix: pl.DataFrame) -> tuple[float, Basis]:
    """Severity, times the chance that a loan in default ends in liquidation."""
    settings = book.settings.loss
    if settings.lgd is not None:
        return settings.lgd, Basis("assumed", f"{settings.lgd:.1%}, from loss.lgd in book.toml")
    known = book.scan(LOANS).filter(c("net_loss").is_not_null(), c("exit_balance") > 0)
    count, lost, owed = known.select(pl.len(), c("net_loss", "exit_balance").sum()).collect().row(0)
    if count < settings.min_liquidations:
        reason = f"{count:,} liquidations have a known loss and {settings.min_liquidations:,} are needed"
    else:
        ends = chain_of(matrix).absorption_probabilities().loc["dpd90"] if len(matrix) else None
        liquidated = 1.0 if ends is None or ends.sum() == 0 else float(ends["liquidated"] / ends.sum())
        if lost / owed * liquidated > 0:
            source = (
                f"severity of {lost / owed:.1%} on {count:,} liquidations, times a {liquidated:.1%} chance "
                "that a default ends in liquidation"
            )
            return lost / owed * liquidated, Basis("observed", source)
        reason = f"its {count:,} liquidations imply no loss from a default"
    assumed = ASSUMED_LGD[book.facts.asset_class]
    return assumed, Basis(
        "assumed", f"{assumed:.0%}, because {reason}; set loss.lgd in book.toml to change it"
    )
