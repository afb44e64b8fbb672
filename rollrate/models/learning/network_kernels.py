"""The compiled losses, and a compiled epoch for small networks, whose steps would be mostly torch's overheads.

A network's numbers lie end to end in one array: each layer's weights, inputs × outputs, and then its biases.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.compiled import compiled, vectorised
from rollrate.models.learning.examples import Loss

Array = NDArray[Any]
_CROSS_ENTROPY, _SQUARED_ERROR = int(Loss.CROSS_ENTROPY), int(Loss.SQUARED_ERROR)
# Adam's constants, as torch has them.
_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8
# Sums that decay past this would become subnormal numbers, which are very slow.
_TINY = 1e-30


@compiled
def losses_and_slopes(
    loss: int,
    scores: Array,
    rows: Array,
    weights: Array,
    targets: Array,
    offsets: Array,
    sizes: Array,
    losses: Array,
) -> float:
    """The weighted total for these rows. It fills `losses`, and replaces the scores by the total's slopes."""
    total, outputs = 0.0, scores.shape[1]
    for place, row in enumerate(rows):
        if loss == _CROSS_ENTROPY:
            outcome, top, mass = int(targets[row]), np.float32(-np.inf), 0.0
            for output in range(outputs):
                scores[place, output] += offsets[row, output]
                top = max(top, scores[place, output])
            own = scores[place, outcome] - top
            for output in range(outputs):
                scores[place, output] = np.exp(max(scores[place, output] - top, np.float32(-40)))
                mass += scores[place, output]
            for output in range(outputs):
                scores[place, output] = weights[row] * (scores[place, output] / mass - (output == outcome))
            losses[place] = np.log(mass) - own
        else:
            log_odds = np.float64(scores[place, 0]) + offsets[row, 0]
            chance = 1 / (1 + np.exp(-log_odds))
            if loss == _SQUARED_ERROR:
                error = chance - targets[row]
                losses[place], slope = sizes[row] * error**2, 2 * error * chance * (1 - chance)
            else:
                hazard = max(sizes[row] * (max(log_odds, 0) + np.log1p(np.exp(-abs(log_odds)))), 1e-12)
                happened = targets[row] > 0
                losses[place] = -np.log(-np.expm1(-hazard)) if happened else hazard
                slope = -chance / np.expm1(hazard) if happened else chance
            scores[place, 0] = weights[row] * sizes[row] * slope
        total += weights[row] * losses[place]
    return total


@vectorised
def _shift_and_rectify(values: Array, biases: Array, slope: np.float32) -> None:
    for row in range(values.shape[0]):
        for unit in range(values.shape[1]):
            value = values[row, unit] + biases[unit]
            values[row, unit] = value if value > 0 else slope * value


@vectorised
def _back_through_rectifier(slopes: Array, values: Array, slope: np.float32, totals: Array) -> None:
    for unit in range(len(totals)):
        totals[unit] = 0
    for row in range(values.shape[0]):
        for unit in range(values.shape[1]):
            passed = slopes[row, unit] if values[row, unit] > 0 else slope * slopes[row, unit]
            slopes[row, unit] = passed
            totals[unit] += passed


@vectorised
def _step(state: Array, rate: float, steps: int, adam: bool, batch: int) -> None:
    numbers, gradient, means, squares = state[0], state[1], state[2], state[3]
    f = np.float32
    if not adam:
        for i in range(len(numbers)):
            numbers[i] -= f(rate / batch) * gradient[i]
        return
    length, unbias = f(rate / (1 - _MEAN_DECAY**steps)), f(1 / (1 - _SQUARE_DECAY**steps))
    for i in range(len(numbers)):
        slope = gradient[i] * f(1 / batch)
        mean = f(_MEAN_DECAY) * means[i] + f(1 - _MEAN_DECAY) * slope
        square = f(_SQUARE_DECAY) * squares[i] + f(1 - _SQUARE_DECAY) * slope * slope
        means[i] = mean if abs(mean) > f(_TINY) else f(0)
        squares[i] = square if square > f(_TINY) else f(0)
        numbers[i] -= length * mean / (np.sqrt(square * unbias) + f(_EPSILON))


