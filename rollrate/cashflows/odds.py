"""The odds of each move in each month of a batch, for each kind of transition model.

Each function prepares for a portfolio, and returns a function from a batch to an array of moves × rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.cashflows.contracts import LANES
from rollrate.cashflows.covariates import Batch, Covariates
from rollrate.cashflows.standard import monthly_rates
from rollrate.models.learning.design import Matrix
from rollrate.models.learning.network import Network
from rollrate.models.reference.response import Response
from rollrate.models.transition.logit import MonthlyLogit
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings.risk import Assumptions

Odds = Callable[[Batch], NDArray[Any]]
_CACHED_ROWS = 1024
# At this temperature a correction has been dropped: what is left of it is lost in single precision.
_DROPPED = 5e8
_IMPOSSIBLE = -1e30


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
    """From each of `states` to all of `CHAIN`."""
    from rollrate.cashflows.covariate_kernels import add_to_base

    corrections = _network_scores(model, states, covariates) if model.temperature < _DROPPED else None
    base = model.base.leaving(states) if isinstance(model.base, MonthlyLogit) else None
    base_log_odds = _log_odds(base, covariates) if base else no_odds(covariates)
    offsets, rows = model.offsets[states].astype(np.float32), np.full((len(states), len(CHAIN)), -1)
    if base:
        allowed = np.eye(len(CHAIN), dtype=bool)[np.take(base.reference, states)]
        for row, move in enumerate(base.moves):
            place = states.index(move.start), move.end
            rows[place], allowed[place] = row, True
        offsets[~allowed] = _IMPOSSIBLE

    def odds(batch: Batch) -> NDArray[Any]:
        shape = (*rows.shape, np.prod(batch.shape))
        scores = corrections(batch).copy() if corrections else np.zeros(shape, np.float32)
        add_to_base(scores, offsets, rows, base_log_odds(batch))
        return _exp(scores.reshape(-1, scores.shape[2]))

    return odds


def _network_scores(model: Network, states: list[int], covariates: Covariates) -> Callable[[Batch], Matrix]:
    """States × `CHAIN` × rows, over the temperature. The state only shifts the first layer, so the rest is shared."""
    from rollrate.cashflows.covariate_kernels import rectify

    own = np.array([term.field == "state" for term in model.design.terms])
    moves = covariates.moving(model.design)
    still = ~own & ~moves
    flags = model.design.keep(np.flatnonzero(own)).matrix(pl.DataFrame({"state": LIVE}))[states]
    fixed = model.design.keep(np.flatnonzero(still)).matrix(covariates.loans)
    moving = covariates.linear(model.design.keep(np.flatnonzero(moves)), np.eye(moves.sum()))

    def forward(of_loans: Matrix, of_rows: Matrix) -> Matrix:
        scores = np.zeros((len(states), len(CHAIN), of_rows.shape[1]), np.float32)
        for member in model.members:
            (weights, biases), *later = (
                (layer.weights.astype(np.float32), layer.biases.astype(np.float32)) for layer in member.layers
            )
            starts = np.tile((of_loans @ weights[still]).T, _CACHED_ROWS // LANES)
            shifts, slopes = flags @ weights[own] + biases, weights[moves].T
            for start in range(0, of_rows.shape[1], _CACHED_ROWS):
                rows = slice(start, start + _CACHED_ROWS)
                shared = slopes @ of_rows[:, rows]
                shared += starts[:, : shared.shape[1]]
                for total, shift in zip(scores, shifts, strict=True):
                    x = shared
                    for layer, bias in later:
                        x, shift = layer.T @ rectify(x, shift, np.float32(member.slope)), bias
                    total[:, rows] += x + shift[:, None]
        scores /= len(model.members) * model.temperature
        return scores

    def scores_of(batch: Batch) -> Matrix:
        inputs, earlier = (fixed[batch.places], moving(batch)), batch.known.setdefault(id(model), [])
        for given, scores in earlier:
            if all(map(np.array_equal, given, inputs)):
                return scores
        earlier.append((inputs, scores := forward(*inputs)))
        return scores

    return scores_of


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
