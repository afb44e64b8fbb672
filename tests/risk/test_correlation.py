import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats

from rollrate import fit_correlation
from rollrate.errors import TooLittleData


def history(pd, rho, loans, periods, seed):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal(periods)
    return rng.binomial(loans, special.ndtr((special.ndtri(pd) - np.sqrt(rho) * factor) / np.sqrt(1 - rho)))


def log_likelihood(defaults, loans, pd, rho):
    z = np.linspace(-7, 7, 1401)[:, None]
    rates = special.ndtr((special.ndtri(pd) - np.sqrt(rho) * z) / np.sqrt(1 - rho))
    return np.log(np.sum(stats.binom.pmf(defaults, loans, rates) * np.exp(-(z**2) / 2), axis=0)).sum()


def test_estimate_and_interval_match_a_likelihood_summed_on_a_grid():
    loans = np.arange(100, 1300, 100)
    defaults = history(0.01, 0.25, loans, 12, seed=1)
    assert 0 in defaults
    fit = fit_correlation(defaults, loans)
    best = optimize.minimize(
        lambda x: -log_likelihood(defaults, loans, *np.exp(x)), np.log([0.01, 0.2]), method="Nelder-Mead"
    )
    assert [fit.pd, fit.correlation] == approx(np.exp(best.x), rel=1e-3)
    for end in (fit.low, fit.high):
        profile = optimize.minimize_scalar(
            lambda pd, rho=end: -log_likelihood(defaults, loans, pd, rho), bounds=(0.001, 0.2)
        )
        assert 2 * (profile.fun - best.fun) == approx(3.841, abs=0.01)


def test_huge_books_give_the_large_pool_estimate():
    defaults = history(0.02, 0.12, 50_000_000, 15, seed=2)
    probits = special.ndtri(defaults / 50_000_000)
    rho = probits.var() / (1 + probits.var())
    fit = fit_correlation(defaults, 50_000_000)
    assert fit.correlation == approx(rho, rel=1e-3)
    assert fit.pd == approx(special.ndtr(probits.mean() * np.sqrt(1 - rho)), rel=1e-3)


def test_binomial_noise_is_not_taken_for_correlation():
    fit = fit_correlation(history(0.03, 0.05, 100, 300, seed=3), 100)
    assert fit.low < 0.05 < fit.high < 0.09


def test_steady_counts_give_no_correlation():
    fit = fit_correlation([20, 21, 19, 20, 20, 0], [1000, 1000, 1000, 1000, 1000, 0])
    assert (fit.correlation, fit.low) == (0, 0)
    assert fit.pd == approx(0.02, rel=1e-4)
    assert 0 < fit.high < 0.05


@pytest.mark.parametrize(
    ("defaults", "reason"),
    [
        ([], "0 periods; needs 5"),
        ([10, 20, 30], "3 periods; needs 5"),
        ([1, 0, 2, 0, 1], "4 defaults; needs 20"),
        ([0, 0, 50, 0, 0], "needs 3"),
        ([0, 100, 1, 99, 0, 100, 2], "too bunched"),
    ],
)
def test_thin_histories_are_skipped(defaults, reason):
    with pytest.raises(TooLittleData, match=reason):
        fit_correlation(defaults, 100)


@pytest.mark.parametrize("first", [0.02, 101, -1, np.nan])
def test_bad_counts_are_refused(first):
    with pytest.raises(ValueError, match="defaults must be"):
        fit_correlation([first, 9, 9, 9, 9], 100)
