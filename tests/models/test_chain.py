import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.stats.proportion import proportion_confint

from rollrate.models.chains.markov import MarkovChain, wilson_interval

STATES = ["current", "dpd30", "dpd60", "dpd90", "prepaid", "liquidated"]
EXITS = STATES[4:]
REFERENCE = [
    [0.998104, 0.000279, 0, 0, 0.001527, 0.000090],
    [0.001792, 0.965812, 0.020985, 0, 0.000295, 0.011116],
    [0.000447, 0.000596, 0.973261, 0.005363, 0.000298, 0.020036],
    [0, 0, 0, 0.977839, 0, 0.022161],
]


def test_reference_matrix():
    chain = MarkovChain.from_matrix(REFERENCE, STATES, EXITS)
    ends = chain.absorption_probabilities()
    assert list(ends.index) == STATES[:4]
    assert list(ends["prepaid"]) == pytest.approx([0.8151, 0.0675, 0.0263, 0], abs=1e-3)
    assert list(ends.sum(axis=1)) == pytest.approx([1] * 4, abs=1e-12)
    assert list(chain.absorption_times()) == pytest.approx([541.07, 92.95, 57.56, 45.125], rel=1e-3)
    assert chain.unobserved == chain.trapped == []


def test_gamblers_ruin_with_exits_at_both_ends():
    counts = [[1, 0, 1, 0, 0], [0, 3, 0, 3, 0], [0, 0, 7, 0, 7]]
    chain = MarkovChain.from_counts(counts, range(5), [4, 0])
    assert list(chain.absorption_probabilities()[4]) == pytest.approx([0.25, 0.5, 0.75])
    assert list(chain.absorption_times()) == pytest.approx([3, 4, 3])


def test_every_layout_gives_the_same_chain():
    live = pd.DataFrame(REFERENCE, index=STATES[:4], columns=STATES)
    expected = MarkovChain.from_matrix(REFERENCE, STATES, EXITS).matrix
    layouts = [live, live.iloc[::-1, ::-1], expected, expected.to_numpy(), pd.DataFrame(REFERENCE)]
    for table in [*layouts, pl.from_pandas(live)]:
        for build in (MarkovChain.from_matrix, MarkovChain.from_counts):
            pd.testing.assert_frame_equal(build(table, STATES, EXITS).matrix, expected)


def test_crosstab_that_lacks_a_state():
    counts = pd.crosstab(pd.Series(["a", "a", "a", "a"]), pd.Series(["out", "a", "a", "a"]))
    chain = MarkovChain.from_counts(counts, ["a", "b", "out"], "out")
    assert chain.matrix.to_numpy().tolist() == [[0.75, 0, 0.25], [0, 1, 0], [0, 0, 1]]
    assert chain.unobserved == chain.trapped == ["b"]
    assert list(chain.absorption_times()) == [4, np.inf]


def test_a_closed_loop_takes_its_share():
    counts = [[2, 1, 0, 0, 1], [0, 0, 5, 0, 0], [0, 5, 0, 0, 0], [0, 0, 0, 1, 1]]
    chain = MarkovChain.from_counts(counts, ["risky", "x", "y", "safe", "out"], ["out"])
    assert (chain.trapped, chain.unobserved) == (["x", "y"], [])
    assert list(chain.absorption_probabilities()["out"]) == pytest.approx([0.5, 0, 0, 1])
    assert list(chain.absorption_times()) == [np.inf, np.inf, np.inf, 2]


def test_absorbing_states_are_not_inferred():
    chain = MarkovChain.from_matrix([[0.5, 0.5], [0, 1]], ["a", "b"], [])
    assert chain.trapped == ["a", "b"]
    assert chain.absorption_probabilities().shape == (2, 0)


def test_a_very_rare_exit_keeps_its_digits():
    chain = MarkovChain.from_counts([[1e17, 1]], ["a", "out"], ["out"])
    assert chain.absorption_times()["a"] == pytest.approx(1e17)


def test_first_passage_counts_loans_that_cure_afterwards():
    chain = MarkovChain.from_matrix([[0.8, 0.1, 0.1], [1, 0, 0]], ["ok", "late", "out"], ["out"])
    assert list(chain.first_passage(["late"], 2)) == pytest.approx([0.18, 1, 0])
    assert list(chain.first_passage("late", 0)) == [0, 1, 0]
    assert chain.n_step(2).loc["ok", "late"] == pytest.approx(0.08)


@pytest.mark.parametrize("seed", range(25))
def test_absorption_is_the_limit_of_many_steps(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 9, (4, 6)) * (rng.random((4, 6)) < 0.35)
    chain = MarkovChain.from_counts(counts, STATES, EXITS)
    limit = chain.n_step(20_000).loc[STATES[:4], EXITS]
    np.testing.assert_allclose(chain.absorption_probabilities(), limit, atol=1e-9)
    np.testing.assert_array_equal(np.isinf(chain.absorption_times()), limit.sum(axis=1) < 1 - 1e-9)


def test_editing_the_matrix_leaves_the_chain_alone():
    chain = MarkovChain.from_counts([[1, 1]], ["a", "out"], ["out"])
    matrix = chain.matrix
    matrix.iloc[0, 0] = 9
    assert chain.matrix.iloc[0, 0] == 0.5


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.9, 0.0966]], "sums to 0.9966"),
        ([[0, 0]], "sums to 0,"),
        ([[1.1, -0.1]], "not negative"),
        ([[np.nan, 1]], "is nan"),
        ([[0.5, 0.5], [0.1, 0.9]], "declared absorbing"),
        ([[0.5, 0.25, 0.25]], "shape"),
        ([[0.5, 0.5], [1]], "equal length"),
        (pd.DataFrame([[0.5, 0.5]], index=["a"], columns=["a", "gone"]), "gone"),
        (pl.DataFrame({"out": [0.1], "a": [0.9]}), "in that order"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        MarkovChain.from_matrix(matrix, ["a", "out"], ["out"])


def test_bad_states_and_steps_are_refused():
    with pytest.raises(ValueError, match="only once"):
        MarkovChain.from_counts(np.eye(2), ["a", "a"], [])
    with pytest.raises(ValueError, match="not among the states"):
        MarkovChain.from_counts(np.eye(2), ["a", "b"], ["c"])
    for steps in (-1, 1.5):
        with pytest.raises(ValueError, match="whole number"):
            MarkovChain.from_matrix(REFERENCE, STATES, EXITS).n_step(steps)


def test_wilson_interval_matches_statsmodels():
    successes, trials = np.array([0, 3, 2.5, 40]), np.array([10, 1000, 7.25, 40])
    expected = proportion_confint(successes, trials, alpha=0.1, method="wilson")
    np.testing.assert_allclose(wilson_interval(successes, trials, 0.9), expected, atol=1e-12)
    assert wilson_interval(0, 0) == (0, 1)
    with pytest.raises(ValueError, match="between 0 and the number of trials"):
        wilson_interval(3, 2)
