"""Choose what moves a product's loans, and say how much of it is borrowed from the reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.transition_models import (
    DEFAULT,
    LIQUIDATED,
    TransitionModel,
    from_model,
    from_models,
    from_speeds,
)
from rollrate.features.build import derive
from rollrate.features.catalogue import reference_features
from rollrate.macro.market import Market
from rollrate.macro.scenario import place_of
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.model import Floats, Model, Saved
from rollrate.models.reference.levels import WORSE, Levels, blend
from rollrate.models.reference.response import Response, shares, transition_response
from rollrate.models.transition.logit import is_matrix, levelled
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
    conditions: pl.DataFrame
    """A sample of the months that they were made in, with the reference's inputs."""
    sample: pl.DataFrame
    """A sample of its loans in the portfolio, with their features and contracts."""
    market: Market
    facts: Facts
    settings: Settings
    lending: LendingClass
    name: str = "book"
    """What notes call it: the product, if the book has several."""

    @property
    def levels(self) -> Levels:
        return blend(self.counts, self.lending, self.settings, self.facts.step)

    @property
    def response(self) -> Response:
        reference = self.settings.reference.of(self.lending)
        known = [name for name in ("score", "age", *reference_features()) if self.sample[name].count()]
        return transition_response(reference, self.counts, known)


def choose_transitions(champion: Saved | None, evidence: Evidence) -> TransitionModel:
    """Take assumed speeds if there are any, else the monthly champion, else the book's matrix."""
    counts, _, _, _, facts, settings, _, name = evidence
    if settings.assumptions.speeds:
        return _marked(from_speeds(settings.assumptions, evidence.response), evidence)
    # A champion matrix counts the training loans alone. The whole book's is the same model on more of them.
    if champion and (not is_matrix(champion.model) or "monthly" in settings.registry.pin):
        version = f", version {champion.version}" if champion.version else ""
        transitions = transitions_of(champion.model, f"the monthly {champion.name}{version}", evidence)
        if evidence.response.design.terms and not set(champion.model.inputs) & set(reference_features()):
            note(
                "warning",
                f"The monthly {champion.name}{version} was fitted without the reference, so it responds to the "
                "economy only as far as its own history did. Retrain it, and remove any registry.pin.",
            )
    else:
        transitions = transitions_of(None, "", evidence)
        why = "No monthly model clearly beats the matrix" if champion else "There is no monthly model"
        whose = (
            "every loan is projected with the whole book's"
            if name == "book"
            else f"{name} is projected with its own"
        )
        if counts.any():
            note("info", f"{why}, so {whose} transition matrix.")
    if (defaults := counts[:DEFAULT, [DEFAULT, LIQUIDATED]].sum()) < _FEW_DEFAULTS:
        note(
            "warning",
            f"PDs and losses{'' if name == 'book' else f' on {name}'} are very uncertain, because so few moves into "
            f"default were seen: {defaults:,.0f}.",
            (name,),
        )
    if 0 < (history := place_of(facts.cut_off) - place_of(facts.first_month)) < _SHORT_MONTHS:
        note(
            "warning",
            f"Lifetime figures are drawn from only {history} months of history. So short a history shows "
            "little of how loans season.",
        )
    return transitions


def transitions_of(model: Model | None, source: str, evidence: Evidence) -> TransitionModel:
    """The model, with the product's matrix for the late states in which it cannot be relied on. Or the matrix alone."""
    levels, step, name = evidence.levels, evidence.facts.step, evidence.name
    taken = shares(transition_probabilities(levels.counts), step)
    matrix = levelled(evidence.conditions, levels, evidence.response, taken)
    if model is None:
        own = (
            f"the {name}'s transition matrix"
            if evidence.counts.any()
            else "the reference's transition matrix"
        )
        source = own + (f", applied every {step} months" if step > 1 else "")
        return _marked(from_model(matrix, source, step), evidence)
    reading = _reading_arrears(from_model(model, ""), evidence.sample, evidence.market)
    doubted = {state: reason for state in _MISSED if (reason := _doubt(state, reading, evidence))}
    for reason in dict.fromkeys(doubted.values()):
        states = " and ".join(LIVE[state] for state, each in doubted.items() if each == reason)
        source += f", with the {name}'s matrix from {states} because {reason}"
    parts = [(model, [state for state in range(len(LIVE)) if state not in doubted]), (matrix, list(doubted))]
    return _marked(
        from_models(parts if doubted else parts[:1], {"speeds": Basis("modelled", source)}), evidence
    )


def _doubt(state: int, reading: list[int], evidence: Evidence) -> str | None:
    """Why the model's moves from a late state cannot be relied on, if they cannot."""
    moves = evidence.counts[state]
    if evidence.facts.reconstructed:
        return "late states are rebuilt from outcomes"
    if moves.sum() < evidence.settings.models.min_events or not moves[WORSE[state] > 0].any():
        return "too few moves were seen"
    if state in reading:
        return "the model reads missed payments from the balance"
    return None


def _marked(transitions: TransitionModel, evidence: Evidence) -> TransitionModel:
    """Adds the bases of what is borrowed. A level is assumed where the reference has most of the weight."""
    source, bases = evidence.settings.reference.of(evidence.lending).source, dict(transitions.bases)
    levels = evidence.levels
    for name, states in (("rolls", range(DEFAULT)), ("liquidations", [DEFAULT])) if transitions.parts else ():
        own = ", ".join(f"{levels.weights[state]:.0%} from {LIVE[state]}" for state in states)
        text = f"the book's own moves have a weight of {own}, and the reference the rest"
        if cut := " and ".join(LIVE[state] for state in states if state in levels.reordered):
            text += f"; cures from {cut} are cut, so that no later state is the safer one"
        if borrowed := " and ".join(LIVE[state] for state in states if levels.borrowed[state]):
            text += f"; most moves towards a loss from {borrowed} are the reference's"
            text += "; give your peers' rates under [reference] in book.toml to change it"
        bases[name] = Basis("assumed" if borrowed or cut else "observed", text)
    if transitions.parts and levels.weights[0] < 0.5:
        bases["speeds"] = Basis("assumed", bases["speeds"].source)
    if set(transitions.design.inputs) & set(reference_features()):
        bases["responses"] = Basis(
            "assumed", f"the reference's for {evidence.lending.name} loans, from {source}"
        )
    return replace(transitions, bases=bases)


def _reading_arrears(transitions: TransitionModel, loans: pl.DataFrame, market: Market) -> list[int]:
    """The states whose moves depend on how far the balance lags its schedule, which projected inputs cannot show.

    Where loans are charged off after a set time, a model can learn that time from the balance alone. It would
    then never liquidate a projected loan.
    """
    lags = (loans.with_columns(c("balance") + missed * c("principal")) for missed in (0, *_MISSED.values()))
    chances = transitions.first_chances(derive(pl.concat(lags), market))
    usual, *lagging = chances.reshape(-1, len(loans), *chances.shape[1:]).mean(axis=1)
    return [
        state
        for state, means in zip(_MISSED, lagging, strict=True)
        if np.any((np.abs(means - usual) > _MOST_SHIFT * np.maximum(means, usual) + _RARE_MOVE)[state])
    ]
