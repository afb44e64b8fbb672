"""Choose a book's driver, and mend it where a thin or peculiar history would understate losses."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.book import Book
from rollrate.cashflows.contracts import Integers
from rollrate.cashflows.transition_models import (
    DEFAULT,
    LIQUIDATED,
    Driver,
    assumed_driver,
    matrix_driver,
    model_driver,
)
from rollrate.errors import TooLittleData
from rollrate.features.build import derive
from rollrate.macro.market import Market
from rollrate.macro.scenario import place_of
from rollrate.models.chains.transitions import book_matrix, counts_of
from rollrate.models.learning.model import Floats, Model
from rollrate.models.transition.task import MONTHLY
from rollrate.notes import note
from rollrate.panel.states import LIVE
from rollrate.panel.tables import PANEL

c = pl.col
ASSUMED_LIQUIDATION_RATE = {"mortgage": 0.025, "consumer": 0.3}
_FEW_DEFAULTS = 20
_SHORT_MONTHS = 24
# Instalments that a loan in each late state has typically missed, and the most that they may change a move.
_MISSED = {1: 1, 2: 2, 3: 5}
_MOST_SHIFT = 0.2
_RARE_MOVE = 1e-3


def choose_driver(book: Book, listed: pl.DataFrame, sample: pl.DataFrame, market: Market) -> Driver:
    """`listed` and `sample` are the portfolio's, the sample with its contract."""
    if book.settings.assumptions.speeds:
        return assumed_driver(book.settings.assumptions)
    counts = counts_of(book_matrix(book))
    if not counts.any():
        raise TooLittleData(
            "there is no history to project from; set cpr or psa, and cdr or sda, under [assumptions] in book.toml"
        )
    champion = MONTHLY.champion(book)
    # A champion matrix counts the training loans alone. The whole book's is the same model on more of them.
    if champion and (champion.name != "matrix" or "monthly" in book.settings.registry.pin):
        source = f"the monthly {champion.name}, version {champion.version}"
        driver = trusted(champion.model, source, book, counts, sample, market)
    else:
        driver = matrix_driver(counts, book.facts.step)
        why = "No monthly model beats the plain matrix" if champion else "There is no monthly model"
        note("info", f"{why}, so every loan is projected with the whole book's transition matrix.")
    if (defaults := counts[:DEFAULT, [DEFAULT, LIQUIDATED]].sum()) < _FEW_DEFAULTS:
        note(
            "warning",
            f"PDs and losses are very uncertain, because so few moves into default were seen: {defaults:,}.",
        )
    if (history := place_of(book.facts.cut_off) - place_of(book.facts.first_month)) < _SHORT_MONTHS:
        note(
            "warning",
            f"Lifetime figures are drawn from only {history} months of history. New loans default less than "
            "seasoned ones, so a young book's losses are likely to be understated.",
        )
    return completed(driver, book, counts, listed, sample)


def partial_prepayment_rate(book: Book, until: date) -> float:
    """The share of what they still owe that loans which stay current prepay in a month, where balances are exact."""
    exact = (c("state") == "current") & (c("balance_basis") == "reported") & c("prepaid").is_not_null()
    # Whole cents add up to the same total in any order.
    cents = (c("prepaid", "balance").clip(0) * 100).round().cast(pl.Int128).sum()
    totals = (
        panel.filter(exact, c("month") <= until).select(cents).collect() for (panel,) in book.shards(PANEL)
    )
    prepaid, balance = pl.concat(totals).sum().row(0)
    return prepaid / (prepaid + balance) if prepaid else 0.0


def trusted(
    model: Model, source: str, book: Book, counts: Integers, sample: pl.DataFrame, market: Market
) -> Driver:
    """The model, with the book's matrix for the late states in which it cannot be relied on."""
    plain: dict[str, list[int]] = {}
    for state in _MISSED:
        if book.facts.reconstructed:
            plain.setdefault("late states are rebuilt from outcomes", []).append(state)
        elif counts[state].sum() < book.settings.models.min_events:
            plain.setdefault("too few moves were seen", []).append(state)
        elif _reads_arrears(model_driver(model, source, counts), state, sample, market):
            plain.setdefault("the model reads missed payments from the balance", []).append(state)
    for reason, states in plain.items():
        source += (
            f", with the book's matrix from {' and '.join(LIVE[state] for state in states)} because {reason}"
        )
    return model_driver(model, source, counts, [state for states in plain.values() for state in states])


def _reads_arrears(driver: Driver, state: int, loans: pl.DataFrame, market: Market) -> bool:
    """Whether a move depends on how far the balance lags its schedule, which projected inputs cannot show.

    Where loans are charged off after a set time, a model can learn that time from the balance alone. It would
    then never liquidate a projected loan.
    """
    lagging = derive(loans.with_columns(c("balance") + _MISSED[state] * c("principal")), market)
    means = np.array([driver.first_chances(rows)[:, state].mean(axis=0) for rows in (loans, lagging)])
    return bool(np.any(np.ptp(means, axis=0) > _MOST_SHIFT * means.max(axis=0) + _RARE_MOVE))


def completed(
    driver: Driver, book: Book, counts: Integers, listed: pl.DataFrame, sample: pl.DataFrame
) -> Driver:
    """A loss that a short history has not yet shown is not impossible. Adds the moves that lead to one."""
    usual = driver.first_chances(sample).mean(axis=0)
    added, bases = np.zeros_like(usual), dict(driver.bases)
    held = set(map(LIVE.index, listed["state"].unique()))
    for state in reversed(range(DEFAULT)):
        safe = _cannot_default(usual + added)
        if state in safe and any(other <= state for other in safe & held):
            # Jeffreys' prior adds half a move.
            added[state, state + 1] = max(counts[state, state + 1], 0.5) / (counts[state].sum() + 0.5)
    if names := " and ".join(LIVE[state] for state in np.flatnonzero(added.any(axis=1))):
        bases["rolls"] = Basis("assumed", f"half a roll is added from {names}, where none led to default")

    seen, needed = counts[:, LIQUIDATED].sum(), book.settings.loss.min_liquidations
    rate = book.settings.projection.liquidation_rate or ASSUMED_LIQUIDATION_RATE[book.facts.asset_class]
    wanted, modelled = 1 - (1 - rate) ** driver.step, usual[DEFAULT, LIQUIDATED]
    if (seen < needed or not usual[:, LIQUIDATED].any()) and modelled < wanted:
        added[DEFAULT, LIQUIDATED] = (wanted - modelled) / (1 - modelled)
        # A handful of cures does not show that most defaults cure.
        if thin := counts[DEFAULT].sum() < book.settings.models.min_events:
            added[DEFAULT, [DEFAULT, LIQUIDATED]] = 1 - wanted, wanted
        bases["liquidations"] = Basis(
            "assumed",
            f"{rate:.1%} of defaulted loans a month{', with no cures' if thin else ''}, because too few "
            f"liquidations were seen ({seen:,}); set projection.liquidation_rate in book.toml to change it",
        )
    return replace(driver.mixed(added), bases=bases)


def _cannot_default(matrix: Floats) -> set[int]:
    """The states short of default from which no run of moves leads to it."""
    reach = np.linalg.matrix_power(np.eye(DEFAULT) + matrix[:DEFAULT, :DEFAULT], DEFAULT)
    return set(np.flatnonzero(reach @ matrix[:DEFAULT, [DEFAULT, LIQUIDATED]].sum(axis=1) == 0).tolist())
