import itertools
import multiprocessing
import sys

import numba
import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import special, stats

from rollrate.capital.default_kernel import _exponential
from rollrate.capital.simulation import simulate_losses
from rollrate.capital.vasicek import portfolio_var
from rollrate.notes import collect_notes


def random_book(loans, seed):
    rng = np.random.default_rng(seed)
    pd = np.append([0, 1], np.minimum(rng.lognormal(-3.5, 1.2, loans - 2), 0.9))
    return rng.lognormal(5, 1, loans), pd, rng.uniform(-0.1, 1.2, loans), rng.uniform(0, 0.5, loans)


def pattern_probabilities(pd, rho):
    """Every set of defaults in a tiny book, ordered as binary numbers, and the probability of each."""
    z = np.linspace(-8, 8, 3201)[:, None]
    given = special.ndtr((special.ndtri(pd) - np.sqrt(rho) * z) / np.sqrt(1 - rho))
    patterns = np.array(list(itertools.product([0, 1], repeat=len(pd))))[:, ::-1]
    joint = np.where(patterns[:, None], given, 1 - given).prod(axis=2) @ np.exp(-(z[:, 0] ** 2) / 2)
    return patterns, joint / joint.sum()


@pytest.mark.parametrize(
    ("pd", "rho"),
    [
        ([0.17, 0.25, 0.35, 0.48, 0.2], [0.12, 0.4, 0.2, 0.3, 0.43]),
        ([0.01, 0.05, 0.5, 0.9], [0, 0.6, 0.3, 0.1]),
        ([0.2, 0.3, 0.4], [0.99, 0.5, 0.95]),
    ],
)
def test_a_tiny_book_has_its_exact_distribution(pd, rho):
    _, exact = pattern_probabilities(np.array(pd), np.array(rho))
    losses = simulate_losses(2 ** np.arange(len(pd)), pd, 1, rho, 400_000).losses
    seen, expected = np.bincount(losses.astype(int), minlength=len(exact)), exact * len(losses)
    common = expected > 5
    assert seen[~common].sum() <= 5 + 2 * expected[~common].sum()
    assert stats.chi2.sf(np.sum((seen - expected)[common] ** 2 / expected[common]), common.sum() - 1) > 1e-3


def test_uncorrelated_loans_are_binomial():
    losses = simulate_losses(np.ones(1000), 0.0101, 1, 0, 200_000).losses
    exact = stats.binom(1000, 0.0101)
    assert losses.mean() == approx(exact.mean(), abs=4 * exact.std() / np.sqrt(200_000))
    assert [np.mean(losses <= k) for k in range(30)] == approx(exact.cdf(range(30)), abs=0.004)


def test_the_skips_are_exponential_far_into_the_tail():
    @numba.njit
    def draw(count):
        state, waits = np.uint64(1), np.empty(count)
        for i in range(count):
            state, waits[i] = _exponential(state)
        return waits

    edges = np.append(np.arange(0, 11, 0.05), np.inf)
    seen, _ = np.histogram(draw(10_000_000), edges)
    assert stats.chisquare(seen, -np.diff(np.exp(-edges)) * 10_000_000).pvalue > 0.001


def test_each_loan_defaults_at_its_own_rate():
    pd = np.random.default_rng(0).uniform(0.001, 0.3, 500)
    rate = simulate_losses(1, pd, 1, 0, 20_000).contributions(0.99)["expected_loss"]
    assert 0.001 < stats.chi2.sf(np.sum((rate - pd) ** 2 / (pd * (1 - pd) / 20_000)), 500) < 0.999


