"""The two compiled engines. Importing them loads Numba, so they are imported on first use.

A loan carries its `balance`, its unpaid `interest`, and its `share`: what part prepayments have left of its
schedule. A loan that ends a month current or prepaid pays all that interest and all principal down to its share
of the schedule. One that ends it late pays nothing. These rules are linear in the three amounts, so following
their expected values in each state is exact.
"""

import numpy as np
from numpy.typing import NDArray

from rollrate.models.learning.contract import Floats
from rollrate.risk.compiled import compiled
from rollrate.risk.projection.contract import Integers

# Places in `CHAIN`, and in the engine's `FLOWS`.
CURRENT, DEFAULT, PREPAID, LIQUIDATED = 0, 3, 4, 5
BEGIN, SCHEDULED, PREPAYMENT, DEFAULTED, END, INTEREST, LOSS = range(7)
YEAR = 12


@compiled
def expect(
    starts: Integers,
    states: Integers,
    terms: Floats,
    owed: Floats,
    severity: Floats,
    chances: Floats,
    partial: float,
    flows: Floats,
) -> Floats:
    """Adds expected flows to `flows`. Returns each loan's 12-month PD and its two parts of discounted loss.

    Loan i has rows `starts[i]` to `starts[i + 1]`. `terms` holds its balance, deferred balance, unpaid
    interest and monthly rate. Amounts are kept apart for the paths that default within a year, on layer 1.
    """
    results = np.zeros((len(states), 3))
    # By layer and state: share, balance, interest, probability.
    now, then = np.zeros((2, 4, 4)), np.zeros((2, 4, 4))
    for loan in range(len(states)):
        deferred, rate = terms[loan, 1], terms[loan, 3]
        now[:] = 0
        first = int(states[loan] == DEFAULT)
        now[first, states[loan], 0] = now[first, states[loan], 3] = 1
        now[first, states[loan], 1], now[first, states[loan], 2] = terms[loan, 0], terms[loan, 2]
        pd, discount = float(first), 1.0
        for row in range(starts[loan], starts[loan + 1]):
            month = row - starts[loan]
            discount /= 1 + rate
            then[:] = 0
            begin = scheduled = prepaid = defaulted = received = 0.0
            for layer in range(2):
                on_default = 1 if month < YEAR else layer
                for state in range(4):
                    share, balance = now[layer, state, 0], now[layer, state, 1]
                    if balance == 0:
                        continue
                    interest = now[layer, state, 2] + (balance - share * deferred) * rate
                    chance, left = now[layer, state, 3], share * owed[row]
                    stays, leaves = chances[state, CURRENT, row], chances[state, PREPAID, row]
                    begin += balance
                    scheduled += (stays + leaves) * (balance - left)
                    received += (stays + leaves) * interest
                    prepaid += (stays * partial + leaves) * left
                    then[layer, CURRENT, 0] += stays * share * (1 - partial)
                    then[layer, CURRENT, 1] += stays * left * (1 - partial)
                    then[layer, CURRENT, 3] += stays * chance
                    for late in range(1, 4):
                        p, to = chances[state, late, row], on_default if late == DEFAULT else layer
                        then[to, late, 0] += p * share
                        then[to, late, 1] += p * balance
                        then[to, late, 2] += p * interest
                        then[to, late, 3] += p * chance
                    lost = chances[state, LIQUIDATED, row] * balance
                    defaulted += lost
                    results[loan, 2 - on_default] += lost * severity[row] * discount
                    if on_default != layer:
                        pd += chance * (chances[state, DEFAULT, row] + chances[state, LIQUIDATED, row])
            now, then = then, now
            end = 0.0
            for state in range(4):
                end += now[0, state, 1] + now[1, state, 1]
            flows[month, BEGIN] += begin
            flows[month, SCHEDULED] += scheduled
            flows[month, PREPAYMENT] += prepaid
            flows[month, DEFAULTED] += defaulted
            flows[month, END] += end
            flows[month, INTEREST] += received
            flows[month, LOSS] += defaulted * severity[row]
        results[loan, 0] = min(pd, 1.0)
    return results


@compiled
def _mixed(x: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@compiled
def simulate(
    starts: Integers,
    states: Integers,
    terms: Floats,
    owed: Floats,
    severity: Floats,
    chances: Floats,
    partial: float,
    keys: NDArray[np.uint64],
    flows: Floats,
) -> None:
    """Adds to each path's `flows`. A draw depends only on the loan's key, the path and the month."""
    for loan in range(len(states)):
        deferred, rate = terms[loan, 1], terms[loan, 3]
        for path in range(len(flows)):
            counter = _mixed(keys[loan] ^ _mixed(np.uint64(path + 1)))
            state, share, balance, interest = states[loan], 1.0, terms[loan, 0], terms[loan, 2]
            for row in range(starts[loan], starts[loan + 1]):
                month = row - starts[loan]
                counter += np.uint64(0x9E3779B97F4A7C15)
                draw = (_mixed(counter) >> np.uint64(11)) * 2.0**-53 - chances[state, 0, row]
                to = 0
                while draw >= 0 and to < LIQUIDATED:
                    to += 1
                    draw -= chances[state, to, row]
                flows[path, month, BEGIN] += balance
                interest += (balance - share * deferred) * rate
                if to == LIQUIDATED:
                    flows[path, month, DEFAULTED] += balance
                    flows[path, month, LOSS] += balance * severity[row]
                    break
                if to in (CURRENT, PREPAID):
                    left, early = share * owed[row], partial if to == CURRENT else 1.0
                    flows[path, month, SCHEDULED] += balance - left
                    flows[path, month, PREPAYMENT] += left * early
                    flows[path, month, INTEREST] += interest
                    share, balance, interest = share * (1 - early), left * (1 - early), 0.0
                    if balance == 0:
                        break
                flows[path, month, END] += balance
                state = to
