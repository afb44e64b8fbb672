"""transitionMatrix's cohort estimator."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from transitionMatrix import StateSpace
from transitionMatrix.estimators.cohort_estimator import CohortEstimator


def count_transitions(rows: pd.DataFrame, states: Sequence[str]) -> NDArray[np.int64]:
    """Periods × from × to. `rows` have whole numbers for ID, Time and State, and are sorted by the first two."""
    estimator = CohortEstimator(
        states=StateSpace([(str(code), name) for code, name in enumerate(states)]),
        cohort_bounds=list(range(rows["Time"].max() + 1)),
        ci={"method": "goodman", "alpha": 0.05},
    )
    # It counts the last row's move twice, unless that row is an entity of its own.
    closing = pd.DataFrame({"ID": [-1], "Time": [1], "State": [0]})
    # Its intervals divide by zero for the absorbing states.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        estimator.fit(pd.concat([rows, closing]))
    return np.array(estimator.count_set)
