import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import integrate, stats

from rollrate.capital.gaussian import joint_probability
from rollrate.capital.vasicek import Vasicek, herfindahl, portfolio_es, portfolio_var

norm = stats.norm
POOLS = [(0.01, 0.1), (0.001, 0.4), (0.5, 0.2), (0.8, 0.03), (0.05, 0.8), (1e-6, 0.15)]
Z = np.linspace(-10, 10, 40_001)
WEIGHTS = norm.pdf(Z) / norm.pdf(Z).sum()


def default_rate(pd, rho, z=Z):
    return norm.cdf((norm.ppf(pd) - np.sqrt(rho) * z) / np.sqrt(1 - rho))


@pytest.mark.parametrize(
    ("pd", "rho", "expected"),
    [
        (0.01, 0.1, [1.188, 3.823, 7.012, 10.665]),
        (0.01, 0.4, [0.548, 4.511, 11.041, 18.185]),
        (0.001, 0.1, [0.979, 4.086, 8.834, 15.367]),
        (0.001, 0.4, [0.117, 3.245, 13.177, 31.746]),
    ],
)
def test_vasiceks_table_of_standardised_quantiles(pd, rho, expected):
    v = Vasicek(pd, rho)
    assert (v.ppf([0.9, 0.99, 0.999, 0.9999]) - v.mean()) / v.std() == approx(expected, abs=5e-4)


@pytest.mark.parametrize(("pd", "rho"), POOLS)
def test_moments_and_tranches_match_integration_over_the_factor(pd, rho):
    v, loss = Vasicek(pd, rho, lgd=0.6), 0.6 * default_rate(pd, rho)
    assert v.mean() == approx(WEIGHTS @ loss)
    assert v.std() == approx(np.sqrt(WEIGHTS @ (loss - v.mean()) ** 2))
    low, high = v.ppf([0.6, 0.99])
    assert v.tranche_value(low) == approx(WEIGHTS @ np.maximum(loss - low, 0), rel=1e-5)
    tranche = np.exp(-0.15) * WEIGHTS @ np.clip(loss - low, 0, high - low)
    assert v.tranche_value(low, high, rate=0.03, years=5) == approx(tranche, rel=1e-5)
    assert v.tranche_value(0, 1) == approx(v.mean())
    assert v.tranche_value(0.7) == 0


@pytest.mark.parametrize(("pd", "rho"), POOLS)
@pytest.mark.parametrize("level", [0.5, 0.999])
def test_shortfall_is_the_mean_over_the_worst_factors(pd, rho, level):
    tail, _ = integrate.quad(
        lambda z: default_rate(pd, rho, z) * np.exp(-z * z / 2), -12, -norm.ppf(level), epsabs=0
    )
    assert Vasicek(pd, rho).expected_shortfall(level) == approx(tail / np.sqrt(2 * np.pi) / (1 - level))


@pytest.mark.parametrize(("pd", "rho"), POOLS)
def test_cdf_inverts_ppf_and_has_pdf_as_its_slope(pd, rho):
    v, levels = Vasicek(pd, rho, lgd=0.6), np.array([0.01, 0.5, 0.9, 0.99])
    x = v.ppf(levels)
    assert v.cdf(x) == approx(levels)
    assert v.pdf(x) == approx((v.cdf(x * (1 + 1e-6)) - v.cdf(x * (1 - 1e-6))) / (2e-6 * x), rel=1e-5)
    assert (v.cdf(0), v.cdf(0.7), v.pdf(0.7)) == (0, 1, 0)


def test_mode_is_the_peak_of_the_density():
    v, x = Vasicek(0.05, 0.2), np.linspace(0, 0.1, 10_001)
    assert v.mode() == approx(x[v.pdf(x).argmax()], abs=1e-5)


def test_density_at_the_ends():
    assert list(Vasicek(0.1, 0.2).pdf([0, 1])) == [0, 0]
    assert list(Vasicek(0.1, 0.7).pdf([0, 1])) == [np.inf, np.inf]
    assert list(Vasicek(0.1, 0.5).pdf([0, 1])) == [np.inf, 0]
    assert Vasicek(0.5, 0.5).pdf([0, 0.3, 1]) == approx(1)