@pytest.mark.parametrize("matrix", [[[1]], [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]], np.ones((2, 2))])
def test_agrees_with_drawing_a_normal_for_every_loan(matrix):
    exposure, pd, lgd, rho = random_book(200, seed=1)
    factor, rng = np.arange(200) % len(matrix), np.random.default_rng(2)
    common = rng.multivariate_normal(np.zeros(len(matrix)), matrix, 30_000)[:, factor]
    assets = np.sqrt(rho) * common + np.sqrt(1 - rho) * rng.standard_normal(common.shape)
    brute = (assets < special.ndtri(pd)) @ (exposure * lgd)
    result = simulate_losses(exposure, pd, lgd, rho, 60_000, factor=factor, factor_correlation=matrix)
    assert stats.ks_2samp(result.losses.round(6), brute.round(6)).pvalue > 0.001
    assert result.expected_shortfall(0.99) == approx(
        np.sort(brute)[-300:].mean(), abs=6 * result.standard_error("es", 0.99)
    )


@pytest.mark.parametrize(
    ("rating", "size", "closed_form", "simulated"),
    [(0, 1, 331.696, 332.7), (1, 9000, 557.053, 334.6), (5, 195, 456.828, 514.8)],
)
def test_the_seven_rating_portfolios(rating, size, closed_form, simulated):
    counts = [265, 264, 311, 276, 311, 313, 260]
    pd = np.repeat([0.00105, 0.004926, 0.003169, 0.012852, 0.065197, 0.189831, 0.481051], counts)
    rho = np.repeat([0.238213433, 0.23183692, 0.23183692, 0.215292799, 0.16004802, 0.121497866, 0.12], counts)
    exposure, first = np.ones(2000), sum(counts[:rating])
    exposure[first : first + 2] = size
    assert portfolio_var(exposure, pd, 1, rho, 0.9) == approx(closed_form, rel=1e-4)
    assert simulate_losses(exposure, pd, 1, rho, 50_000).quantile(0.9) == approx(simulated, rel=0.015)


def test_one_seed_gives_one_result_on_any_number_of_threads():
    book = random_book(300, seed=3)
    one, many = (simulate_losses(*book, 5000, seed=7, threads=threads) for threads in (1, 5))
    assert np.array_equal(one.losses, many.losses)
    assert one.contributions(0.99).equals(many.contributions(0.99))
    assert np.array_equal(simulate_losses(*book, 700, seed=7).losses, one.losses[:700])
    assert not np.array_equal(simulate_losses(*book, 5000, seed=8).losses, one.losses)


def test_standard_errors_match_the_spread_over_seeds():
    book = random_book(60, seed=4)
    runs = [simulate_losses(*book, 2000, seed=seed, threads=1) for seed in range(200)]
    for measure, level, values in [
        ("expected_loss", None, [run.mean() for run in runs]),
        ("var", 0.98, [run.quantile(0.98) for run in runs]),
        ("es", 0.98, [run.expected_shortfall(0.98) for run in runs]),
        ("capital", 0.7, [run.capital(0.7) for run in runs]),
    ]:
        stated = np.mean([run.standard_error(measure, level) for run in runs])
        assert stated == approx(np.std(values), rel=0.2), measure


@pytest.mark.parametrize("seed", range(12))
def test_contributions_add_up(seed):
    rng = np.random.default_rng(seed)
    loans, level = rng.choice([3, 8, 200]), rng.choice([1e-9, 0.07, 0.5, 0.9, 0.9937, 0.99999])
    result = simulate_losses(*random_book(loans, seed), rng.integers(2, 3000), seed)
    with collect_notes():
        table = result.contributions(level, rng.choice(np.array(["north", "south", None]), loans))
        totals = [
            result.mean(),
            result.quantile(level),
            result.expected_shortfall(level),
            result.capital(level),
        ]
    assert list(table.columns) == ["expected_loss", "var", "es", "capital"]
    assert list(table.sum()) == approx(totals, rel=1e-12, abs=1e-9)


def test_contributions_of_a_tiny_book_are_its_conditional_means():
    exposure, pd, rho = np.array([1.0, 2, 3, 4]), np.array([0.3, 0.2, 0.1, 0.05]), np.full(4, 0.3)
    patterns, chance = pattern_probabilities(pd, rho)
    parts = patterns * exposure
    total = parts.sum(axis=1)
    assert chance[total < 6].sum() < 0.963 < chance[total <= 6].sum()
    at_var = np.average(parts, axis=0, weights=chance * (total == 6))
    tail = (chance * (total > 6)) @ parts + (chance[total <= 6].sum() - 0.963) * at_var
    table = simulate_losses(exposure, pd, 1, rho, 400_000).contributions(0.963)
    assert table["var"].to_numpy() == approx(at_var, abs=0.15)
    assert table["es"].to_numpy() == approx(tail / 0.037, abs=0.05)


