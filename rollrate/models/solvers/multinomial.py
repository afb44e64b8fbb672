"""A multinomial logit with a ridge penalty and bounds on its coefficients, which scikit-learn's does not take."""

import numpy as np
from numpy.typing import NDArray

from rollrate.lazy import Bounds, minimize
from rollrate.models.solvers.blas import one_thread
from rollrate.models.solvers.logistic import Design, Floats


@one_thread()
def fit_multinomial(
    x: Design,
    y: NDArray[np.int64],
    weights: Floats,
    ridge: float,
    reference: int,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """The intercepts and then each column's coefficients × outcomes. Those of the `reference` outcome are 0.

    It minimises the mean log loss plus `ridge` ÷ 2 times the squares of each column's coefficients about their mean,
    so the fit does not depend on the reference unless `bounds`, one pair for each column, bind.
    """
    shares, rows = weights / weights.sum(), np.arange(len(y))
    totals = np.bincount(y, shares)
    others = np.arange(len(totals)) != reference

    def expanded(free: Floats) -> Floats:
        found = np.zeros((1 + x.shape[1], len(totals)))
        found[:, others] = free.reshape(len(found), -1)
        return found

    def objective(free: Floats) -> tuple[float, Floats]:
        full = expanded(free)
        scores = full[1:].T.astype(x.dtype) @ x.T + full[0, :, None]
        scores -= scores.max(axis=0)
        odds = np.exp(scores)
        sums = odds.sum(axis=0)
        centred = full[1:] - full[1:].mean(axis=1, keepdims=True)
        loss = shares @ (np.log(sums) - scores[y, rows]) + ridge / 2 * np.square(centred).sum()
        errors = odds * (shares / sums)
        errors[y, rows] -= shares
        gradient = np.vstack([errors.sum(axis=1), (errors.astype(x.dtype) @ x).T + ridge * centred])
        return float(loss), gradient[:, others].ravel()

    start = np.zeros((1 + x.shape[1], len(totals) - 1))
    start[0] = np.log(totals[others] / totals[reference]).clip(-15, 15)
    lower, upper = (
        np.repeat(np.append(end, each), start.shape[1])
        for end, each in zip((-np.inf, np.inf), bounds, strict=True)
    )
    options = {"maxiter": 200, "gtol": 1e-4, "ftol": 1e-8, "maxcor": 30}
    return expanded(
        minimize(
            objective,
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            options=options,
        ).x
    )
