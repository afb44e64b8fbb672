"""The exact engine, and the rules that `path_kernel` shares. It loads Numba, so it is imported on first use.

A loan carries its `balance`, its unpaid `interest`, and its `share`: what part prepayments have left of its
schedule. A loan that ends a month current or prepaid pays all that interest and all principal down to its share
of the schedule. One that ends it late pays nothing. These rules are linear in the three amounts, so following
their expected values in each state is exact.

A path that is liquidated loses what its balance was `worth`, in present value, when it last paid, less the present
value of what is recovered. Where severities hold the interest that is lost, it loses their present value alone.

Each function takes a batch of `LANES` loans, whose `terms` have a row for each of `contracts.TERMS`. Their monthly
`rate`, what they have `owed` if they pay as agreed, and their `severity` are months × loans, so the engines know no
kind of contract. Numba's cache freezes imported constants, so touch the kernels' files after changing one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.cashflows.contracts import (
    ACCRUED,
    BALANCE,
    DEFERRED,
    DELAY,
    DUE,
    FAILS,
    FORGONE,
    LANES,
    RUN_ON_MONTHS,
    STATE,
    Integers,
)
from rollrate.cashflows.transition_models import CURRENT, DEFAULT, EVEN, LIQUIDATED, PREPAID
from rollrate.compiled import inlined, vectorised
from rollrate.models.learning.model import Floats

# Places in the engine's `FLOWS`.
BEGIN, SCHEDULED, PREPAYMENT, DEFAULTED, END, INTEREST, LOSS = range(7)
# What `expect` follows. The first three of paths that default within a year are `EARLY` places further on.
SHARE, OWING, WORTH, UNPAID, CHANCE, EARLY = range(6)
# Places in the engine's `RISKS`.
PD_12M, ECL_12M, ECL_LIFETIME, UNDISCOUNTED, PD_LIFETIME = range(5)
YEAR = 12

Amounts = tuple[float, ...]
Chain = tuple[Floats, Integers, NDArray[Any], int]
"""A transition model's `fixed` and `rows`, its odds as transitions × months × loans, and its `step`."""


@vectorised
def fill_chances(chain: Chain, terms: Floats, first_due: float, t: int, p: Floats, scale: Floats) -> None:
    """Fills `p`, live states × next states × loans.

    A current loan pays at maturity, unless its balloon fails and puts it in default. A late one cannot run on for ever.
    """
    fixed, rows, odds, step = chain
    loans = np.uint64(len(scale))
    for state in range(4):
        # A total above 0, even where no move has odds.
        even, spare = 1e-300, 1.0
        for to in range(6):
            even += rows[state, to] == EVEN
            spare -= fixed[state, to]
        for i in range(loans):
            scale[i] = even
        for to in range(6):
            row = rows[state, to]
            if row >= 0:
                for i in range(loans):
                    scale[i] += odds[row, t, i]
        for i in range(loans):
            scale[i] = spare / scale[i]
        for to in range(6):
            row, least = rows[state, to], fixed[state, to]
            if row >= 0:
                for i in range(loans):
                    p[state, to, i] = least + scale[i] * odds[row, t, i]
            else:
                weight = np.float64(row == EVEN)
                for i in range(loans):
                    p[state, to, i] = least + scale[i] * weight
    waits = (t + 1) % step > 0
    if not waits and t + 1 < first_due:
        return
    for i in range(LANES):
        overdue = t + 1 - terms[DUE, i]
        if waits or overdue >= 0:
            for state in range(4 if waits or overdue >= RUN_ON_MONTHS else 1):
                certain = LIQUIDATED if state != CURRENT and overdue >= RUN_ON_MONTHS else state
                for to in range(6):
                    p[state, to, i] = to == certain
            if overdue == 0 or (t == 0 and 0 < overdue < RUN_ON_MONTHS):
                p[CURRENT, CURRENT, i], p[CURRENT, DEFAULT, i] = 1 - terms[FAILS, i], terms[FAILS, i]


def chances(chain: Chain, terms: Floats, months: int) -> Floats:
    """The chances that the engines follow, as months × live states × next states × loans."""
    found, scratch = np.empty((months, 4, 6, LANES)), np.empty(LANES)
    for t in range(months):
        fill_chances(chain, terms, terms[DUE].min(), t, found[t], scratch)
    return found


@inlined
def _by_state(held: Floats, amount: int, i: int) -> Amounts:
    return held[amount, 0, i], held[amount, 1, i], held[amount, 2, i], held[amount, 3, i]


@inlined
def _into(amounts: Amounts, p: Floats, to: int, i: int) -> float:
    """How much of an amount moves to a state."""
    return (
        amounts[0] * p[0, to, i]
        + amounts[1] * p[1, to, i]
        + amounts[2] * p[2, to, i]
        + amounts[3] * p[3, to, i]
    )


