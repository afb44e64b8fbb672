"""The lasso path of a logit, by three libraries.

Each minimises mean log loss + penalty · Σ |coefficient|, starts each fit from the one before, and gives a row
of parameters for each penalty, the intercept first.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from glum import GeneralizedLinearRegressor
from numpy.typing import NDArray
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Logistic
from skglm.penalties import L1
from skglm.solvers import ProxNewton
from sklearn.linear_model import LogisticRegression

Floats = NDArray[np.float64]


class Solver(NamedTuple):
    path: Callable[[Floats, Floats, Floats], Floats]
    order: Literal["C", "F"]
    """The memory layout that suits it."""


def _scikit_learn(x: Floats, y: Floats, penalties: Floats) -> Floats:
    """SAGA is its one lasso solver that leaves the intercept unpenalised."""
    model = LogisticRegression(l1_ratio=1, solver="saga", warm_start=True, tol=1e-2, random_state=0)
    fits = (model.set_params(C=1 / (penalty * len(y))).fit(x, y) for penalty in penalties)
    return np.array([np.r_[fit.intercept_, fit.coef_[0]] for fit in fits])


def _glum(x: Floats, y: Floats, penalties: Floats) -> Floats:
    model = GeneralizedLinearRegressor(
        family="binomial", l1_ratio=1, alpha_search=True, alpha=penalties.tolist()
    ).fit(x, y)
    return np.c_[model.intercept_path_, model.coef_path_]


def _skglm(x: Floats, y: Floats, penalties: Floats) -> Floats:
    model = GeneralizedLinearEstimator(Logistic(), L1(1.0), ProxNewton(warm_start=True))
    fits = (model.set_params(penalty=L1(float(penalty))).fit(x, y) for penalty in penalties)
    return np.array([np.r_[fit.intercept_, fit.coef_.ravel()] for fit in fits])


SOLVERS = {
    "scikit-learn": Solver(_scikit_learn, "C"),
    "glum": Solver(_glum, "F"),
    "skglm": Solver(_skglm, "F"),
}
