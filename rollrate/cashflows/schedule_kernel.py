"""The compiled loops that turn contracts into the schedules that the engines follow. Importing them loads Numba."""

import numpy as np

from rollrate.cashflows import resets as r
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
from rollrate.compiled import compiled, inlined, vectorised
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


@inlined
def _cents(amount: float) -> float:
    return np.floor(100 * amount + 0.5) / 100


@compiled
def recast(
    terms: Floats, resets: Floats, moves: Floats, partial: float, rate: Floats, owed: Floats, seen: Matrix
) -> None:
    """Rewrite the schedules of loans whose rate resets or whose interest-only period ends.

    `moves` is months × indexes, and its last month holds. A new rate earns interest from the month after its reset.
    Level instalments are recast on the balance and the months left, and rounded to cents as a servicer's are.
    """
    for i in range(resets.shape[1]):
        own, deferred = resets[:, i], terms[DEFERRED, i]
        if np.isnan(own[r.RESET_IN]) and np.isnan(own[r.AMORTISES_IN]):
            continue
        yearly, reset_in, cap, payments = own[r.YEARLY], own[r.RESET_IN], own[r.NEXT_CAP], own[r.PAYMENTS]
        level, left, balance = own[r.LEVEL] > 0, terms[BALANCE, i] - deferred, terms[BALANCE, i]
        instalment = _cents(terms[PRINCIPAL, i] + left * yearly / 12)
        for _ in range(int(terms[BEHIND, i])):
            left -= level * min(instalment - _cents(left * yearly / 12), left)
            payments -= 1
        scale = balance / (left + deferred) if left + deferred > 0 else 0.0
        for t in range(len(owed)):
            changed = t == own[r.AMORTISES_IN]
            level |= changed
            if t == reset_in:
                aim = own[r.INDEXED] + moves[min(t, len(moves) - 1), int(own[r.INDEX])]
                new = min(max(min(max(aim, yearly - cap), yearly + cap), own[r.LOWEST]), own[r.HIGHEST])
                changed |= abs(new - yearly) > 1e-9
                yearly, reset_in, cap = new, reset_in + own[r.EVERY], own[r.LATER_CAP]
            monthly, count = yearly / 12, max(payments, 1.0)
            rate[t, i] = monthly
            if changed:
                instalment = _cents(
                    left * monthly / (1 - (1 + monthly) ** -count) if abs(monthly) > 1e-10 else left / count
                )
            if t >= terms[WAITING, i]:
                left -= level * min(max(instalment - _cents(left * monthly), 0.0), left)
                payments -= 1
            # Lines, and loans that repay equal principal or none, owe what they would have at any rate.
            if level or t < own[r.AMORTISES_IN]:
                owed[t, i], seen[t, i] = (t + 1 < terms[DUE, i]) * (left + deferred), balance
                scale *= 1 - partial
                balance = owed[t, i] * scale if owed[t, i] > 0 else balance