@inlined
def _moved(x: Amounts, p: Floats, i: int) -> Amounts:
    return (
        _into(x, p, 0, i),
        _into(x, p, 1, i),
        _into(x, p, 2, i),
        _into(x, p, 3, i),
        _into(x, p, 4, i),
        _into(x, p, 5, i),
    )


@inlined
def _hold(held: Floats, amount: int, i: int, current: float, moved: Amounts) -> None:
    held[amount, 0, i], held[amount, 1, i], held[amount, 2, i], held[amount, 3, i] = (
        current,
        moved[1],
        moved[2],
        moved[3],
    )


@vectorised
def expect(
    terms: Floats, rate: Floats, owed: Floats, severity: Floats, chain: Chain, partial: float, flows: Floats
) -> Floats:
    """Adds expected flows to `flows`. Returns the loans' `RISKS`."""
    held, p = np.zeros((8, 4, LANES)), np.empty((4, 6, LANES))
    results, discount = np.zeros((5, LANES)), np.ones(LANES)
    for i in range(LANES):
        state = int(terms[STATE, i])
        layer = EARLY if state == DEFAULT else 0
        held[layer + SHARE, state, i] = 1
        held[layer + OWING, state, i] = held[layer + WORTH, state, i] = terms[BALANCE, i]
        held[UNPAID, state, i], held[CHANCE, state, i] = terms[ACCRUED, i], state != DEFAULT
        results[PD_12M, i] = results[PD_LIFETIME, i] = state == DEFAULT
    first_due, scratch = min(terms[DUE]), np.empty(LANES)
    for t in range(len(owed)):
        fill_chances(chain, terms, first_due, t, p, scratch)
        begin = scheduled = prepaid = defaulted = end = received = loss = 0.0
        for i in range(LANES):
            discount[i] /= 1 + rate[t, i]
            for state in range(4):
                balance = held[OWING, state, i] + held[EARLY + OWING, state, i]
                share = held[SHARE, state, i] + held[EARLY + SHARE, state, i]
                held[UNPAID, state, i] += (balance - share * terms[DEFERRED, i]) * rate[t, i]
                begin += balance
        for i in range(LANES):
            interest = _moved(_by_state(held, UNPAID, i), p, i)
            received += interest[CURRENT] + interest[PREPAID]
            _hold(held, UNPAID, i, 0.0, interest)
        for layer in (0, EARLY):
            early = np.float64(layer == EARLY or t < YEAR)
            for i in range(LANES):
                shares = _moved(_by_state(held, layer + SHARE, i), p, i)
                owing = _moved(_by_state(held, layer + OWING, i), p, i)
                worth = _moved(_by_state(held, layer + WORTH, i), p, i)
                left, lost = owed[t, i], owing[LIQUIDATED] * severity[t, i]
                stays = shares[CURRENT] * (1 - partial) if left > 0 else 0.0
                scheduled += owing[CURRENT] + owing[PREPAID] - (shares[CURRENT] + shares[PREPAID]) * left
                prepaid += (shares[CURRENT] * partial + shares[PREPAID]) * left
                defaulted += owing[LIQUIDATED]
                end += stays * left + owing[1] + owing[2] + owing[3]
                loss += lost
                waited = (owing[LIQUIDATED] - lost) * terms[DELAY, i] if owing[LIQUIDATED] > lost else 0.0
                forgone = (worth[LIQUIDATED] - owing[LIQUIDATED] * discount[i]) * terms[FORGONE, i]
                shortfall = (lost + waited) * discount[i] + forgone
                results[ECL_12M, i] += early * shortfall
                results[ECL_LIFETIME, i] += shortfall
                results[UNDISCOUNTED, i] += lost
                _hold(held, layer + SHARE, i, stays, shares)
                _hold(held, layer + OWING, i, stays * left, owing)
                _hold(held, layer + WORTH, i, stays * left * discount[i], worth)
        for i in range(LANES):
            chance = _moved(_by_state(held, CHANCE, i), p, i)
            _hold(held, CHANCE, i, chance[CURRENT], chance)
            results[PD_LIFETIME, i] += chance[DEFAULT] + chance[LIQUIDATED]
            held[CHANCE, DEFAULT, i] = 0
        if t < YEAR:
            for i in range(LANES):
                results[PD_12M, i] = results[PD_LIFETIME, i]
                for amount in (SHARE, OWING, WORTH):
                    held[EARLY + amount, DEFAULT, i] += held[amount, DEFAULT, i]
                    held[amount, DEFAULT, i] = 0
        for flow, total in enumerate((begin, scheduled, prepaid, defaulted, end, received, loss)):
            flows[t, flow] += total
    return results
