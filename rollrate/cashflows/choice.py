"""Choose a book's transition model, and mend it where a thin or peculiar history would understate losses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.transition_models import (
    DEFAULT,
    LIQUIDATED,
    TransitionModel,
    from_counts,
    from_model,
    from_speeds,
)
from rollrate.errors import TooLittleData
from rollrate.features.build import derive
from rollrate.macro.market import Market
from rollrate.macro.scenario import place_of
from rollrate.models.learning.model import Floats, Model, Saved
from rollrate.models.learning.rates import Rates
from rollrate.notes import note
from rollrate.panel.panel import Facts
from rollrate.panel.states import LIVE
from rollrate.products import LendingClass
from rollrate.settings import Settings

c = pl.col
_FEW_DEFAULTS = 20
_SHORT_MONTHS = 24
# Instalments that a loan in each late state has typically missed, and the most that they may change a move.
_MISSED = {1: 1, 2: 2, 3: 5}
_MOST_SHIFT = 0.2
_RARE_MOVE = 1e-3


class Evidence(NamedTuple):
    """What a transition model is checked against before it projects a portfolio."""

    counts: Floats
    """The product's transitions, as live states × `CHAIN`."""
    listed: pl.DataFrame
    sample: pl.DataFrame
    """Its loans in the portfolio, and a sample of them with their features and contracts."""
    market: Market
    facts: Facts
    settings: Settings
    lending: LendingClass
    name: str = "book"
    """What notes call it: the product, if the book has several."""


def choose_transitions(champion: Saved | None, evidence: Evidence) -> TransitionModel:
    """Take assumed speeds if there are any, else the monthly champion, else the book's matrix."""
    counts, _, _, _, facts, settings, _, name = evidence
    if settings.assumptions.speeds:
        return from_speeds(settings.assumptions)
    if not counts.any():
        raise TooLittleData(
            "there is no history to project from; set cpr or psa, and cdr or sda, under [assumptions] in book.toml"
        )
    # A champion matrix counts the training loans alone. The whole book's is the same model on more of them.
    if champion and (not isinstance(champion.model, Rates) or "monthly" in settings.registry.pin):
        version = f", version {champion.version}" if champion.version else ""
        transitions = with_matrix_where_unsound(
            champion.model, f"the monthly {champion.name}{version}", evidence
        )
    else:
        transitions = from_counts(counts, facts.step, name)
        why = "No monthly model beats the plain matrix" if champion else "There is no monthly model"
        whose = (
            "every loan is projected with the whole book's"
            if name == "book"
            else f"{name} is projected with its own"
        )
        note("info", f"{why}, so {whose} transition matrix.")
    if (defaults := counts[:DEFAULT, [DEFAULT, LIQUIDATED]].sum()) < _FEW_DEFAULTS:
        note(
            "warning",
            f"PDs and losses{'' if name == 'book' else f' on {name}'} are very uncertain, because so few moves into "
            f"default were seen: {defaults:,.0f}.",
        )
    if (history := place_of(facts.cut_off) - place_of(facts.first_month)) < _SHORT_MONTHS:
        note(
            "warning",
            f"Lifetime figures are drawn from only {history} months of history. New loans default less than "
            "seasoned ones, so a young book's losses are likely to be understated.",
        )
    return with_unseen_losses(transitions, evidence)


def with_matrix_where_unsound(model: Model, source: str, evidence: Evidence) -> TransitionModel:
    """The model, with the book's matrix for the late states in which it cannot be relied on."""
    counts, _, sample, market, facts, settings, _, name = evidence
    plain: dict[str, list[int]] = {}
    for state in _MISSED:
        if facts.reconstructed:
            plain.setdefault("late states are rebuilt from outcomes", []).append(state)
        elif counts[state].sum() < settings.models.min_events:
            plain.setdefault("too few moves were seen", []).append(state)
        elif _reads_arrears(from_model(model, source, counts), state, sample, market):
            plain.setdefault("the model reads missed payments from the balance", []).append(state)
    for reason, states in plain.items():
        source += f", with the {name}'s matrix from {' and '.join(LIVE[state] for state in states)} because {reason}"
    return from_model(model, source, counts, [state for states in plain.values() for state in states])


def _reads_arrears(transitions: TransitionModel, state: int, loans: pl.DataFrame, market: Market) -> bool:
    """Whether a move depends on how far the balance lags its schedule, which projected inputs cannot show.

    Where loans are charged off after a set time, a model can learn that time from the balance alone. It would
    then never liquidate a projected loan.
    """
    lagging = derive(loans.with_columns(c("balance") + _MISSED[state] * c("principal")), market)
    means = np.array([transitions.first_chances(rows)[:, state].mean(axis=0) for rows in (loans, lagging)])
    return bool(np.any(np.ptp(means, axis=0) > _MOST_SHIFT * means.max(axis=0) + _RARE_MOVE))


def with_unseen_losses(transitions: TransitionModel, evidence: Evidence) -> TransitionModel:
    """Add the transitions that lead to a loss, where a short history has not yet shown them."""
    counts, listed, sample, _, _, settings, lending, _ = evidence
    usual = transitions.first_chances(sample).mean(axis=0)
    added, bases = np.zeros_like(usual), dict(transitions.bases)
    held = set(map(LIVE.index, listed["state"].unique()))
    for state in reversed(range(DEFAULT)):
        safe = _cannot_default(usual + added)
        if state in safe and any(other <= state for other in safe & held):
            # Jeffreys' prior adds half a move.
            added[state, state + 1] = max(counts[state, state + 1], 0.5) / (counts[state].sum() + 0.5)
    if names := " and ".join(LIVE[state] for state in np.flatnonzero(added.any(axis=1))):
        bases["rolls"] = Basis("assumed", f"half a roll is added from {names}, where none led to default")

    seen, needed = counts[:, LIQUIDATED].sum(), settings.loss.min_liquidations
    rate = settings.projection.liquidation_rate or lending.liquidation_rate
    wanted, modelled = 1 - (1 - rate) ** transitions.step, usual[DEFAULT, LIQUIDATED]
    if (seen < needed or not usual[DEFAULT, LIQUIDATED]) and modelled < wanted:
        added[DEFAULT, LIQUIDATED] = (wanted - modelled) / (1 - modelled)
        # A handful of cures does not show that most defaults cure.
        if thin := counts[DEFAULT].sum() < settings.models.min_events:
            added[DEFAULT, [DEFAULT, LIQUIDATED]] = 1 - wanted, wanted
        bases["liquidations"] = Basis(
            "assumed",
            f"{rate:.1%} of defaulted loans a month{', with no cures' if thin else ''}, because too few "
            f"liquidations were seen ({seen:,.0f}); set projection.liquidation_rate in book.toml to change it",
        )
    return replace(transitions.mixed(added), bases=bases)


def _cannot_default(matrix: Floats) -> set[int]:
    """The states short of default from which no run of moves leads to it."""
    reach = np.linalg.matrix_power(np.eye(DEFAULT) + matrix[:DEFAULT, :DEFAULT], DEFAULT)
    return set(np.flatnonzero(reach @ matrix[:DEFAULT, [DEFAULT, LIQUIDATED]].sum(axis=1) == 0).tolist())
