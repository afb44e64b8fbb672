from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn import metrics

from rollrate.models.learning.design import Design, plain_terms, usable
from rollrate.models.learning.drift import input_drift
from rollrate.models.learning.measures import auc, dense_ranks, jeffreys, stability_index
from rollrate.models.learning.resample import Resampler, interval
from rollrate.models.learning.scores import Scorer, warn_if_poor_out_of_time
from rollrate.models.twelve_month.forecasts import pd_grades
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.notes import collect_notes
from rollrate.panel.states import CHAIN
from tests.support import book_in, given

c = pl.col
EVERY_ROW = pl.lit(True)


def test_thinning_keeps_rare_rows_and_weights_undo_it(mortgages):
    thinned = given(mortgages, "transition_task").draw(EVERY_ROW, most=20_000)
    assert len(thinned) == pytest.approx(20_000, rel=0.03)
    counts = mortgages["transitions"].filter(c("segment") == "all", c("n") > 0)
    weights = {
        (state, CHAIN[end]): total
        for state, end, total in thinned.group_by("state", "outcome").agg(c("weight").sum()).rows()
    }
    for start, end, n in counts.select("from_state", "to_state", "n").rows():
        assert weights[start, end] == (pytest.approx(n, rel=0.03) if n > 5_000 else n)


def test_a_draw_does_not_depend_on_shards(mortgages):
    sharded = book_in(mortgages.folders.tapes, mortgages.folders.macro, shard_rows=70_000)
    assert (
        given(sharded, "twelve_month_task")
        .draw(EVERY_ROW, 5_000)
        .equals(given(mortgages, "twelve_month_task").draw(EVERY_ROW, 5_000))
    )


def test_the_out_of_time_fit_sees_no_later_label_and_no_test_loan(mortgages):
    cut = given(mortgages, "twelve_month_task").origin_months()[-1]
    assert (mortgages["labels"]["month"] > cut).mean() == pytest.approx(0.2, abs=0.02)
    split = given(mortgages, "twelve_month_task").split(cut)
    assert split.train["month"].max() == date(cut.year - 1, cut.month, 1)
    assert (set(split.train["sample"]), set(split.validation["sample"])) == ({"train"}, {"validation"})


def test_scores_match_scikit_learn(mortgages):
    split = given(mortgages, "twelve_month_task").split()
    scorer, base, model = (
        Scorer(given(mortgages, "twelve_month_task"), None),
        TwelveMonthTask.fitters["base_rates"](split),
        TwelveMonthTask.fitters["logit"](split),
    )
    scorer.score("base_rates", base, None)
    scores = scorer.score("logit", model, None)["model_scores"].filter(sample="test")
    rows = scorer.samples["test"].filter(state="current")
    y, p = rows["outcome"].to_numpy(), model.predict(rows)
    expected = {
        "log_loss_current": metrics.log_loss(y, p),
        "log_loss_gain_current": 1 - metrics.log_loss(y, p) / metrics.log_loss(y, base.predict(rows)),
        "brier_current": metrics.brier_score_loss(y, p),
        "auc_default_current": metrics.roc_auc_score(y == 2, p[:, 2]),
        "actual_over_expected_prepaid_current": (y == 3).sum() / p[:, 3].sum(),
    }
    for metric, value in expected.items():
        found, low, high = scores.filter(metric=metric).select("value", "low", "high").row(0)
        assert found == pytest.approx(value, rel=1e-4)
        assert low < found < high

    grades = pd_grades(given(mortgages, "twelve_month_task"), model)
    assert 0 < grades["loans"].sum() <= scorer.samples["test"]["loan_id"].n_unique()
    assert grades["defaults"].sum() == pytest.approx(
        (grades["pd"] * grades["loans"]).sum(), abs=3 * grades["defaults"].sum() ** 0.5
    )


def test_weighted_auc_with_ties():
    random = np.random.default_rng(0)
    y, scores, weights = random.integers(0, 2, 500), random.integers(0, 9, 500), random.random(500)
    assert auc(y, dense_ranks(scores + y), weights) == pytest.approx(
        metrics.roc_auc_score(y, scores + y, sample_weight=weights)
    )


def test_intervals_resample_whole_loans():
    values = np.repeat(np.random.default_rng(0).normal(size=400), 25)
    draws = Resampler(pl.Series(np.repeat(np.arange(400), 25)), pl.Series(np.ones(10_000)), seed=0)
    _, low, high = interval(draws.ratio(values))
    # Resampling rows would give a fifth of this width.
    assert high - low == pytest.approx(2 * 1.96 / 400**0.5, rel=0.2)


def test_jeffreys_and_stability_by_hand():
    assert jeffreys(15, 1000, 0.01) == pytest.approx(stats.beta(15.5, 985.5).cdf(0.01))
    assert jeffreys(30, 1000, 0.01) < 0.001 < 0.5 < jeffreys(5, 1000, 0.01)
    assert stability_index(np.array([5e8, 5e8]), np.array([8e8, 2e8])) == pytest.approx(
        0.3 * np.log(1.6) - 0.3 * np.log(0.4)
    )


def test_drift_is_found_where_it_is_planted(made_up):
    split, fresh = made_up()
    drift = input_drift(split.train, fresh.lazy().with_columns(c("score") - 40), ["score", "purpose"], 0.25)
    assert dict(drift.select("field", "drifted").rows()) == {"score": True, "purpose": False}
    assert not input_drift(split.train, fresh.lazy().head(12), ["score"], 0.25)["drifted"].any()


def test_a_design_is_learnt_from_training_rows_alone():
    train = pl.DataFrame(
        {"x": [1.0, 2.0, 3.0, None], "kind": ["a", "a", "b", None], "rare": [1, 2, None, None], "weight": 1.0}
    )
    assert usable(train, ["x", "kind", "rare"]) == ["x", "kind"]
    design = Design.fit(train, plain_terms(train, ["x", "kind"]))
    assert design.matrix(train).mean(axis=0) == pytest.approx(0, abs=1e-6)
    unseen = design.matrix(pl.DataFrame({"x": [99.0, None], "kind": ["new", None]}))
    # Beyond the training range x is held at 3, a missing x is the median 2, and a new kind is no known kind.
    assert unseen[:, 0].tolist() == design.matrix(train)[[2, 1], 0].tolist()
    assert unseen[0, 2:].tolist() == design.matrix(train)[3, 2:].tolist()


@pytest.mark.parametrize(
    ("metric", "score", "expected"),
    [
        ("actual_over_expected_default_current", (1.65, 1.55, 1.73), "was 1.65 for default"),
        ("actual_over_expected_default_current", (0.5, 0.4, 0.7), "was 0.50 for default"),
        ("actual_over_expected_default_current", (1.65, 1.1, 2.4), None),
        ("log_loss_gain_current", (-0.06, -0.07, -0.05), "worse than its simplest rival"),
        ("log_loss_gain_current", (-0.01, -0.03, 0.01), None),
    ],
)
def test_a_clear_miss_out_of_time_is_a_warning(metric, score, expected):
    scores = pl.DataFrame(
        [("out_of_time", metric, *score)], ["sample", "metric", "value", "low", "high"], orient="row"
    )
    with collect_notes() as notes:
        warn_if_poor_out_of_time(TwelveMonthTask, scores, 1.25)
    assert [expected in remark.text for remark in notes] == ([True] if expected else [])
