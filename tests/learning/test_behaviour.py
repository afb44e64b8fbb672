"""Models keep their signs, and are chosen on later months."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

from rollrate.models.learning.origins import Origin, compare, winner
from rollrate.models.learning.rates import Rates
from rollrate.models.learning.task import Split
from rollrate.models.solvers.lasso import lasso_path
from rollrate.models.solvers.multinomial import fit_multinomial
from rollrate.models.transition.task import TransitionTask
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.months import shift_month
from rollrate.panel.panel import Facts, Panel
from rollrate.panel.states import CHAIN
from rollrate.products import lending_class
from rollrate.settings import Settings

c = pl.col
START = date(2010, 1, 1)
RISKIER = {"indexed_ltv": 0.1, "unemployment": 0.01, "score": -25}


def perverse(count, seed, default, prepaid):
    """Rows in which every signed input has a hump, or the wrong sign."""
    random = np.random.default_rng(seed)
    ltv, jobless, score = random.normal(size=(3, count))
    odds = np.exp(
        np.c_[-2.5 - 0.4 * ltv**2 + 0.3 * ltv - 0.4 * jobless + 0.3 * np.abs(score), -2.5 + 0.4 * ltv]
    )
    chances = (odds / (1 + odds.sum(axis=1, keepdims=True))).cumsum(axis=1)
    draw = random.random(count)
    return pl.DataFrame(
        {
            "loan_id": [f"{seed}-{n}" for n in range(count)],
            "outcome": np.select([draw < chances[:, 0], draw < chances[:, 1]], [default, prepaid], 0),
            "indexed_ltv": 0.8 + 0.15 * ltv,
            "unemployment": 0.06 + 0.01 * jobless,
            "score": 700 + 40 * score,
            "dti": random.random(count),
        }
    ).with_columns(state=pl.lit("current"), weight=1.0, month=START)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "kind"),
    [(task, kind) for task in (TransitionTask, TwelveMonthTask) for kind in list(task.fitters)[1:]],
)
def test_more_ltv_more_unemployment_or_a_lower_score_never_lowers_the_risk(task, kind):
    default, prepaid = (task.outcomes.index(name) for name in (task.watched[0], "prepaid"))
    train, validation = (perverse(count, seed, default, prepaid) for count, seed in ((12_000, 0), (4_000, 1)))
    settings = Settings(reference={"slopes": False})
    model = task.fitters[kind](
        Split(train, validation, [*RISKIER, "dti"], settings, lending_class("mortgage"))
    )
    before = model.predict(validation)[:, default]
    changes = {
        name: model.predict(validation.with_columns(c(name) + step))[:, default] - before
        for name, step in RISKIER.items()
    }
    assert min(change.min() for change in changes.values()) > -1e-7
    assert changes["indexed_ltv"].max() > 0.005


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_lasso_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(600, 6)) + random.normal(size=(600, 1))
    y = (random.random(600) < 1 / (1 + np.exp(-x @ random.normal(size=6)))).astype(float)
    lower, upper = -random.choice([0, 0.2, np.inf], 6), random.choice([0, 0.2, np.inf], 6)
    *_, fit = lasso_path(x, y, penalties=[0.05, 0.02, 0.005], bounds=(lower, upper), tolerance=1e-10)

    def objective(parts):
        return (
            np.logaddexp(0, (1 - 2 * y) * (parts[0] + x @ (parts[1:7] - parts[7:]))).mean()
            + 0.005 * parts[1:].sum()
        )

    bounds = [(None, None), *((0, end) for end in (*upper, *-lower))]
    best = minimize(objective, np.zeros(13), bounds=bounds, tol=1e-13).x
    assert fit.coefficients == pytest.approx(best[1:7] - best[7:], abs=1e-3)


def test_the_multinomial_logit_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    x = random.normal(size=(2_000, 4))
    y = (x @ random.normal(size=(4, 3)) + random.gumbel(size=(2_000, 3))).argmax(axis=1)
    found = fit_multinomial(x, y, np.ones(2_000), 0.01, 1, (np.full(4, -np.inf), np.full(4, np.inf)))
    theirs = LogisticRegression(C=1 / 20, tol=1e-8).fit(x, y)
    assert found[1:] == pytest.approx((theirs.coef_ - theirs.coef_[1]).T, abs=5e-3)


def falls_behind(rate):
    table = np.eye(4, 6)
    table[0, :2] = 1 - rate, rate
    return Rates(outcomes=CHAIN, table=table)


@pytest.mark.parametrize(
    ("rival", "at_origin", "until", "chosen"),
    [
        (0.05, 0.1, 48, "logit"),
        (0.05, 0.3, 48, "matrix"),
        (0.102, 0.1, 48, "matrix"),
        (0.05, 0.3, 24, "logit"),
    ],
)
def test_a_kind_is_chosen_on_later_months_and_only_for_a_clear_gain(rival, at_origin, until, chosen):
    """One loan in ten falls behind. The logit's whole fit knows that; what counts is its fit at the origin."""
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"month": [shift_month(START, month) for month in range(48)] * 200})
    rows = rows.with_columns(
        loan_id=pl.int_range(pl.len()) // 48,
        state=pl.lit("current"),
        weight=1.0,
        outcome=pl.Series(random.random(len(rows)) < 0.1).cast(pl.Int64),
    )
    task = TransitionTask(Panel(Facts(START, START, 1, "consumer", None, False, True), []), [], Settings())
    models = {"matrix": falls_behind(0.05), "logit": falls_behind(0.1)}
    tried = {"matrix": falls_behind(rival), "logit": falls_behind(at_origin)}
    found = compare(
        task, rows, models, [Origin(month=shift_month(START, 24), models=tried)], shift_month(START, until)
    )
    assert (winner(models, found), found[0].later) == (chosen, until > 24)
