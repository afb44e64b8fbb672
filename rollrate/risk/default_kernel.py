"""The compiled loop that draws defaults. Importing it loads Numba, so it is imported on first use.

Given the factor, loan i defaults with probability Φ(offset[i] + slope[i] · stress). Loans come in buckets
of like probability. Within a bucket the loop jumps from one candidate to the next by geometric skips at
a ceiling on those probabilities, and keeps a candidate with probability (its own ÷ the ceiling). Every
loan so defaults independently with just its own probability, and the work follows the defaults.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from rollrate.risk.arguments import Floats

# Φ on a grid. It only brackets a probability: a draw that lands inside the bracket is settled by erfc.
_LIMIT = 8.0
_STEPS_PER_UNIT = 128
_CELLS = int(2 * _LIMIT * _STEPS_PER_UNIT)
_PHI = np.concatenate(([0.0], ndtr(np.arange(1, _CELLS) / _STEPS_PER_UNIT - _LIMIT), [1.0]))
# An exponential draw times this, rounded down, is the number of failures before a success.
_SKIP_SCALE = np.concatenate(([np.inf], -1 / np.log1p(-_PHI[1:-1]), [0.0]))


def default_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS if that is set."""
    config: Any = numba.config
    return config.NUMBA_NUM_THREADS


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Numba found no folder in which it may write its cache.
        return numba.njit(nogil=True)(function)


@_compiled
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """One step of SplitMix64: the next state, and a number in (0, 1]."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return state, float(np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@_compiled
def _cell(x: float) -> int:
    """The k for which _PHI[k] ≤ Φ(x) ≤ _PHI[k + 1]."""
    return int(min(max((x + _LIMIT) * _STEPS_PER_UNIT, 0.0), _CELLS - 1.0))


@_compiled
def draw_losses(
    loans: Floats,
    edges: NDArray[np.int64],
    bounds: Floats,
    factors: NDArray[np.int64],
    stresses: Floats,
    streams: NDArray[np.uint64],
    defaults: NDArray[np.int32],
) -> Floats:
    """Return the loss in each scenario, and add each loan's defaults to `defaults`.

    `loans` has a row (offset, slope, loss) for each loan. Bucket b holds rows edges[b] to edges[b + 1],
    follows factor factors[b], and has bounds[b] = (largest offset, least slope, largest slope).
    A scenario is a row of `stresses` and the start of a random stream, and depends on nothing else.
    """
    losses = np.empty(len(streams))
    for scenario in range(len(streams)):
        state = streams[scenario]
        total = 0.0
        for bucket in range(len(factors)):
            stress = stresses[scenario, factors[bucket]]
            top = 1 + _cell(bounds[bucket, 0] + max(bounds[bucket, 1] * stress, bounds[bucket, 2] * stress))
            ceiling, scale = _PHI[top], _SKIP_SCALE[top]
            i, end = edges[bucket], edges[bucket + 1]
            while i < end:
                state, draw = _uniform(state)
                skip = -math.log(draw) * scale
                if skip >= end - i:
                    break
                i += int(skip)
                state, draw = _uniform(state)
                draw *= ceiling
                x = loans[i, 0] + loans[i, 1] * stress
                cell = _cell(x)
                hit = draw <= _PHI[cell]
                if hit != (draw <= _PHI[cell + 1]):
                    hit = draw <= 0.5 * math.erfc(-x * math.sqrt(0.5))
                total += hit * loans[i, 2]
                defaults[i] += hit
                i += 1
        losses[scenario] = total
    return losses
