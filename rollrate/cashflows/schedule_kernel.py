"""The compiled loop that turns contracts into the schedules that the engines follow. Importing it loads Numba."""

import numpy as np

from rollrate.cashflows.contracts import (
    BALANCE,
    BEHIND,
    DEFERRED,
    DUE,
    GROWTH,
    LANES,
    PRINCIPAL,
    RATE,
    WAITING,
)
from rollrate.compiled import vectorised
from rollrate.models.learning.design import Matrix
from rollrate.models.learning.model import Floats


@vectorised
def amortise(terms: Floats, months: int, partial: float) -> tuple[Floats, Floats, Matrix]:
    """By month and loan: the monthly rate, what is owed once all that is due is paid, and the balance models see.

    Inputs cannot depend on the path, so that balance runs down as a current loan's does, until its last month.
    """
    rate = np.empty((months, LANES))
    owed, seen = np.empty((months, LANES)), np.empty((months, LANES), np.float32)
    left, principal, scale, balance = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    for i in range(terms.shape[1]):
        left[i], principal[i], balance[i] = terms[BALANCE, i], terms[PRINCIPAL, i], terms[BALANCE, i]
        for _ in range(int(terms[BEHIND, i])):
            left[i] -= principal[i]
            principal[i] *= 1 + terms[GROWTH, i]
        start = max(left[i], terms[DEFERRED, i])
        if start > 0:
            scale[i] = terms[BALANCE, i] / start
    for t in range(months):
        for i in range(terms.shape[1]):
            paying = t >= terms[WAITING, i]
            left[i] -= paying * principal[i]
            principal[i] *= 1 + paying * terms[GROWTH, i]
        for i in range(terms.shape[1]):
            floor = terms[DEFERRED, i]
            owed[t, i] = (t + 1 < terms[DUE, i]) * (left[i] if left[i] > floor else floor)
        for i in range(terms.shape[1]):
            rate[t, i], seen[t, i] = terms[RATE, i], balance[i]
            scale[i] *= 1 - partial
            balance[i] = owed[t, i] * scale[i] if owed[t, i] > 0 else balance[i]
    return rate, owed, seen
