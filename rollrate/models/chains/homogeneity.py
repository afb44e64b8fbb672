"""A book's tests of its chain: whether segments differ, whether years differ, and whether the past matters."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import TooLittleData
from rollrate.models.chains.chi_squared import holm, homogeneity_test
from rollrate.models.chains.transitions import (
    WHOLE_BOOK,
    counts_of,
    require_transitions,
)
from rollrate.notes import note
from rollrate.panel.panel import Facts
from rollrate.panel.states import LIVE
from rollrate.tables import Column, Frames, Table

c = pl.col
Counts = NDArray[np.int64]
SIGNIFICANCE = 0.05
SIMULATIONS = 9_999
"""Enough for Holm's adjustment to be able to reject among the 435 pairs of 30 segments."""

RESULT = (
    Column("statistic", "number", "Pearson's chi-squared, on counts of moves."),
    Column("dof", "count", "Degrees of freedom, after empty rows and columns are dropped."),
    Column(
        "p_value",
        "number",
        "Simulated where some moves are rare, and then never below 0.0001. NULL if nothing could be compared.",
    ),
)
HOMOGENEITY_TESTS = Table(
    "homogeneity_tests",
    "Whether two segments share one transition matrix. Each pair appears once.",
    (Column("segment_a", "text", "One segment."), Column("segment_b", "text", "The other.")),
    (*RESULT, Column("p_holm", "number", "The p-value after Holm's adjustment for the number of pairs.")),
)
_GROUPS = {"homogeneity": "segments", "stationarity": "calendar years", "order": "earlier states"}
CHAIN_TESTS = Table(
    "chain_tests",
    "Whether one transition matrix describes the whole book.",
    (
        Column(
            "test",
            "text",
            "Homogeneity across all segments, stationarity across calendar years, or first against second order.",
            tuple(_GROUPS),
        ),
    ),
    RESULT,
)


def compare(*groups: Counts) -> tuple[float, int, float | None]:
    """The columns of `RESULT` for the hypothesis that these groups share one matrix."""
    if len(groups) < 2:
        return 0.0, 0, None
    test = homogeneity_test(*groups, simulations=SIMULATIONS)
    return test.statistic, test.dof, test.p_value if test.dof else None


def with_holm(tests: pl.DataFrame) -> pl.DataFrame:
    """Adds `p_holm`, with these rows as the family."""
    return tests.with_columns(p_holm=pl.Series(holm(tests["p_value"].to_numpy()), nan_to_null=True))


def observed_states(facts: Facts) -> Sequence[str]:
    """The states whose moves are evidence. A rebuilt history's late states only follow from its outcome."""
    return LIVE[:1] if facts.reconstructed else LIVE


def build_tests(
    transitions: pl.DataFrame, by_year: pl.DataFrame, by_past: pl.DataFrame, facts: Facts
) -> Frames:
    require_transitions(transitions)
    starts = observed_states(facts)
    segments = _counts_by(transitions.filter(c("segment") != WHOLE_BOOK), "segment", starts)
    groups = {
        "homogeneity": segments,
        "stationarity": _counts_by(by_year, "year", starts),
        # The order test is the test of homogeneity between loans that came from different states.
        "order": _counts_by(by_past, "past_state", starts),
    }
    if facts.reconstructed:
        del groups["order"]
        note(
            "info", "The tests use moves from current only, as late states were rebuilt from loans' outcomes."
        )
        note("skipped", "The order test was skipped: rebuilt histories follow a fixed path through arrears.")

    tests = pl.DataFrame(
        [(test, *compare(*counts.values())) for test, counts in groups.items()],
        CHAIN_TESTS.schema,
        orient="row",
    )
    if not tests["dof"].sum():
        raise TooLittleData("none of its tests has two groups of moves to compare")
    for test in tests.filter(dof=0)["test"]:
        note("skipped", f"The {test} test was skipped: no two {_GROUPS[test]} have moves to compare.")
    pairs = [(a, b, *compare(segments[a], segments[b]), None) for a, b in combinations(segments, 2)]
    return {
        HOMOGENEITY_TESTS.name: with_holm(pl.DataFrame(pairs, HOMOGENEITY_TESTS.schema, orient="row")),
        CHAIN_TESTS.name: tests.filter(c("dof") > 0),
    }


def _counts_by(matrices: pl.DataFrame, group: str, starts: Sequence[str]) -> dict[str, Counts]:
    parts = matrices.sort(group).partition_by(group, as_dict=True)
    return {str(name): counts_of(matrix, starts) for (name,), matrix in parts.items()}
