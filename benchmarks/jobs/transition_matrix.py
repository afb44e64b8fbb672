"""From a panel to a matrix for each month and one for all months, with intervals."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Ratio, agree, timed
from benchmarks.rivals import cohort_estimator
from rollrate.models.chains.transitions import count_transitions, estimate, with_next_state
from rollrate.months import add_months
from rollrate.panel.states import CHAIN, LIVE

_ROWS, _MONTHS = 1_000_000, 60
_MATRIX = np.array(
    [
        [0.975, 0.012, 0.000, 0.000, 0.013, 0.000],
        [0.400, 0.430, 0.160, 0.000, 0.010, 0.000],
        [0.150, 0.150, 0.340, 0.350, 0.010, 0.000],
        [0.050, 0.010, 0.020, 0.875, 0.005, 0.040],
        [0.000, 0.000, 0.000, 0.000, 1.000, 0.000],
        [0.000, 0.000, 0.000, 0.000, 0.000, 1.000],
    ]
)


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    coded = _histories(round(_ROWS * scale))
    panel = coded.select(
        loan_id=pl.col("ID").cast(pl.String).str.zfill(12),
        month=add_months(pl.lit(date(2020, 1, 1)), pl.col("Time")),
        state=pl.Series(CHAIN).gather(coded["State"]),
        balance=200_000.0 - 500 * pl.col("Time"),
    )
    rows = coded.to_pandas()

    def matrices() -> pl.DataFrame:
        moves = count_transitions(with_next_state(panel, 1), ["month"])
        return estimate(moves, ["month"], estimate(moves))

    ours, theirs = timed(matrices, 2), timed(lambda: cohort_estimator.count_transitions(rows, CHAIN), 2)
    # Its probabilities keep censored rows in their denominators, so the counts are what can be compared.
    counts = ours.answer["n"].to_numpy().reshape(-1, len(CHAIN), len(CHAIN))
    yield Ratio(
        f"transition matrix, {len(panel):,} rows",
        "transitionMatrix's cohort estimator",
        ours.seconds,
        theirs.seconds,
        100,
        agree("each month's counts", float(np.abs(counts - theirs.answer).max()), 0),
    )


def _histories(rows: int) -> pl.DataFrame:
    """Loans that start current and follow the matrix, each up to its exit."""
    random, loans = np.random.default_rng(0), max(1, rows // 30)
    states = np.zeros((loans, _MONTHS), np.int64)
    for month in range(1, _MONTHS):
        bounds = _MATRIX.cumsum(axis=1)[states[:, month - 1], :-1]
        states[:, month] = (random.random((loans, 1)) >= bounds).sum(axis=1)
    loan, time = np.nonzero(np.c_[np.ones(loans, bool), states[:, :-1] < len(LIVE)])
    return pl.DataFrame({"ID": loan, "Time": time, "State": states[loan, time]}).head(rows)
