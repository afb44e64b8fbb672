import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, chi2_contingency, fisher_exact
from statsmodels.stats.multitest import multipletests

from rollrate.models.chains.chi_squared import holm, homogeneity_test, order_test

pytestmark = pytest.mark.filterwarnings("ignore:Some moves are too rare")

DENSE = np.array([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.2, 0.2, 0.6]])
LOANS = np.array(
    [
        [0.98078, 0.0064, 0.0001, 0.00001, 0.0127, 0.00001],
        [0.37, 0.45, 0.165, 0.002, 0.0125, 0.0005],
        [0.12, 0.14, 0.35, 0.38, 0.008, 0.002],
        [0.04, 0.005, 0.015, 0.905, 0.005, 0.03],
    ]
)
OCCUPANCY = np.array([0.975, 0.012, 0.003, 0.01])


def moves(rng, matrix, months):
    shares = OCCUPANCY if len(matrix) == 4 else np.full(3, 1 / 3)
    return rng.multinomial(rng.multinomial(months, shares), matrix)


def triples(rng, matrix, months):
    """Counts[present][past][future] from a first-order chain."""
    arrivals = moves(rng, matrix, months)[:, : len(matrix)].T
    return np.array([rng.multinomial(past, row) for past, row in zip(arrivals, matrix, strict=True)])


def rejection_rate(test, runs=600):
    rng = np.random.default_rng(1)
    return np.mean([test(rng).p_value <= 0.05 for _ in range(runs)])


def test_published_order_test():
    result = order_test(
        [
            [[247, 86, 29], [86, 27, 23], [29, 13, 8]],
            [[70, 32, 24], [29, 35, 26], [37, 23, 18]],
            [[13, 16, 31], [17, 17, 34], [20, 45, 59]],
        ]
    )
    assert (result.statistic, result.dof) == (pytest.approx(26.09575, abs=1e-5), 12)
    assert result.p_value == pytest.approx(chi2.sf(26.09575, 12), rel=1e-5)
    assert result.sparse_share == 0


def test_homogeneity_adds_up_scipys_tables():
    rng = np.random.default_rng(0)
    groups = [moves(rng, DENSE, months) for months in (500, 900, 300)]
    tables = [chi2_contingency([group[state] for group in groups]) for state in range(3)]
    result = homogeneity_test(*groups)
    assert result.statistic == pytest.approx(sum(table.statistic for table in tables))
    assert result.dof == 12
    assert homogeneity_test(*groups, simulations=99) == result


def test_empty_columns_and_groups_are_dropped():
    result = homogeneity_test([[30, 10, 0], [4, 4, 1]], [[10, 30, 0], [0, 0, 0]], np.zeros((2, 3)))
    assert (result.statistic, result.dof) == (20, 1)


def test_nothing_to_compare_gives_no_p_value():
    result = homogeneity_test([[5, 0]], [[9, 0]])
    assert result.dof == 0
    assert np.isnan(result.p_value)


def test_frames_are_aligned_by_label():
    a = pd.DataFrame([[30, 10, 12], [8, 20, 30]], index=["x", "y"], columns=["x", "y", "out"])
    b = pd.DataFrame([[25, 9], [14, 33]], index=["y", "x"], columns=["y", "x"])
    assert homogeneity_test(a, b) == homogeneity_test(a.to_numpy(), [[33, 14, 0], [9, 25, 0]])
    with pytest.raises(ValueError, match="in common"):
        homogeneity_test(a, pd.DataFrame(a.to_numpy()))
    with pytest.raises(ValueError, match="labels differ"):
        homogeneity_test(a, a.iloc[::-1], a.to_numpy())


@pytest.mark.parametrize(
    ("counts", "message"),
    [(DENSE, "not probabilities"), (-np.eye(3), "negative"), (np.eye(2), "one shape"), ([1], "dimensions")],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        homogeneity_test(np.ones((3, 3)), counts)


def test_sparse_tables_warn_unless_simulated(recwarn):
    a, b = [[20, 0]], [[1, 1]]
    simulated = homogeneity_test(a, b, simulations=9999)
    assert not recwarn
    assert simulated.p_value == pytest.approx(fisher_exact([*a, *b]).pvalue, abs=0.01)
    with pytest.warns(UserWarning, match="too rare"):
        assert homogeneity_test(a, b).sparse_share == 0.75


def test_simulation_copes_with_billions_of_moves():
    result = homogeneity_test([[2 * 10**9, 2 * 10**7, 1]], [[10**9, 10**7, 0]], simulations=199)
    assert result.p_value > 0.5


@pytest.mark.parametrize(
    ("matrix", "sizes", "simulations"),
    [
        (DENSE, [2000, 1000], 0),
        (DENSE, [1000] * 6, 0),
        (LOANS, [500_000, 300_000], 0),
        (LOANS, [200_000, 4000], 199),
        (LOANS, [2000, 10_000, 50_000, 20_000, 3000], 199),
    ],
)
def test_homogeneity_rejects_a_true_null_one_time_in_twenty(matrix, sizes, simulations):
    def test(rng):
        return homogeneity_test(*(moves(rng, matrix, size) for size in sizes), simulations=simulations)

    assert 0.025 < rejection_rate(test) < 0.075


@pytest.mark.parametrize(("matrix", "months", "simulations"), [(DENSE, 3000, 0), (LOANS, 200_000, 199)])
def test_order_rejects_a_true_null_one_time_in_twenty(matrix, months, simulations):
    def test(rng):
        return order_test(triples(rng, matrix, months), simulations=simulations)

    assert 0.025 < rejection_rate(test, runs=1200) < 0.075


@pytest.mark.parametrize("simulations", [0, 199])
def test_planted_differences_are_found(simulations):
    fewer_cures = LOANS.copy()
    fewer_cures[1, :2] += [-0.1, 0.1]

    def groups(rng):
        a, b = moves(rng, LOANS, 200_000), moves(rng, fewer_cures, 200_000)
        return homogeneity_test(a, b, simulations=simulations)

    def relapses(rng):
        counts = triples(rng, LOANS, 1_000_000)
        counts[0, 1] = rng.multinomial(counts[0, 1].sum(), LOANS[0] + [-0.1, 0.1, 0, 0, 0, 0])
        return order_test(counts, simulations=simulations)

    assert rejection_rate(groups, runs=40) > 0.9
    assert rejection_rate(relapses, runs=40) > 0.9


def test_holm_matches_statsmodels_and_skips_missing_values():
    p = np.random.default_rng(0).random(12) ** 3
    np.testing.assert_allclose(holm(p), multipletests(p, method="holm")[1])
    np.testing.assert_allclose(holm([0.04, np.nan, 0.01]), [0.04, np.nan, 0.02])
    assert holm([]).size == 0
