from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from rollrate.errors import TooLittleData
from rollrate.models.learning.design import Design, plain_terms
from rollrate.models.learning.measures import weighted_quantiles
from rollrate.models.learning.model import Saved
from rollrate.models.learning.task import log_losses
from rollrate.models.twelve_month.boosting import Boosting, bin_edges, binned, tree_arrays
from rollrate.models.twelve_month.explain import explain
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.panel.states import OUTCOMES
from rollrate.settings import Settings
from tests.support import given

DEFAULT = OUTCOMES.index("default")


def gap_closed(model, split, rows):
    truth = rows["p"].to_numpy()
    fitted, base = (
        (truth * np.log(truth / m.predict(rows))).sum(axis=1).mean()
        for m in (model, TwelveMonthTask.fitters["base_rates"](split))
    )
    return 1 - fitted / base


def actual_over_expected(model, rows):
    """Against the true probabilities, in the safer and the riskier half."""
    truth, predicted = rows["p"].to_numpy()[:, DEFAULT], model.predict(rows)[:, DEFAULT]
    risky = predicted > np.median(predicted)
    return [truth[half].sum() / predicted[half].sum() for half in (~risky, risky)]


@pytest.mark.parametrize(("name", "share"), [("logit", 0.3), ("boosting", 0.85), ("network", 0.9)])
def test_models_approach_the_truth_and_survive_saving(made_up, name, share):
    split, fresh = made_up()
    model = TwelveMonthTask.fitters[name](split)
    assert gap_closed(model, split, fresh) > share
    assert actual_over_expected(model, fresh) == pytest.approx([1, 1], abs=0.15)
    saved = Saved(task="state", name=name, model=model, cut_off="2020-01")
    assert np.array_equal(
        Saved.model_validate_json(saved.model_dump_json()).model.predict(fresh), model.predict(fresh)
    )


def test_class_weights_are_divided_out(made_up):
    split, fresh = made_up(state_network={"class_weights": True})
    model = TwelveMonthTask.fitters["network"](split)
    assert actual_over_expected(model, fresh) == pytest.approx([1, 1], abs=0.15)
    assert gap_closed(model, split, fresh) > 0.85


def test_the_deep_preset_has_its_architecture_and_buckets(made_up):
    split, fresh = made_up(state_network={"preset": "deep", "epochs": 1})
    settings = split.settings.models.state_network
    assert (settings.optimizer, settings.batch, settings.learning_rate) == ("sgd", 32, 1e-5)
    model = TwelveMonthTask.fitters["network"](
        replace(split, train=split.train.head(1_500), validation=split.validation.head(500))
    )
    assert [layer.weights.shape[1] for layer in model.members[0].layers] == [500] * 10 + [4]
    widths = [
        t.high - t.low for t in model.design.terms if t.field == "noise" and np.isfinite(t.high - t.low)
    ]
    assert widths == pytest.approx([np.ptp(split.train["noise"].head(1_500).to_numpy()) / 25] * len(widths))
    assert model.predict(fresh.head(2_000))[:, DEFAULT].mean() == pytest.approx(
        fresh["p"].to_numpy()[:, DEFAULT].mean(), rel=0.25
    )


def test_shuffled_labels_teach_nothing(made_up):
    split, fresh = made_up()
    train, validation, fresh = (
        r.with_columns(pl.col("outcome").shuffle(0)) for r in (split.train, split.validation, fresh)
    )
    model = TwelveMonthTask.fitters["network"](replace(split, train=train, validation=validation))
    assert roc_auc_score(fresh["outcome"] == DEFAULT, model.predict(fresh)[:, DEFAULT]) == pytest.approx(
        0.5, abs=0.03
    )


def test_one_seed_gives_one_network_and_an_ensemble_has_several(made_up):
    split, fresh = made_up(state_network={"epochs": 2, "ensemble": 2})
    first, again = (TwelveMonthTask.fitters["network"](split) for _ in range(2))
    assert np.array_equal(first.predict(fresh), again.predict(fresh))
    assert not np.array_equal(*(member.layers[0].weights for member in first.members))


def test_exported_trees_predict_as_scikit_learn_does(made_up):
    split, fresh = made_up()
    design = Design.fit(split.train, plain_terms(split.train, split.fields))
    x = design.matrix(split.train)
    edges = bin_edges(x, split.train["weight"].to_numpy(), 63)
    fitted = HistGradientBoostingClassifier(max_iter=8, early_stopping=False)
    fitted.fit(binned(x, edges), split.train["outcome"])
    trees = tree_arrays(fitted, 8, edges)
    model = Boosting(outcomes=OUTCOMES, design=design, offsets=np.zeros((4, 4)), **trees)
    expected = fitted.predict_proba(binned(design.matrix(fresh), edges))
    assert model.predict(fresh) == pytest.approx(expected, abs=1e-9)


def test_bins_hold_equal_weights_or_one_value_each():
    random = np.random.default_rng(0)
    x = np.column_stack(
        [random.normal(size=20_000), random.choice([0, 1, 7], 20_000, p=[0.998, 0.001, 0.001])]
    )
    weights = 1 + 9 * (x[:, 0] > 0)
    edges = bin_edges(x, weights, 10)
    assert np.bincount(binned(x, edges)[:, 0].astype(int), weights) == pytest.approx(
        weights.sum() / 10, abs=10
    )
    assert edges[1].tolist() == [0.5, 4]


@pytest.mark.parametrize("seed", range(5))
def test_weighted_quantiles_are_numpys(seed):
    random = np.random.default_rng(seed)
    values, weights, levels = random.integers(30, size=200), random.integers(1, 4, 200), np.arange(21) / 20
    expected = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    assert weighted_quantiles(values, weights, levels).tolist() == expected.tolist()


def test_explanations_find_the_planted_fields(made_up):
    split, fresh = made_up()
    fields = {
        row["field"]: row
        for row in explain("network", TwelveMonthTask.fitters["network"](split), fresh, 0).to_dicts()
    }
    assert fields["score"]["impact_default"] > 5 * fields["noise"]["impact_default"]
    assert max(fields, key=lambda field: fields[field]["impact_prepaid"]) == "rate"
    assert abs(fields["noise"]["significance"]) < fields["score"]["significance"] / 20


def test_too_few_defaults_skip_the_model(made_up):
    split, _ = made_up()
    few = pl.concat(
        [split.train.filter(pl.col("outcome") != DEFAULT), split.train.filter(outcome=DEFAULT).head(3)]
    )
    with pytest.raises(TooLittleData, match="3 training loans defaulted; needs 50"):
        TwelveMonthTask.fitters["logit"](replace(split, train=few, settings=Settings()))


def test_lending_club_scores_are_good_but_not_too_good(lending_club):
    split = given(lending_club, "twelve_month_task").split()
    rows = given(lending_club, "twelve_month_task").draw(
        (pl.col("sample") == "test") & (pl.col("state") == "current")
    )
    base, predicted = (
        TwelveMonthTask.fitters[name](split).predict(rows) for name in ("base_rates", "network")
    )
    defaulted = (rows["outcome"] == DEFAULT).to_numpy()
    assert 1 - log_losses(rows, predicted).mean() / log_losses(rows, base).mean() > 0.045
    # An AUC near 0.8 would mean that the outcome had leaked into the features.
    assert 0.675 < roc_auc_score(defaulted, predicted[:, DEFAULT]) < 0.73
    assert 0.9 < defaulted.sum() / predicted[:, DEFAULT].sum() < 1.1
