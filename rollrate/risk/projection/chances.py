"""A monthly model's probabilities from several live states, with the work on its inputs done once.

Each function gives an array of those states × next states × rows, equal to what the model's `predict` gives.
"""

import numpy as np
import polars as pl

from rollrate.models.learning.contract import Floats, Model
from rollrate.models.learning.network import Network
from rollrate.models.learning.rates import Rates
from rollrate.models.monthly.logit import MonthlyLogit
from rollrate.panel.states import CHAIN, LIVE
from rollrate.risk.projection.months import Months

# Scores are held within this, so that their exponentials are finite in single precision.
_LARGEST_SCORE = 80
_CACHED_ROWS = 1024


def model_chances(model: Model, months: Months, states: list[int]) -> Floats:
    """`states` are places in `LIVE`."""
    if isinstance(model, Rates):
        return constant(model.table[states], months)
    if isinstance(model, MonthlyLogit):
        return _logit(model, months, states)
    if isinstance(model, Network):
        return _network(model, months, states)
    rows = months.frame([name for name in model.inputs if name != "state"])
    return np.array([model.predict(rows.with_columns(state=pl.lit(LIVE[s]))).T for s in states])


def constant(matrix: Floats, months: Months) -> Floats:
    return np.repeat(matrix[:, :, None], len(months), axis=2)


def _logit(model: MonthlyLogit, months: Months, states: list[int]) -> Floats:
    scores = months.linear(model.design, np.column_stack([move.coefficients for move in model.moves]))
    odds = np.zeros((len(states), len(CHAIN), len(months)))
    odds[np.arange(len(states)), np.take(model.reference, states)] = 1
    for move, score in zip(model.moves, scores.T, strict=True):
        if move.start in states:
            capped = np.minimum(score + np.float32(move.intercept), _LARGEST_SCORE)
            odds[states.index(move.start), move.end] = np.exp(capped)
    odds *= (1 - model.fixed[states].sum(axis=1))[:, None, None] / odds.sum(axis=1, keepdims=True)
    odds += model.fixed[states, :, None]
    return odds


def _network(model: Network, months: Months, states: list[int]) -> Floats:
    """The state only shifts the first layer, so the rest of that layer is shared."""
    own = np.array([term.field == "state" for term in model.design.terms])
    flags = model.design.keep(np.flatnonzero(own)).matrix(pl.DataFrame({"state": LIVE}))[states]
    scores = np.zeros((len(states), len(CHAIN), len(months)))
    for member in model.members:
        first, *later = member.layers
        shared = months.linear(model.design.keep(np.flatnonzero(~own)), first.weights[~own])
        shifts = flags @ first.weights[own] + first.biases
        for start in range(0, len(months), _CACHED_ROWS):
            rows = slice(start, start + _CACHED_ROWS)
            for total, shift in zip(scores, shifts, strict=True):
                x = shared[rows] + shift
                for layer in later:
                    x = np.maximum(x, member.slope * x, out=x) @ layer.weights
                    x += layer.biases
                total[:, rows] += x.T
    scores /= len(model.members) * model.temperature
    scores += model.offsets[states, :, None]
    scores -= scores.max(axis=1, keepdims=True)
    odds = np.exp(scores, out=scores)
    odds /= odds.sum(axis=1, keepdims=True)
    return odds
