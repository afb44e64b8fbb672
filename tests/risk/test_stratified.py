"""The pipeline's importance sampling, against exact distributions and the plain simulation."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from rollrate.capital.simulation import simulate_losses
from rollrate.capital.stratified import StratifiedLosses
from rollrate.capital.vasicek import portfolio_es, portfolio_var
from rollrate.notes import collect_notes

LEVELS = (0.9, 0.99, 0.999)


def pool(loans, pd, rho):
    return tuple(np.full(loans, value) for value in (1.0, pd, 1.0, rho))


def exact_tail(loans, pd, rho, level):
    """Value at risk and expected shortfall of a pool of like loans: binomials, integrated over the factor."""
    z = np.linspace(-7, 7, 1401)
    given = special.ndtr((special.ndtri(pd) + np.sqrt(rho) * z) / np.sqrt(1 - rho))
    counts = np.arange(loans + 1)
    chances = stats.binom.pmf(counts[:, None], loans, given) @ stats.norm.pdf(z) * (z[1] - z[0])
    var = np.searchsorted(np.cumsum(chances), level)
    return var, var + np.maximum(counts - var, 0) @ chances / (1 - level)


def test_it_is_unbiased_its_errors_are_as_stated_and_no_more_than_a_plain_simulations():
    book, seeds = pool(2_000, 0.02, 0.15), 40
    runs = [StratifiedLosses(*book, 50_000, seed, LEVELS) for seed in range(seeds)]
    plain = simulate_losses(*book, 50_000)
    assert np.mean([len(run.losses) for run in runs]) < 15_000
    for measure, level, truth, found in (
        ("expected_loss", 0.5, 40, [run.mean() for run in runs]),
        ("var", 0.999, exact_tail(2_000, 0.02, 0.15, 0.999)[0], [run.quantile(0.999) for run in runs]),
        *(
            ("es", q, exact_tail(2_000, 0.02, 0.15, q)[1], [run.expected_shortfall(q) for run in runs])
            for q in (0.9, 0.999)
        ),
    ):
        spread, whole = np.std(found, ddof=1), measure == "var"
        assert np.mean(found) == approx(truth, abs=4 * spread / np.sqrt(seeds) + whole / 2)
        assert np.mean([run.standard_error(measure, level) for run in runs[:10]]) == approx(spread, rel=0.35)
        assert spread < plain.standard_error(measure, level)


def test_a_book_whose_risk_is_its_loans_own_gets_all_the_years_asked_for():
    drawn = StratifiedLosses(*pool(30, 0.02, 0.0), 50_000, 0, LEVELS)
    assert len(drawn.losses) >= 50_000
    assert list(drawn.quantile([0.9, 0.99, 0.999])) == list(stats.binom(30, 0.02).ppf(LEVELS))


def test_a_huge_loan_that_seldom_defaults_is_not_missed():
    exposure, pd, lgd, rho = pool(2_000, 0.02, 0.15)
    exposure[0], pd[0], rho[0] = 5_000, 1e-5, 0
    assert all(
        len(StratifiedLosses(exposure, pd, lgd, rho, 30_000, s, LEVELS).losses) > 30_000 for s in range(3)
    )


def test_several_factors_agree_with_the_plain_simulation():
    book = pool(900, 0.03, 0.3)
    factors = {
        "factor": np.arange(900) % 5 % 3,
        "factor_correlation": [[1, 0.2, 0.6], [0.2, 1, 0], [0.6, 0, 1]],
    }
    ours, plain = (
        StratifiedLosses(*book, 100_000, 0, LEVELS, **factors),
        simulate_losses(*book, 400_000, **factors),
    )
    for level in LEVELS:
        error = np.hypot(ours.standard_error("es", level), plain.standard_error("es", level))
        assert ours.expected_shortfall(level) == approx(plain.expected_shortfall(level), abs=4 * error)


def test_contributions_add_up_and_approach_the_closed_form():
    parts = [pool(5_000, 0.005, 0.25), pool(5_000, 0.03, 0.05)]
    drawn = StratifiedLosses(*map(np.concatenate, zip(*parts, strict=True)), 20_000, 0, LEVELS)
    table = drawn.contributions(0.999)
    totals = [drawn.mean(), drawn.quantile(0.999), drawn.expected_shortfall(0.999), drawn.capital(0.999)]
    assert list(table.sum()) == approx(totals, rel=1e-8)
    for rows, part in zip((table[:5_000], table[5_000:]), parts, strict=True):
        closed = [part[1].sum(), portfolio_var(*part, 0.999), portfolio_es(*part, 0.999)]
        assert list(rows.sum()[:3]) == approx(closed, rel=0.03)


@pytest.mark.parametrize(("pd", "loss"), [(0.0, 0), (1.0, 3)])
def test_a_certain_loss_has_no_error(pd, loss):
    drawn = StratifiedLosses(*pool(3, pd, 0.2), 20_000, 0, LEVELS)
    assert [drawn.mean(), drawn.quantile(0.999), drawn.standard_error("es", 0.999)] == approx([loss, loss, 0])
    assert drawn.contributions(0.999)["var"].sum() == approx(loss)


def test_a_level_beyond_what_was_drawn_is_warned_of():
    with collect_notes() as notes:
        drawn = StratifiedLosses(*pool(30, 0.02, 0.0), 1_000, 0, LEVELS)
        drawn.quantile(0.99)
        assert not notes
        drawn.quantile(0.99999)
    assert "Raise loss.simulations" in notes[0].text
