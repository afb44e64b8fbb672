"""The compiled loop that draws defaults. Importing it loads Numba, so it is imported on first use.

Given the factor, loan i defaults with probability Φ(offset[i] + slope[i] · stress). Loans come in buckets
of like probability. Within a bucket the loop jumps from one candidate to the next by geometric skips at
a ceiling on those probabilities, and keeps a candidate with probability (its own ÷ the ceiling). Every
loan so defaults independently with just its own probability, and the work follows the defaults.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from rollrate.arguments import Floats
from rollrate.compiled import compiled

UNITS = 1 << 30
"""Shares are counted in this many parts, since whole numbers add up the same in any order."""

# Φ on a grid. It only brackets a probability: a draw that lands inside the bracket is settled by erfc.
_LIMIT = 8.0
_STEPS_PER_UNIT = 128
_CELLS = int(2 * _LIMIT * _STEPS_PER_UNIT)
_PHI = np.concatenate(([0.0], ndtr(np.arange(1, _CELLS) / _STEPS_PER_UNIT - _LIMIT), [1.0]))
# An exponential draw times this, rounded down, is the number of failures before a success.
_SKIP_SCALE = np.concatenate(([np.inf], -1 / np.log1p(-_PHI[1:-1]), [0.0]))


def _ziggurat_widths() -> Floats:
    """Widths of 256 stacked layers of equal area that cover exp(-x), after Marsaglia and Tsang."""
    edge = 7.69711747013104972
    widths, area = [edge + 1, edge], (edge + 1) * math.exp(-edge)
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat_widths()
_HEIGHTS = np.exp(-_WIDTHS)


@compiled
def _bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """One step of SplitMix64: the next state, and 64 random bits."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@compiled
def _uniform(bits: np.uint64) -> float:
    """A number in (0, 1], from the top 53 bits."""
    return float(np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@compiled
def _exponential(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state and an exponential draw, by the ziggurat method, which spares a logarithm."""
    while True:
        state, bits = _bits(state)
        layer = np.int64(bits & np.uint64(255))
        x = _uniform(bits) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return state, x
        state, bits = _bits(state)
        if layer == 0:
            return state, _WIDTHS[1] - math.log(_uniform(bits))
        if _HEIGHTS[layer] + _uniform(bits) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return state, x


@compiled
def _cell(x: float) -> np.uint32:
    """The k for which _PHI[k] ≤ Φ(x) ≤ _PHI[k + 1]."""
    return np.uint32(min(max((x + _LIMIT) * _STEPS_PER_UNIT, 0.0), _CELLS - 1.0))


@compiled
def draw_losses(
    loans: Floats,
    edges: NDArray[np.int64],
    bounds: Floats,
    factors: NDArray[np.int64],
    stresses: Floats,
    streams: NDArray[np.uint64],
    weights: Floats,
    lost: NDArray[np.int64],
) -> Floats:
    """Return the loss in each scenario, and add the share of its amount that each loan loses to `lost`, in `UNITS`
    and times the scenario's weight, which is at most 1.

    `loans` has a row (offset, slope, amount, k) for each loan. A default loses the whole amount if k is 0, and
    otherwise the share Φ(x − k) ÷ Φ(x) of it, where Φ(x) is the loan's PD.
    Bucket b holds rows edges[b] to edges[b + 1],
    follows factor factors[b], and has bounds[b] = (largest offset, least slope, largest slope).
    A scenario is a row of `stresses` and the start of a random stream, and depends on nothing else.
    """
    losses, states = np.zeros(len(streams)), streams.copy()
    # Buckets are the outer loop so that their loans stay in the processor's cache.
    for bucket in range(len(factors)):
        start, end = edges[bucket], edges[bucket + 1]
        offset, least_slope, largest_slope = bounds[bucket]
        for scenario in range(len(streams)):
            stress = stresses[scenario, factors[bucket]]
            top = 1 + _cell(offset + max(least_slope * stress, largest_slope * stress))
            ceiling, scale = _PHI[top], _SKIP_SCALE[top]
            state, total, position = states[scenario], 0.0, start
            weight = weights[scenario]
            whole = np.int64(weight * UNITS + 0.5)
            while position < end:
                state, wait = _exponential(state)
                if wait * scale >= end - position:
                    break
                position += int(wait * scale) + 1
                i = np.uint64(position - 1)  # Unsigned, so that Numba does not test for a negative index.
                state, bits = _bits(state)
                draw = _uniform(bits) * ceiling
                x = loans[i, 0] + loans[i, 1] * stress
                cell = _cell(x)
                hit = draw <= _PHI[cell]
                if hit != (draw <= _PHI[cell + 1]):
                    hit = draw <= 0.5 * math.erfc(-x * math.sqrt(0.5))
                if loans[i, 3] == 0:
                    total += hit * loans[i, 2]
                    lost[i] += hit * whole
                elif hit:
                    share = math.erfc((loans[i, 3] - x) * math.sqrt(0.5)) / math.erfc(-x * math.sqrt(0.5))
                    units = np.int64(share * UNITS + 0.5)
                    total += units * (1 / UNITS) * loans[i, 2]
                    lost[i] += np.int64(units * weight + 0.5)
            states[scenario] = state
            losses[scenario] += total
    return losses
