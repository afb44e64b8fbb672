import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from rollrate.models.solvers import lasso
from rollrate.models.solvers.lasso import lasso_path
from rollrate.models.solvers.logistic import NotConverged, Separation, fit_logit
from rollrate.progress import listen


def plain(seed=0, count=2000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 10))
    x[:, 1] += 0.7 * x[:, 0]
    return x, (rng.random(count) < expit(-2 + x[:, :3] @ [1, -0.7, 0.5])).astype(float)


def awkward(seed, count):
    """Splines, a full set of dummies with rare members, and a duplicate, for a rare event."""
    rng = np.random.default_rng(seed)
    age, group = rng.uniform(0, 100, count), rng.geometric(0.4, count).clip(max=10)
    x = np.c_[np.maximum(age[:, None] - np.arange(0, 96, 4), 0), group[:, None] == np.unique(group), age]
    y = rng.random(count) < expit(-3.5 + np.sin(age / 12) + 0.5 * (group == 2))
    return (x - x.mean(axis=0)) / x.std(axis=0), y.astype(float)


def objective(x, y, weights, intercept, coefficients, penalty):
    log_odds = intercept + x @ coefficients
    loss = np.average(np.logaddexp(0, log_odds) - y * log_odds, weights=weights)
    return loss + penalty * np.abs(coefficients).sum()


def test_solution_and_objective_match_scikit_learn():
    x, y = plain()
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    for fit in lasso_path(x, y, weights, [0.03, 0.01, 0.002], tolerance=1e-12):
        rival = LogisticRegression(
            C=1 / (fit.penalty * weights.sum()), l1_ratio=1, solver="saga", tol=1e-10, random_state=0
        ).fit(x, y, weights)
        np.testing.assert_allclose(fit.coefficients, rival.coef_[0], atol=1e-5)
        np.testing.assert_array_equal(fit.coefficients == 0, rival.coef_[0] == 0)
        np.testing.assert_allclose(fit.predict(x), rival.predict_proba(x)[:, 1], atol=1e-5)
        best = objective(x, y, weights, rival.intercept_[0], rival.coef_[0], fit.penalty)
        assert fit.loss + fit.penalty * np.abs(fit.coefficients).sum() == pytest.approx(best, abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_optimality_conditions_hold_on_awkward_designs(seed):
    x, y = awkward(seed, count=[150, 1000, 15_000][seed % 3])
    rng = np.random.default_rng(seed)
    offset, factors = rng.normal(0, 0.5, len(y)), rng.uniform(0.5, 2, x.shape[1])
    factors[3] = 0
    for fit in lasso_path(x, y, offset=offset, penalty_factors=factors, steps=12, tolerance=1e-12):
        residuals = y - fit.predict(x, offset)
        pulls, costs, kept = residuals @ x / len(y), fit.penalty * factors, fit.coefficients != 0
        assert kept[3]
        assert abs(residuals.mean()) < 1e-7
        np.testing.assert_allclose(pulls[kept], (costs * np.sign(fit.coefficients))[kept], atol=1e-7)
        assert (np.abs(pulls) <= costs + 1e-7).all()


@pytest.mark.parametrize("seed", range(6))
def test_float32_at_the_default_tolerance_is_close_to_the_optimum(seed):
    x, y = awkward(seed, count=[150, 1000, 15_000][seed % 3])
    exact = list(lasso_path(x, y, tolerance=1e-12))
    quick = lasso_path(x.astype(np.float32), y, penalties=[fit.penalty for fit in exact])
    for pair in zip(exact, quick, strict=True):
        best, reached = (objective(x, y, None, fit.intercept, fit.coefficients, fit.penalty) for fit in pair)
        assert reached - best < 2e-5 * exact[0].loss


def test_the_path_starts_empty_and_admits_true_inputs_before_noise():
    x, y = plain()
    path = list(lasso_path(x, y))
    supports = [np.flatnonzero(fit.coefficients).tolist() for fit in path]
    assert (len(path), supports[0]) == (30, [])
    assert supports[1]
    assert [0, 1, 2] in supports
    assert expit(path[0].intercept) == pytest.approx(y.mean())


def test_a_vanishing_penalty_gives_the_plain_logit_even_with_a_year_and_a_constant():
    x, y = plain()
    x[:, 0] += 2007
    design = np.c_[x, np.full(len(y), 360)].astype(np.float32)
    (fit,) = lasso_path(design, y, penalties=[1e-9], tolerance=1e-10)
    expected = fit_logit(design[:, :-1], y)
    np.testing.assert_allclose(fit.coefficients, [*expected.coefficients, 0], atol=1e-4)
    assert fit.intercept == pytest.approx(expected.intercept, rel=1e-4)


def test_nothing_to_select_gives_one_fit():
    (fit,) = lasso_path(np.zeros((4, 2)), [0, 0, 0, 1])
    assert (fit.intercept, *fit.coefficients) == pytest.approx((np.log(1 / 3), 0, 0))


def test_fits_are_made_on_demand_and_input_is_checked_at_once():
    x, y = plain()
    heard = []
    with listen(lambda _, text: heard.append(text)):
        next(lasso_path(x, y))
    assert heard == ["lasso penalty 1 of 30"]
    with pytest.raises(ValueError, match="positive"):
        lasso_path(x, y, penalties=[0.1, 0])
    with pytest.raises(ValueError, match="10 penalty factors"):
        lasso_path(x, y, penalty_factors=[1])


def test_separation_is_refused_only_where_no_penalty_holds_it_back():
    x, y = plain()
    x[:, 9] = y
    assert np.flatnonzero(list(lasso_path(x, y))[-1].coefficients).tolist() == [9]
    with pytest.raises(Separation, match="column 9") as caught:
        lasso_path(x, y, penalty_factors=[1] * 9 + [0])
    assert caught.value.columns == [9]


def test_running_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr(lasso, "_MAX_STEPS", 1)
    with pytest.raises(NotConverged):
        list(lasso_path(*plain()))
