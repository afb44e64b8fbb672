"""The reference's response to the economy, as terms that any model can add to its own."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from rollrate.features.catalogue import USUAL_LTV
from rollrate.lazy import brentq
from rollrate.macro.market import USUAL_UNEMPLOYMENT
from rollrate.models.learning.design import BASELINE, Design, Term
from rollrate.models.learning.model import Array, Data, Floats
from rollrate.panel.labels import HORIZON
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings.reference import Effect, Reference

_INPUTS = {
    "estimated_unemployment": (0.0, USUAL_UNEMPLOYMENT, 0.3),
    "unemployment_change": (-0.05, 0.0, 0.1),
    "house_price_growth": (-0.5, 0.03, 0.3),
    "estimated_ltv": (0.0, USUAL_LTV, 2.0),
    "estimated_incentive": (-0.05, 0.0, 0.05),
    "age": (0.0, 60.0, 600.0),
}
"""Each input's value in usual conditions, between the two at which a straight line stops."""
_DEFAULT = LIVE.index("dpd90")
_TOWARDS_DEFAULT = (np.array([0, 1, 2, 3, 0, 3]) - np.arange(len(LIVE))[:, None]).clip(0)
"""How many of the three rolls to default each move makes, as live states × `CHAIN`."""
# Seasoning has half its weight in a book that has seen this many defaults.
_SEASONING_WORTH = 50
_DOUBLE = np.log(2)


class Response(Data):
    """Some sums of effects. Each is 0 in usual conditions."""

    design: Design = Design(terms=[])
    weights: Array = np.zeros((0, 0))
    """Terms × sums."""

    @classmethod
    def of(cls, *sums: Sequence[Effect], known: Sequence[str] | None = None) -> Self:
        """Effects that read a column which is not `known` are left out."""
        found = [
            (term, weight * np.eye(len(sums))[place])
            for place, effects in enumerate(sums)
            for effect in effects
            if known is None or (effect.input in known and (not effect.scores or "score" in known))
            for term, weight in _terms(effect)
        ]
        weights = np.array([row for _, row in found]).reshape(len(found), len(sums))
        return cls(design=Design(terms=[term for term, _ in found]), weights=weights)

    def at(self, rows: pl.DataFrame) -> Floats:
        """Rows × sums."""
        return np.asarray(self.design.matrix(rows) @ self.weights)

    def from_baseline(self) -> "Response":
        """The response less what it is under the baseline, for a figure that is assumed to hold there."""
        usual = [term.model_copy(update={"field": BASELINE + term.field}) for term in self.design.terms]
        return Response(
            design=Design(terms=[*self.design.terms, *usual]),
            weights=np.vstack([self.weights, -self.weights]),
        )


def transition_response(reference: Reference, counts: Floats, known: Sequence[str]) -> Response:
    """For default and for prepayment, in a product that has seen these moves."""
    defaults = counts[:_DEFAULT] @ (_TOWARDS_DEFAULT[0] == _DEFAULT)
    both = Response.of(reference.default, reference.prepayment, reference.seasoning, known=known)
    mix = np.array([[1, 0], [0, 1], [_SEASONING_WORTH / (_SEASONING_WORTH + defaults.sum()), 0]])
    return Response(design=both.design, weights=both.weights @ mix)


def _terms(effect: Effect) -> Iterator[tuple[Term, float]]:
    least, usual, most = _INPUTS[effect.input]
    points = list(zip(effect.at, effect.values, strict=True))
    if effect.slope is not None:
        points = [(end, end * effect.slope) for end in (least, most)]
    for (low, start), (high, end) in pairwise(points):
        ramp = Term(field=effect.input, form="ramp", low=low, high=high, fill=usual)
        slope, centre = (end - start) / (high - low), min(max(usual, low), high) - low
        if effect.scores is None:
            yield ramp.model_copy(update={"centre": centre}), slope
        else:
            # Only the loans in the band are centred.
            lowest, highest = effect.scores
            yield ramp.model_copy(update={"when": ("score", lowest, highest)}), slope
            yield Term(field="score", form="band", low=lowest, high=highest + 1e-3), -slope * centre


def default_chance(matrix: Floats, step: int = 1) -> float:
    """A current loan's chance of reaching default within 12 months."""
    chain = np.vstack([matrix[:_DEFAULT], np.eye(len(CHAIN))[_DEFAULT:]])
    return float(
        np.linalg.matrix_power(chain, max(HORIZON // step, 1))[0] @ (_TOWARDS_DEFAULT[0] == _DEFAULT)
    )


def shares(matrix: Floats, step: int = 1) -> Floats:
    """How much of the default and the prepayment response each move's log odds take, as 2 × live states × `CHAIN`.

    The default response is for reaching default, so each roll towards it takes the same share: the one at which a
    response of log 2 doubles this matrix's 12-month odds of default. It is a third if every roll is rare.
    """

    def log_odds(share: float) -> float:
        odds = matrix * np.exp(share * _DOUBLE * _TOWARDS_DEFAULT)
        chance = np.clip(default_chance(odds / odds.sum(axis=1, keepdims=True), step), 1e-300, 1 - 1e-12)
        return float(np.log(chance / (1 - chance)))

    def gap(share: float) -> float:
        return float(log_odds(share) - log_odds(0) - _DOUBLE)

    found = np.zeros((2, *matrix.shape))
    found[0] = _TOWARDS_DEFAULT * (brentq(gap, 0, 1) if gap(1) > 0 else 1)
    found[1, 0, CHAIN.index("prepaid")] = 1
    return found
