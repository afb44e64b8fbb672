"""Levels by credibility: each row of a product's moves is blended with the reference's, as a Dirichlet prior."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollrate.lazy import brentq
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.model import Floats
from rollrate.panel.states import CHAIN, LIVE
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.settings.reference import Reference

_PREPAID, _LIQUIDATED = CHAIN.index("prepaid"), CHAIN.index("liquidated")
_RANK = np.array([0, 1, 2, 3, -1, 4])
WORSE = np.sign(_RANK - _RANK[:, None])
"""From each of `CHAIN` to each: 1 if that is nearer a loss, and −1 if it is further."""
_FORWARD = WORSE[: len(LIVE)] > 0


class Levels(NamedTuple):
    """A product's moves, as live states × `CHAIN`."""

    own: Floats
    """The book's."""
    prior: Floats
    """The reference's."""
    reordered: tuple[int, ...] = ()
    """The states whose cures were cut, so as to be no safer than an earlier state."""

    @property
    def counts(self) -> Floats:
        return self.own + self.prior

    @property
    def weights(self) -> Floats:
        """The share of each row that is the book's own."""
        return np.asarray(self.own.sum(axis=1) / self.counts.sum(axis=1))

    @property
    def borrowed(self) -> NDArray[np.bool_]:
        """Whether the reference gives most of each row, or most of its rolls towards a loss."""
        return np.asarray((self.weights < 0.5) | (((self.prior - self.own) * _FORWARD).sum(axis=1) > 0))


def blend(counts: Floats, lending: LendingClass, settings: Settings, step: int = 1) -> Levels:
    """With `reference.levels` off, only a row that was never seen is borrowed, or its rolls if it has none."""
    reference = settings.reference.of(lending)
    monthly = reference_matrix(reference, settings.projection.liquidation_rate, bool(lending.line))
    matrix = np.linalg.matrix_power(np.vstack([monthly, np.eye(len(CHAIN))[len(LIVE) :]]), step)[: len(LIVE)]
    prior = matrix * np.array([reference.worth[state] / step for state in LIVE])[:, None]
    events = prior[-1, _LIQUIDATED] if settings.reference.levels else 0
    if not settings.reference.levels:
        seen, worth = counts.sum(axis=1, keepdims=True), prior.sum(axis=1, keepdims=True)
        lacking = _FORWARD & ~(counts * _FORWARD).any(axis=1, keepdims=True)
        prior = np.where(seen > 0, lacking * prior * seen / (seen + worth), prior)
    prior[-1, _LIQUIDATED] += _unreported(counts[-1], prior[-1], matrix[-1, _LIQUIDATED], events)
    return _in_order(Levels(counts.astype(float), prior))


def _unreported(own: Floats, prior: Floats, usual: float, worth: float) -> float:
    """Liquidations to add to the row of default, whose own rate counts only by the liquidations that it has shown.

    Months in default with none are no sign that defaults cost nothing. The tape may leave charged-off loans out, or
    the lender may not have acted yet.
    """
    seen, row = own[_LIQUIDATED], own + prior
    weight = seen / (seen + worth) if seen else 0.0
    rate = min(weight * seen / max(own.sum(), 1) + (1 - weight) * usual, usual, 0.99)
    return float(max(rate * row.sum() - row[_LIQUIDATED], 0) / (1 - rate))


def reference_matrix(
    reference: Reference, liquidation_rate: float | None = None, revolves: bool = False
) -> Floats:
    """Its monthly chances in usual conditions."""
    matrix = np.array([[reference.rolls[start].get(end, 0.0) for end in CHAIN] for start in LIVE])
    matrix[:, _PREPAID] *= not revolves

    def with_stays() -> Floats:
        return transition_probabilities(
            matrix + np.eye(*matrix.shape) * (1 - matrix.sum(axis=1)).clip(0)[:, None]
        )

    if reference.charge_off_rate and not matrix[0, 1]:
        lost_once_late = loss_chances(with_stays())[1] * reference.severity
        matrix[0, 1] = min(reference.charge_off_rate / 12 / lost_once_late, 0.5)
    if liquidation_rate:
        matrix[-1, _LIQUIDATED] = liquidation_rate
    return with_stays()


def loss_chances(counts: Floats) -> Floats:
    """From each late state, the chance of liquidation before a cure or a payoff. It is 0 for `current`."""
    late = transition_probabilities(counts)[1:]
    return np.append(0, np.linalg.lstsq(np.eye(len(late)) - late[:, 1 : len(LIVE)], late[:, _LIQUIDATED])[0])


def _in_order(levels: Levels) -> Levels:
    """Turns some of a state's cures into further rolls, where a few odd moves have made it the safer one."""
    for state in (3, 2, 3):

        def cut(share: float, state: int = state, levels: Levels = levels) -> Levels:
            own, prior = levels.own.copy(), levels.prior.copy()
            for counts in (own, prior):
                moved = share * counts[state] * (WORSE[state] < 0)
                counts[state] -= moved
                counts[state, state + 1 if state + 1 < len(LIVE) else _LIQUIDATED] += moved.sum()
            return Levels(own, prior, tuple(sorted({*levels.reordered, state})))

        def margin(share: float, state: int = state) -> float:
            chances = loss_chances(cut(share).counts)
            return float(chances[state] - chances[:state].max())

        if margin(0) < -1e-9:
            levels = cut(brentq(margin, 0, 1) if margin(1) > 1e-9 else 1.0)
    return levels
