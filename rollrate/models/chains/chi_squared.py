"""Tests of a chain's assumptions, on counts of moves: one contingency table for each starting state."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollrate.lazy import pandas as pd
from rollrate.notes import note

Floats = NDArray[np.float64]

# Cochran's rule: trust the chi-squared curve if no expected count is under 1 and few are under 5.
_TINY, _SMALL, _SMALL_SHARE = 1, 5, 0.2


@dataclass(frozen=True)
class ChiSquaredTest:
    """Pearson's test, summed over starting states.

    Attributes:
        statistic: the sum of (observed − expected)² ÷ expected, with no continuity correction.
        dof: degrees of freedom, after empty rows and columns are dropped.
        p_value: NaN if `dof` is 0, since nothing could be compared.
        sparse_share: the share of the cells compared whose expected count is under 5.
    """

    statistic: float
    dof: int
    p_value: float
    sparse_share: float


def homogeneity_test(
    counts_a: ArrayLike, counts_b: ArrayLike, *more: ArrayLike, simulations: int = 0
) -> ChiSquaredTest:
    """Test whether groups of loans share one transition matrix. With periods as groups, tests stationarity.

    Each argument counts the moves from each row's state to each column's; pandas frames are aligned by
    label. The p-value comes from the chi-squared curve, which rare moves in groups of unequal size can
    make too small. Give `simulations`, such as 9,999, to have tables with rare moves redrawn with their
    margins fixed instead. That p-value is repeatable, and never below 1 ÷ (simulations + 1).

    >>> test = rollrate.homogeneity_test([[90, 10]], [[70, 30]])
    >>> round(test.statistic, 6), test.dof
    (12.5, 1)
    """
    groups = [_counts(group, dimensions=2) for group in _aligned([counts_a, counts_b, *more])]
    if len({group.shape for group in groups}) > 1:
        raise ValueError(f"The groups' counts must have one shape; got {[group.shape for group in groups]}.")
    return _pearson(np.stack(groups, axis=1), simulations)


def order_test(counts: ArrayLike, *, simulations: int = 0) -> ChiSquaredTest:
    """Test a first-order chain against a second-order one, on counts[present][past][future].

    A small p-value says that where a loan came from helps to predict where it goes next.
    `simulations` is as for `homogeneity_test`.

    >>> rollrate.order_test([[[90, 10], [45, 5]]]).p_value
    1.0
    """
    return _pearson(_counts(counts, dimensions=3), simulations)


def holm(p_values: ArrayLike) -> Floats:
    """Holm's adjusted p-values, in the order given. A NaN stays NaN and does not count as a test."""
    p = np.array(p_values, dtype=float)
    if p.ndim != 1 or ((p < 0) | (p > 1)).any():
        raise ValueError("Give a flat list of p-values, each between 0 and 1.")
    tests = int((~np.isnan(p)).sum())
    order = np.argsort(p)[:tests]
    p[order] = np.maximum.accumulate(p[order] * np.arange(tests, 0, -1)).clip(max=1)
    return p


def _aligned(groups: Sequence[ArrayLike]) -> Sequence[ArrayLike]:
    """Give pandas frames the same rows and columns. Anything else is matched by position."""
    frames = [group for group in groups if isinstance(group, pd.DataFrame)]
    if len(frames) < len(groups):
        columns = {tuple(group.columns) for group in groups if hasattr(group, "columns")}
        if len(columns) > 1 or len({tuple(frame.index) for frame in frames}) > 1:
            raise ValueError("The groups' labels differ. Put them in one order, or make each a pandas frame.")
        return groups
    rows = list(dict.fromkeys(label for frame in frames for label in frame.index))
    destinations = list(dict.fromkeys(label for frame in frames for label in frame.columns))
    widths = [frame.shape[1] for frame in frames if frame.size]
    if len(widths) > 1 and sum(widths) == len(destinations):
        raise ValueError("The groups have no column label in common. Name the states alike in each.")
    return [frame.reindex(index=rows, columns=destinations, fill_value=0) for frame in frames]


def _counts(table: ArrayLike, dimensions: int) -> Floats:
    try:
        counts = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("Counts must be a table of numbers, in rows of equal length.") from error
    if counts.ndim != dimensions:
        raise ValueError(f"Counts must have {dimensions} dimensions; got shape {counts.shape}.")
    if not (np.isfinite(counts) & (counts >= 0)).all():
        raise ValueError("Counts must be finite and not negative; write 0 for a move that was never seen.")
    if (np.abs(counts - counts.round()) > 1e-6).any():
        raise ValueError(
            "The test needs whole counts of moves, not probabilities or balances: "
            "its power comes from how many moves were seen."
        )
    return counts.round()


def _pearson(tables: Iterable[Floats], simulations: int) -> ChiSquaredTest:
    from scipy.special import chdtrc  # imported late, so that importing the package stays quick

    if not isinstance(simulations, Integral) or simulations < 0:
        raise ValueError(f"The number of simulations must be a whole number, 0 or more; got {simulations!r}.")
    trimmed = (table[np.ix_(table.any(axis=1), table.any(axis=0))] for table in tables)
    compared = [table for table in trimmed if min(table.shape) > 1]
    if not compared:
        return ChiSquaredTest(0.0, 0, np.nan, 0.0)

    statistic = float(sum(_statistic(table, _expected(table)) for table in compared))
    dof = sum(map(_dof, compared))
    expected = np.concatenate([_expected(table).ravel() for table in compared])
    sparse_share = float((expected < _SMALL).mean())
    if simulations and sparse_share:
        p_value = _simulated_p_value(compared, statistic, simulations)
    else:
        p_value = float(chdtrc(dof, statistic))
        if sparse_share > _SMALL_SHARE or expected.min() < _TINY:
            note(
                "warning",
                "Some moves are too rare for the chi-squared approximation, so the p-value may be off. "
                "Pass simulations=9999 for one that allows for them.",
            )
    return ChiSquaredTest(statistic, dof, p_value, sparse_share)


def _expected(table: Floats) -> Floats:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def _statistic(tables: Floats, expected: Floats) -> Floats:
    return np.asarray(((tables - expected) ** 2 / expected).sum(axis=(-2, -1)))


def _dof(table: Floats) -> int:
    return int((table.shape[0] - 1) * (table.shape[1] - 1))


def _simulated_p_value(tables: list[Floats], statistic: float, simulations: int) -> float:
    """How often tables with the same margins, and no real difference, give as large a statistic."""
    from scipy.stats import random_table

    rng = np.random.default_rng(0)
    drawn = np.zeros(simulations)
    for table in tables:
        expected = _expected(table)
        if expected.min() >= _SMALL:
            drawn += rng.chisquare(_dof(table), simulations)
        else:
            # Patefield's method is quickest with the common moves and large groups left until last.
            rows, columns = (np.sort(table.sum(axis=axis)).astype(np.int64) for axis in (1, 0))
            redrawn = random_table.rvs(rows, columns, size=simulations, method="patefield", random_state=rng)
            drawn += _statistic(redrawn, np.outer(rows / table.sum(), columns))
    return float((1 + (drawn >= statistic * (1 - 1e-9)).sum()) / (1 + simulations))
