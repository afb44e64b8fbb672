"""Compiled loops over a batch's model inputs. Importing them loads Numba, so they are imported on first use."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.cashflows.contracts import LANES, Integers
from rollrate.compiled import compiled, inlined, vectorised
from rollrate.models.learning.design import Matrix

RAMP, BAND, MISSING = range(3)
# Rows that are worked on together: few enough for the processor's nearest cache.
_CHUNK, _LANES = 4 * LANES, np.uint64(LANES)
# The head has so few bits that its multiples are exact.
_LOG_2, _LOG_2_HEAD = math.log(2), 355 / 512
_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in reversed(range(8)))


@vectorised
def fill_covariates(
    numbers: Matrix, path: NDArray[np.uint32], paths: Matrix, balance: Matrix, values: Matrix
) -> None:
    """Fills `values`, inputs × months × loans, by the formula of `CovariatePath`. Input k reads `paths[t, path[k]]`."""
    loans = path.shape[1]
    level = np.empty(loans, np.float32)
    for k in range(len(values)):
        shared = True
        for i in range(loans):
            shared &= path[k, i] == path[k, 0]
        for t in range(values.shape[1]):
            if shared:
                value = paths[t, path[k, 0]]
                for i in range(loans):
                    level[i] = value
            else:
                for i in range(loans):
                    level[i] = paths[t, path[k, i]]
            for i in range(loans):
                values[k, t, i] = (
                    numbers[k, 0, i] + (numbers[k, 1, i] + numbers[k, 2, i] * balance[t, i]) * level[i]
                )


@inlined
def _ranked(bits: np.int32) -> np.int32:
    """Turns a float's bits into an integer of the same rank, and back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@inlined
def _span(values: Matrix, k: int, first: np.uint64, count: np.uint64) -> tuple[np.float32, np.float32]:
    """The least and greatest in a chunk of input k; both NaN if any is. Integers are compared, several at a time."""
    least = most = _ranked(np.float32(values[k, first]).view(np.int32))
    for i in range(count):
        rank = _ranked(np.float32(values[k, first + i]).view(np.int32))
        least, most = min(least, rank), max(most, rank)
    low, high = np.int32(_ranked(least)).view(np.float32), np.int32(_ranked(most)).view(np.float32)
    return (low, high) if low <= high else (np.float32(np.nan), np.float32(np.nan))


@inlined
def _term(form: int, x: Any, low: Any, high: Any, fill: Any) -> Any:
    if form == RAMP:
        known = x if x == x else fill
        above = known if known > low else low
        return (above if above < high else high) - low
    return np.float32((x >= low) & (x < high) if form == BAND else x != x)


@vectorised
def add_terms(
    values: Matrix, terms: Integers, limits: Matrix, weights: Matrix, start: Matrix, scores: Matrix
) -> None:
    """Fills `scores`, outputs × rows, with each loan's `start` plus its weighted terms.

    `values` is inputs × rows. A row of `terms` is an input and a form, and one of `limits` is low, high and fill.
    """
    outputs, rows = scores.shape
    # The terms that vary within a chunk, and after them a row of zeros.
    columns, varying = np.zeros((len(terms) + 1, _CHUNK), np.float32), np.empty(len(terms), np.uint64)
    used, by = np.empty(len(terms) + 4, np.uint64), np.empty(len(terms) + 4, np.float32)
    shift, least, most = np.empty(outputs, np.float32), np.float32(0), np.float32(0)
    for chunk in range(0, rows, _CHUNK):
        first, count, found = np.uint64(chunk), np.uint64(min(_CHUNK, rows - chunk)), 0
        for m in range(outputs):
            shift[m] = 0
        for j in range(len(terms)):
            k, form, low, high, fill = terms[j, 0], terms[j, 1], limits[j, 0], limits[j, 1], limits[j, 2]
            if j == 0 or k != terms[j - 1, 0]:
                least, most = _span(values, k, first, count)
            # Most of a spline's ramps are at one end for all of these rows, and only shift the scores.
            if most < low or least >= high or (form == MISSING and least == least):
                level = _term(form, least, low, high, fill)
                if level != 0:
                    for m in range(outputs):
                        shift[m] += weights[j, m] * level
                continue
            for i in range(count):
                columns[found, i] = _term(form, values[k, first + i], low, high, fill)
            varying[found] = j
            found += 1
        for m in range(outputs):
            taken, added = 0, shift[m]
            for place in range(found):
                used[taken], by[taken] = place, weights[varying[place], m]
                taken += by[taken] != 0
            for place in range(taken, taken + 4):
                used[place], by[place] = len(terms), 0
            for month in range(count // _LANES):
                for i in range(_LANES):
                    scores[m, first + month * _LANES + i] = start[m, i] + added
            # Four at a time, since adding to the scores costs more than reading a term.
            for n in range(0, taken, 4):
                a, b, c, d = used[n], used[n + 1], used[n + 2], used[n + 3]
                w, x, y, z = by[n], by[n + 1], by[n + 2], by[n + 3]
                for i in range(count):
                    scores[m, first + i] += (
                        w * columns[a, i] + x * columns[b, i] + y * columns[c, i] + z * columns[d, i]
                    )


@vectorised
def rectify(x: Matrix, shift: Matrix, slope: np.float32) -> Matrix:
    """A leaky rectifier of `x`, units × rows, plus each unit's `shift`."""
    found = np.empty_like(x)
    for unit in range(len(x)):
        by = shift[unit]
        for i in range(x.shape[1]):
            value = x[unit, i] + by
            found[unit, i] = value if value > 0 else slope * value
    return found


@vectorised
def add_to_base(scores: Matrix, offsets: Matrix, rows: Integers, base: Matrix) -> None:
    """Adds to `scores`, states × outcomes × rows, the `offsets` and any of the base's `rows`. The highest becomes 0."""
    top = np.empty(scores.shape[2], np.float32)
    for state in range(len(scores)):
        top[:] = -np.inf
        for to in range(scores.shape[1]):
            own, by, row = scores[state, to], offsets[state, to], rows[state, to]
            if row >= 0:
                for i in range(len(top)):
                    own[i] += base[row, i]
            for i in range(len(top)):
                own[i] += by
                top[i] = own[i] if own[i] > top[i] else top[i]
        for to in range(scores.shape[1]):
            for i in range(len(top)):
                scores[state, to, i] -= top[i]


@partial(compiled, fastmath={"contract"})
def exponentiate(x: Matrix) -> None:
    """`exp` in place, as 2ⁿ times a series in what is left. Values are first held within ± 80, to stay finite."""
    f = np.float32
    for i in range(len(x)):
        above = f(-80) if x[i] < f(-80) else x[i]
        held = f(80) if above > f(80) else above
        n = np.floor(held * f(1 / _LOG_2) + f(0.5))
        rest = held - n * f(_LOG_2_HEAD) - n * f(_LOG_2 - _LOG_2_HEAD)
        series = f(0)
        for coefficient in _SERIES:
            series = series * rest + coefficient
        x[i] = series * np.int32((np.int32(n) + 127) << 23).view(np.float32)
