"""The Aalen–Johansen estimator of cumulative incidence."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


class AalenJohansen:
    """The chance of each of some competing events by the end of each period.

    It takes the loans at risk at the start of each period, and those that had each event in it. A loan that
    has one event can never have another, whereas a censored one still may. Censoring and late entry must say
    nothing of a loan's risk. The variance is by the delta method.

    Of 10 loans, 2 default and 3 pay off. Then 1 is censored, and 1 of the last 4 defaults:

    >>> AalenJohansen([10, 4], {"default": [2, 1], "payoff": [3, 0]}).incidence("default").tolist()
    [0.2, 0.325]
    """

    def __init__(self, at_risk: ArrayLike, events: Mapping[str, ArrayLike]) -> None:
        self._at_risk = np.maximum(at_risk, 1)
        self._hazards = {name: np.divide(counts, self._at_risk) for name, counts in events.items()}
        self._leaving = np.sum([np.asarray(counts) for counts in events.values()], axis=0) / self._at_risk
        self.survival: Floats = np.r_[1, np.cumprod(1 - self._leaving)[:-1]]
        """The chance of no event before each period."""

    def incidence(self, event: str) -> Floats:
        return np.cumsum(self.survival * self._hazards[event]).clip(0, 1)

    def variance(self, event: str) -> Floats:
        hazard, incidence, leaving = self._hazards[event], self.incidence(event), self._leaving
        # Rows are the period reached, and columns the periods on the way.
        later = incidence[:, None] - incidence
        odds = np.divide(leaving, 1 - leaving, out=np.zeros(len(leaving)), where=leaving < 1)
        terms = later**2 * odds + self.survival * hazard * (self.survival * (1 - hazard) - 2 * later)
        return np.tril(terms / self._at_risk).sum(axis=1).clip(0)
