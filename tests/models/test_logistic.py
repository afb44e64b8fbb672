import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from rollrate.errors import TooLittleData
from rollrate.models.solvers import logistic
from rollrate.models.solvers.logistic import (
    CollinearColumns,
    ConstantColumns,
    NotConverged,
    Separation,
    fit_logit,
)


def loans(seed=0, count=3000):
    """Score, LTV, balance and a flag, in their own very different units."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, 4))
    z[:, 3] = z[:, 3] > 1
    y = rng.random(count) < expit(-2.5 + z @ [-0.8, 0.5, 0, 0.7])
    return z * [50, 0.1, 8e4, 1] + [720, 0.75, 3e5, 0], y.astype(float)


@pytest.mark.parametrize("seed", range(4))
def test_matches_statsmodels(seed):
    x, y = loans(seed)
    ours, theirs = fit_logit(x, y), sm.Logit(y, sm.add_constant(x)).fit(disp=False)
    np.testing.assert_allclose(ours.parameters, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.standard_errors, theirs.bse, rtol=1e-7)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(ours.predict(x), theirs.predict(), rtol=1e-7)
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)


def test_weights_and_offset_match_statsmodels():
    x, y = loans()
    rng = np.random.default_rng(1)
    weights, offset = rng.integers(0, 4, len(y)), rng.normal(-3, 1, len(y))
    model = sm.GLM(y, sm.add_constant(x), sm.families.Binomial(), offset=offset, freq_weights=weights)
    ours, theirs = fit_logit(x, y, weights, offset=offset), model.fit(tol=1e-13)
    np.testing.assert_allclose(ours.parameters, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.standard_errors, theirs.bse, rtol=1e-6)
    assert ours.log_likelihood == pytest.approx(theirs.llf)


def test_two_by_two_table_worked_by_hand():
    fit = fit_logit([[0], [0], [1], [1]], [0, 1, 0, 1], [90, 10, 60, 40])
    assert (fit.intercept, fit.coefficients[0]) == pytest.approx((np.log(1 / 9), np.log(6)))
    assert fit.standard_errors[1] ** 2 == pytest.approx(1 / 90 + 1 / 10 + 1 / 60 + 1 / 40)
    assert fit_logit(np.empty((4, 0)), [0, 0, 0, 1]).intercept == pytest.approx(np.log(1 / 3))


def test_constant_and_collinear_columns_are_named():
    x, y = loans()
    with pytest.raises(ConstantColumns, match="term"):
        fit_logit(np.c_[x[:, 0], np.full(len(y), 0.1)], y, names=["score", "term"])
    for precision in (np.float64, np.float32):
        with pytest.raises(CollinearColumns) as caught:
            fit_logit(np.c_[x, 1 - x[:, 3], x[:, 0] / 7 + x[:, 1]].astype(precision), y)
        assert caught.value.columns == [4, 5]


@pytest.mark.parametrize("seed", range(10))
def test_separation_is_caught(seed):
    x, y = loans(seed)
    with pytest.raises(Separation):
        fit_logit(x, x[:, 0] + 200 * x[:, 1] > 900)
    rare = np.zeros(len(y))
    rare[np.flatnonzero(y == seed % 2)[: 1 + seed]] = 1
    with pytest.raises(Separation) as caught:
        fit_logit(np.c_[x, rare], y)
    assert caught.value.columns == [4]


def test_a_strong_effect_or_an_outlier_is_not_taken_for_separation():
    x = np.linspace(-1, 1, 400)
    y = (x > 0).astype(float)
    y[[198, 201]] = 1, 0
    assert 50 < fit_logit(x[:, None], y).coefficients[0] < 500

    x, y = loans()
    x[np.flatnonzero(y == 0)[0], 0] = 1e6
    assert fit_logit(x, y).coefficients[0] == pytest.approx(-0.8 / 50, rel=0.2)


def test_running_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr(logistic, "_MAX_STEPS", 2)
    with pytest.raises(NotConverged):
        fit_logit(*loans())


def test_one_outcome_is_too_little_data():
    with pytest.raises(TooLittleData, match="0 events in 2 rows"):
        fit_logit([[1], [2], [3]], [0, 0, 1], [1, 1, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [[1], [np.nan], [3]]}, "Missing or infinite values in column 0"),
        ({"x": [1, 2, 3]}, "a column for each input"),
        ({"y": [0, 2, 1]}, "only 0 and 1"),
        ({"y": [0, 1]}, "each of 3 rows"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"offset": [0, np.inf, 0]}, "in offset"),
    ],
)
def test_malformed_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fit_logit(**{"x": [[1], [2], [3]], "y": [0, 1, 0]} | change)