def test_contributions_of_large_groups_approach_the_closed_form():
    pd, rho = np.repeat([0.002, 0.03, 1], 3000), np.repeat([0.3, 0.05, 0.1], 3000)
    table = simulate_losses(1, pd, 1, rho, 40_000).contributions(0.99, pd)
    expected = [portfolio_var(3000, pd[i], 1, rho[i], 0.99) for i in (0, 3000, 6000)]
    assert table["var"].to_numpy() == approx(expected, rel=0.08)
    assert list(table.loc[1]) == [3000, 3000, 3000, 0]


def test_pandas_labels_are_kept_and_must_line_up():
    book = pandas.DataFrame({"exposure": [5, 7], "region": ["x", "y"]}, index=["b", "a"])
    result = simulate_losses(book.exposure, 1, 1, 0.1, 100)
    assert result.contributions(0.5)["var"].to_dict() == {"b": 5, "a": 7}
    assert result.contributions(0.5, book.region)["var"].to_dict() == {"x": 5, "y": 7}
    with pytest.raises(ValueError, match="different indexes"):
        result.contributions(0.5, book.region.sort_index())


def test_limits():
    assert simulate_losses([], [], 0.5, 0.1, 100).quantile(0.5) == 0
    certain = simulate_losses([10, 20], [0, 1], 0.5, 0.2, 100)
    assert set(certain.losses) == {10}
    assert certain.standard_error("capital", 0.5) == 0
    together = simulate_losses([1, 2], [0.3, 0.2], 1, 1)
    assert set(together.losses) == {0, 1, 3}
    assert together.mean() == approx(0.7, abs=0.02)
    assert simulate_losses(1, [1e-300, 1 - 1e-16], 1, 0.2, 1000).mean() == 1


def test_tail_measures_follow_their_definitions():
    result = simulate_losses(*random_book(300, seed=5), 100)
    ranked = np.sort(result.losses)
    assert list(result.quantile([0.07, 0.9])) == [ranked[6], ranked[89]]
    assert result.expected_shortfall([0.5, 0.9]) == approx([ranked[50:].mean(), ranked[90:].mean()])
    with pytest.warns(UserWarning, match="Simulate at least 10,000"):
        result.capital()
    with pytest.raises(ValueError, match="level must be"):
        result.quantile(99)


def exit_if_equal(expected):
    sys.exit(simulate_losses([1, 2], 0.1, 1, 0.2, 2000, threads=2).mean() != expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_can_simulate_too():
    mean = simulate_losses([1, 2], 0.1, 1, 0.2, 2000, threads=2).mean()
    child = multiprocessing.get_context("fork").Process(target=exit_if_equal, args=(mean,), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pd": [0.1, np.nan, 0.1]}, "pd must be a finite"),
        ({"lgd": 45}, "lgd must be a fraction"),
        ({"scenarios": 0}, "scenarios must be"),
        ({"seed": None}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"factor": [0, 0, 0]}, "both"),
        ({"factor": [0, 1], "factor_correlation": np.eye(2)}, "each of the 3 loans"),
        ({"factor": [0, 1, 2], "factor_correlation": np.eye(2)}, "from 0 to 1"),
        ({"factor": [0, 1, -1], "factor_correlation": np.eye(2)}, "from 0 to 1"),
        ({"factor": [0, 1, 1], "factor_correlation": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"factor": [0, 1, 2], "factor_correlation": 1.9 * np.eye(3) - 0.9}, "semi-definite"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        simulate_losses(**{"exposure": [1, 2, 3], "pd": 0.1, "lgd": 0.5, "correlation": 0.2, **change})