@vectorised
def _shrink(state: Array, units: int, group_of: Array, length: float, steps: int, adam: bool) -> None:
    """The group lasso's proximal step on the first layer. An input of group −1 is left alone."""
    sums = np.zeros((group_of.max() + 1, 3))
    for column, group in enumerate(group_of):
        if group >= 0:
            weights, squares = state[0, column * units :], state[3, column * units :]
            norm = mean = np.float32(0)
            for unit in range(units):
                norm += weights[unit] * weights[unit]
                mean += squares[unit]
            sums[group, 0] += 1
            sums[group, 1] += norm
            sums[group, 2] += mean / units
    for column, group in enumerate(group_of):
        if group >= 0:
            size, weights = sums[group, 0], state[0, column * units :]
            # Adam divides its step by the gradient's size, so the penalty's step must be divided alike.
            scale = np.sqrt(sums[group, 2] / size / (1 - _SQUARE_DECAY**steps)) + _EPSILON if adam else 1.0
            kept = 1 - min(length / scale * np.sqrt(size) / max(np.sqrt(sums[group, 1]), 1e-12), 1)
            for unit in range(units):
                weights[unit] *= np.float32(kept)


@compiled
def _grid(array: Array, start: int, rows: int, columns: int) -> Array:
    return array[start : start + rows * columns].reshape(rows, columns)


@compiled
def epoch(
    state: Array,
    widths: Array,
    slope: float,
    loss: int,
    examples: tuple[Array, Array, Array, Array, Array],
    order: Array,
    batch: int,
    rate: float,
    steps: int,
    adam: bool,
    group_of: Array,
    penalty: float,
) -> float:
    """The total loss of the rows in `order`. Each batch is followed by a step, unless the `rate` is 0.

    The rows of `state` are the network's numbers, their gradient, and Adam's means and squares after `steps` steps.
    """
    x, weights, targets, offsets, sizes = examples
    last, most = len(widths) - 1, min(batch, len(order))
    starts, places = np.zeros(last + 1, np.int64), np.zeros(last + 2, np.int64)
    for layer in range(last + 1):
        places[layer + 1] = places[layer] + most * widths[layer]
        if layer:
            starts[layer] = starts[layer - 1] + (widths[layer - 1] + 1) * widths[layer]
    values, slopes = np.empty(places[-1], np.float32), np.empty(places[-1], np.float32)
    losses, total, one, leak = np.empty(most), 0.0, np.float32(1), np.float32(slope)
    for first in range(0, len(order), batch):
        rows = order[first : first + batch]
        count = len(rows)
        below = _grid(values, places[0], count, widths[0])
        for place, row in enumerate(rows):
            for column in range(widths[0]):
                below[place, column] = x[row, column]
        for layer in range(1, last + 1):
            above = _grid(slopes if layer == last else values, places[layer], count, widths[layer])
            np.dot(below, _grid(state[0], starts[layer - 1], widths[layer - 1], widths[layer]), above)
            biases = state[0][starts[layer] - widths[layer] : starts[layer]]
            _shift_and_rectify(above, biases, one if layer == last else leak)
            below = above
        total += losses_and_slopes(loss, below, rows, weights, targets, offsets, sizes, losses)
        if rate == 0:
            continue
        for layer in range(last, 0, -1):
            back = _grid(slopes, places[layer], count, widths[layer])
            above = _grid(slopes if layer == last else values, places[layer], count, widths[layer])
            biases = state[1][starts[layer] - widths[layer] : starts[layer]]
            _back_through_rectifier(back, above, one if layer == last else leak, biases)
            start, inputs, outputs = starts[layer - 1], widths[layer - 1], widths[layer]
            below = _grid(values, places[layer - 1], count, inputs)
            np.dot(below.T, back, _grid(state[1], start, inputs, outputs))
            if layer > 1:
                earlier = _grid(slopes, places[layer - 1], count, inputs)
                np.dot(back, _grid(state[0], start, inputs, outputs).T, earlier)
        steps += 1
        _step(state, rate, steps, adam, batch)
        if penalty:
            _shrink(state, widths[1], group_of, rate * penalty, steps, adam)
    return total