def test_bivariate_normal_matches_placketts_integral():
    rng = np.random.default_rng(0)
    for _ in range(100):
        p, q = rng.choice([0.5, 1e-5, 0.999, *rng.random(3)], 2)
        h, k, r = norm.ppf(p), norm.ppf(q), rng.uniform(0, 0.999)
        rise, _ = integrate.quad(
            lambda t, h=h, k=k: np.exp(-(h * h + k * k - 2 * h * k * np.sin(t)) / (2 * np.cos(t) ** 2)),
            0,
            np.arcsin(r),
            epsabs=1e-15,
        )
        assert joint_probability(p, q, r) == approx(p * q + rise / (2 * np.pi), rel=1e-8, abs=1e-15)


@pytest.mark.parametrize(("pd", "rho"), [(0.03, 0), (0, 0.2), (1, 0.2), (0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_certain_loss(pd, rho):
    v, levels = Vasicek(pd, rho), [0, 0.5, 0.999, 1]
    assert v.ppf(levels) == approx(pd)
    assert v.expected_shortfall(levels) == approx(pd)
    assert v.std() == 0
    assert list(v.cdf([0, pd / 2, pd, 1])) == [pd == 0, pd == 0, 1, 1]
    assert v.tranche_value(0.01) == approx(max(pd - 0.01, 0))
    with pytest.raises(ValueError, match="no density"):
        v.pdf(0.5)


def test_full_correlation_is_all_or_nothing():
    v = Vasicek(0.1, 1)
    assert list(v.ppf([0, 0.5, 0.9, 0.9001, 1])) == [0, 0, 0, 1, 1]
    assert v.cdf([0, 0.5, 1]) == approx([0.9, 0.9, 1])
    assert v.expected_shortfall([0, 0.5, 0.95]) == approx([0.1, 0.2, 1])
    assert v.std() == approx(0.3)
    assert v.tranche_value(0.2, 0.5) == approx(0.03)


def test_numbers_give_floats_and_arrays_broadcast():
    assert type(Vasicek(0.01, 0.2).expected_shortfall(0.9)) is float
    grid = Vasicek([0.01, 0.02, 0], [[0.1], [0.2]]).expected_shortfall(0.9)
    assert grid.shape == (2, 3)
    assert grid[1, 0] == Vasicek(0.01, 0.2).expected_shortfall(0.9)


def test_pricing_follows_a_firm_whose_assets_drift_at_the_riskless_rate():
    rate, sigma, debt, horizon, maturity, rho, lgd = 0.03, 0.25, 0.5, 1, 5, 0.3, 0.6
    market = {"price_of_risk": 0.4, "market_correlation": 0.5}
    drift = rate + 0.4 * 0.5 * sigma

    def merton_pd(log_assets, drift, years):
        return norm.cdf(np.log(debt), log_assets + (drift - sigma**2 / 2) * years, sigma * np.sqrt(years))

    v = Vasicek(merton_pd(0, drift, maturity), rho, lgd=lgd)
    assert v.risk_neutral(**market, years=maturity).pd == approx(merton_pd(0, rate, maturity))

    shock = np.sqrt(rho) * norm.ppf(0.01) + np.sqrt(1 - rho) * Z
    log_assets = (drift - sigma**2 / 2) * horizon + sigma * np.sqrt(horizon) * shock
    left = maturity - horizon
    loss = lgd * np.exp(-rate * left) * WEIGHTS @ merton_pd(log_assets, rate, left)
    marked = v.market_value_loss(horizon=horizon, maturity=maturity, rate=rate, **market)
    assert marked.ppf(0.99) == approx(loss)


def test_granularity_approaches_a_finite_pool():
    v, loans = Vasicek(0.05, 0.15), 200
    cdf = stats.binom.cdf(np.arange(loans + 1)[:, None], loans, default_rate(0.05, 0.15, Z[::100]))
    exact = np.searchsorted(cdf @ WEIGHTS[::100] * 100, 0.99) / loans
    adjusted = v.granular(herfindahl(np.full(loans, 7.0))).ppf(0.99)
    assert adjusted == approx(exact, abs=1 / loans)
    assert adjusted > v.ppf(0.99)
    assert v.granular(1).std() == approx(np.sqrt(0.05 * 0.95))
    assert herfindahl([1, 3, 0]) == 0.625


def test_a_mixed_book_matches_integration():
    rng = np.random.default_rng(1)
    exposure, lgd = rng.lognormal(10, 1, 40), np.append(rng.uniform(0.1, 1.4, 39), -0.05)
    pd, rho = np.append([0, 1, 0.5], rng.uniform(0, 0.2, 37)), np.append(rng.uniform(0, 0.4, 39), 0)
    z = np.linspace(-9, norm.ppf(0.01), 4001)
    loss = default_rate(pd, rho, z[:, None]) @ (exposure * lgd)
    assert portfolio_var(exposure, pd, lgd, rho, 0.99) == approx(loss[-1])
    assert portfolio_es(exposure, pd, lgd, rho, 0.99) == approx(
        integrate.simpson(loss * norm.pdf(z), z) * 100
    )
    assert portfolio_var([], [], 0.4, 0.1, 0.99) == portfolio_es([], [], 0.4, 0.1, 0.99) == 0


def test_a_book_that_gains_on_default_is_worst_in_good_times():
    v = Vasicek(0.05, 0.2)
    assert portfolio_var(100, 0.05, -0.1, 0.2, 0.99) == approx(-10 * v.ppf(0.01), rel=1e-4)
    best = (v.mean() - 0.99 * v.expected_shortfall(0.01)) / 0.01
    assert portfolio_es(100, 0.05, -0.1, 0.2, 0.99) == approx(-10 * best, rel=1e-4)


def test_a_book_whose_loss_peaks_at_a_middling_factor():
    pd, lgd, rho = np.array([0.3, 0.02]), np.array([0.3, -0.9]), np.array([0.05, 0.5])
    z = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    losses = np.sort(default_rate(pd, rho, z[:, None]) @ lgd)
    assert portfolio_var(1, pd, lgd, rho, 0.9) == approx(losses[180_000], rel=1e-4)
    assert portfolio_es(1, pd, lgd, rho, 0.9) == approx(losses[180_000:].mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Vasicek(2, 0.1), "pd must be a fraction"),
        (lambda: Vasicek(0.02, 15), "correlation must be a fraction"),
        (lambda: Vasicek([0.02, np.nan], 0.1), "finite number; got nan at position 1"),
        (lambda: Vasicek(np.ma.array([0.1, 0.2], mask=[0, 1]), 0.1), "finite"),
        (lambda: Vasicek("2%", 0.1), "only numbers"),
        (lambda: Vasicek(0.02, 0.1, lgd=45), "lgd must be a fraction"),
        (lambda: Vasicek(0.02, 0.1).ppf(99.9), "level must be a fraction"),
        (lambda: Vasicek(0.02, 0.1).cdf(5), "x must be a fraction"),
        (lambda: Vasicek(0.02, 0.5).mode(), "under 0.5"),
        (lambda: Vasicek(0.02, 0.1).tranche_value(0.2, 0.1), "below attachment"),
        (lambda: Vasicek(0.02, 0.1).tranche_value(0.1, rate=0.03), "Give years"),
        (lambda: herfindahl([0, 0]), "at least one"),
        (lambda: portfolio_var([1, 2], 0.1, [45, 30], 0.1, 0.99), "lgd must be a fraction"),
        (lambda: portfolio_var([1, -2], 0.1, 0.4, 0.1, 0.99), "0 or more"),
        (lambda: portfolio_var([1, 2], [0.1], 0.4, 0.1, 0.99), "shared length"),
        (lambda: portfolio_var([[1], [2]], [0.1, 0.2], 0.4, 0.1, 0.99), "flat array"),
        (lambda: portfolio_es(1, 0.1, 0.4, 0.1, 1), "below 1"),
        (
            lambda: portfolio_es(pandas.Series([1, 2]), pandas.Series([0.1, 0.2])[::-1], 0.4, 0.1, 0.9),
            "different indexes",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_the_formulas_loads_nothing_heavy():
    code = "import sys, rollrate.capital.vasicek; sys.exit('numba' in sys.modules or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
