"""Simulated paths, under the rules of `flow_kernels`. It loads Numba, so it is imported on first use."""

import math

import numpy as np
from numpy.typing import NDArray

from rollrate.cashflows.contracts import ACCRUED, BALANCE, DEFERRED, DUE, LANES, STATE
from rollrate.cashflows.flow_kernels import (
    BEGIN,
    DEFAULTED,
    END,
    INTEREST,
    LOSS,
    PREPAYMENT,
    SCHEDULED,
    Chain,
    fill_chances,
)
from rollrate.cashflows.transition_models import CURRENT, LIQUIDATED, PREPAID
from rollrate.compiled import inlined, vectorised
from rollrate.models.learning.model import Floats


@inlined
def _mixed(x: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def _draw(key: np.uint64, path: int, turn: int) -> float:
    """Month t has turn 2t for its move, and the next for the length of a spell that starts in it."""
    stream = _mixed(key ^ _mixed(np.uint64(turn + 1)))
    bits = _mixed(stream + np.uint64(path) * np.uint64(0x9E3779B97F4A7C15))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@inlined
def _first_above(rising: Floats, i: int, level: float, first: int, count: int) -> int:
    """A binary search with no branches to mispredict. It gives the place after the last if none is above."""
    while count > 1:
        half = count >> 1
        first += half * (rising[i, np.uint64(first + half)] <= level)
        count -= half
    return first + (rising[i, np.uint64(first)] <= level)


@inlined
def _add_spell(
    totals: Floats, schedule: Floats, i: int, first: int, months: int, share: float, decay: Floats
) -> None:
    """The indexes are unsigned, so that the loop is vectorised."""
    for amount in range(3):
        for ahead in range(np.uint64(months)):
            t = np.uint64(first) + np.uint64(ahead)
            totals[amount, t] += share * decay[np.uint64(ahead)] * schedule[i, amount, t]


@vectorised
def simulate(
    terms: Floats,
    rate: Floats,
    owed: Floats,
    severity: Floats,
    chain: Chain,
    partial: float,
    keys: NDArray[np.uint64],
    flows: Floats,
) -> None:
    """Adds to `flows`, months × paths × `FLOWS`. A draw depends only on the loan's key, the path and the month.

    A loan is current for most of its life. One draw against its cumulative hazard says how long such a spell lasts,
    and its months are added at once. The months in which it leaves, or is late, are drawn one by one.
    """
    months, count = len(owed), len(keys)
    p, first_due, scratch = np.empty((months, 4, 6, LANES)), min(terms[DUE]), np.empty(LANES)
    schedule = np.empty((count, 3, months))
    before, after, due = schedule[:, 0], schedule[:, 1], schedule[:, 2]
    hazard, ends = np.zeros((count, months + 1)), np.full(count, months)
    for t in range(months):
        fill_chances(chain, terms, first_due, t, p[t], scratch)
        for i in range(count):
            before[i, t], after[i, t] = owed[t - 1, i] if t else terms[BALANCE, i], owed[t, i]
            due[i, t] = (before[i, t] - terms[DEFERRED, i]) * rate[t, i]
            hazard[i, t + 1] = hazard[i, t] - math.log(min(max(p[t, CURRENT, CURRENT, i], 1e-30), 1.0))
            ends[i] = min(ends[i], t + 1) if owed[t, i] == 0 else ends[i]
    decay = (1 - partial) ** np.arange(months + 1)
    steady = np.empty((3, months))
    opened, closed, earned = steady[0], steady[1], steady[2]
    for path in range(flows.shape[1]):
        steady[:] = 0
        for i in range(count):
            t, state, share = 0, int(terms[STATE, i]), 1.0
            balance, interest = terms[BALANCE, i], terms[ACCRUED, i]
            while t < months and state < PREPAID and share > 0:
                stays = 0.0
                if state == CURRENT and interest == 0:
                    level = hazard[i, t] - math.log(1 - _draw(keys[i], path, 2 * t + 1))
                    spell = _first_above(hazard, i, level, t + 1, ends[i] - t) - 1 - t
                    _add_spell(steady, schedule, i, t, spell, share, decay)
                    t, share = t + spell, share * decay[spell]
                    if t == ends[i]:
                        break
                    balance, stays = share * before[i, t], p[t, CURRENT, CURRENT, i]
                draw, to = stays + (1 - stays) * _draw(keys[i], path, 2 * t) - p[t, state, 0, i], 0
                while draw >= 0 and to < LIQUIDATED:
                    to += 1
                    draw -= p[t, state, to, i]
                flows[t, path, BEGIN] += balance
                interest += (balance - share * terms[DEFERRED, i]) * rate[t, i]
                if to == LIQUIDATED:
                    flows[t, path, DEFAULTED] += balance
                    flows[t, path, LOSS] += balance * severity[t, i]
                elif to == CURRENT or to == PREPAID:  # noqa: SIM109  (Numba loops over a tuple.)
                    left, early = share * after[i, t], partial if to == CURRENT else 1.0
                    flows[t, path, SCHEDULED] += balance - left
                    flows[t, path, PREPAYMENT] += left * early
                    flows[t, path, INTEREST] += interest
                    flows[t, path, END] += left * (1 - early)
                    share, interest = share * (1 - early) * (t + 1 < ends[i]), 0.0
                else:
                    flows[t, path, END] += balance
                t, state = t + 1, to
        for t in range(months):
            flows[t, path, BEGIN] += opened[t]
            flows[t, path, SCHEDULED] += opened[t] - closed[t]
            flows[t, path, PREPAYMENT] += closed[t] * partial
            flows[t, path, END] += closed[t] * (1 - partial)
            flows[t, path, INTEREST] += earned[t]
