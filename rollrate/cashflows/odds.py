"""The odds of each move in each month of a batch, for each kind of transition model.

Each function prepares for a portfolio, and returns a function from a batch to an array of moves × rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.cashflows.covariates import Batch, Covariates
from rollrate.cashflows.standard import monthly_rates
from rollrate.models.learning.network import Network
from rollrate.models.reference.response import Response
from rollrate.models.transition.logit import MonthlyLogit
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings.risk import Assumptions

Odds = Callable[[Batch], NDArray[Any]]
_CACHED_ROWS = 1024


def _exp(scores: NDArray[np.float32]) -> NDArray[np.float32]:
    from rollrate.cashflows.covariate_kernels import exponentiate

    exponentiate(scores.reshape(-1))
    return scores


def no_odds(covariates: Covariates) -> Odds:
    return lambda batch: np.empty((0, np.prod(batch.shape)), np.float32)


def _log_odds(model: MonthlyLogit, covariates: Covariates) -> Odds:
    intercepts = np.array([move.intercept for move in model.moves])
    return (
        covariates.linear(model.whole_design, model.weights, intercepts)
        if model.moves
        else no_odds(covariates)
    )


def logit_odds(model: MonthlyLogit, covariates: Covariates) -> Odds:
    """For each of the model's moves."""
    log_odds = _log_odds(model, covariates)
    return lambda batch: _exp(log_odds(batch))


def joined_odds(parts: Sequence[Callable[[Covariates], Odds]], covariates: Covariates) -> Odds:
    """The rows of each in turn."""
    each = [part(covariates) for part in parts]
    return lambda batch: np.vstack([odds(batch) for odds in each])


def network_odds(model: Network, states: list[int], covariates: Covariates) -> Odds:
    """From each of `states` to all of `CHAIN`. The state only shifts the first layer, so the rest is shared."""
    own = np.array([term.field == "state" for term in model.design.terms])
    flags = model.design.keep(np.flatnonzero(own)).matrix(pl.DataFrame({"state": LIVE}))[states]
    others = model.design.keep(np.flatnonzero(~own))
    linears = [covariates.linear(others, member.layers[0].weights[~own]) for member in model.members]
    base = model.base.leaving(states) if isinstance(model.base, MonthlyLogit) else None
    base_log_odds = _log_odds(base, covariates) if base else None

    def odds(batch: Batch) -> NDArray[Any]:
        scores = np.zeros((len(states), len(CHAIN), np.prod(batch.shape)), np.float32)
        for member, linear in zip(model.members, linears, strict=True):
            first, *later = member.layers
            shared, shifts = linear(batch), flags @ first.weights[own] + first.biases
            for start in range(0, shared.shape[1], _CACHED_ROWS):
                rows = slice(start, start + _CACHED_ROWS)
                for total, shift in zip(scores, shifts, strict=True):
                    x = shared[:, rows] + shift[:, None]
                    for layer in later:
                        x = layer.weights.T @ np.maximum(x, member.slope * x, out=x)
                        x += layer.biases[:, None]
                    total[:, rows] += x
        scores /= len(model.members) * model.temperature
        scores += model.offsets[states, :, None].astype(np.float32)
        if base and base_log_odds:
            added = np.full_like(scores, -np.inf)
            added[range(len(states)), np.take(base.reference, states)] = 0
            for move, row in zip(base.moves, base_log_odds(batch), strict=True):
                added[states.index(move.start), move.end] = row
            scores += added
        scores -= scores.max(axis=1, keepdims=True)
        return _exp(scores.reshape(-1, scores.shape[2]))

    return odds


def speed_odds(assumptions: Assumptions, response: Response, covariates: Covariates) -> Odds:
    """Of paying as due, prepaying and defaulting. The `response` is for default and then for prepayment."""
    shifts = covariates.linear(response.design, response.weights[:, ::-1]) if response.design.terms else None
    ages = covariates.loans["age"].fill_null(0).to_numpy()

    def odds(batch: Batch) -> NDArray[Any]:
        age = (np.arange(1, batch.shape[0] + 1)[:, None] + ages[batch.places]).ravel().clip(0)
        each_age = np.arange(age.max() + 1)
        mdr = monthly_rates(each_age, mdr=None, cdr=assumptions.cdr, sda=assumptions.sda)
        smm = np.minimum(monthly_rates(each_age, smm=None, cpr=assumptions.cpr, psa=assumptions.psa), 1 - mdr)
        found = np.array([1 - mdr - smm, smm, mdr]).take(age, axis=1)
        if shifts:
            found[1:] *= np.exp(shifts(batch))
        return found

    return odds
