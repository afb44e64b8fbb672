import json
import subprocess
import sys
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.special import logit

from resources.registry import Registry
from resources.tracking import track, tracking_uri
from rollrate.features.pools import next_pool_month
from rollrate.models.learning.model import Saved
from rollrate.models.prepayment.fits import fit_two_factor
from rollrate.models.prepayment.forecasts import warn_of_unseen_inputs
from rollrate.models.prepayment.inputs import FIELDS
from rollrate.models.prepayment.search import pool_folds
from rollrate.models.prepayment.tables import describe_fits
from rollrate.models.prepayment.task import PrepaymentTask
from rollrate.notes import collect_notes
from rollrate.report.blocks import Chart, Grid
from rollrate.report.sections.prepayment import SECTION
from rollrate.settings import Settings
from rollrate.settings.pools import PoolSettings
from rollrate.storage.home import Home
from rollrate.synthetic import NOISE_FIELDS, refinancing_curve, write_book
from tests.support import book_in, given, put, remarks

pytestmark = pytest.mark.xdist_group("intervals and pools")

c = pl.col
QUICK = {
    "select": False,
    "regression": {"layers": [8], "epochs": 2},
    "classifier": {"layers": [8], "epochs": 2},
}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """In a smaller book, chance outweighs the differences between the models."""
    out = tmp_path_factory.mktemp("large")
    write_book(out, "freddie", loans=20_000, seed=0)
    book = book_in(out / "tapes", out / "macro")
    book["pool_forecasts"]
    return put(book, **given(book, "prepayment_validation"))


def scores(book, sample, metric):
    book["pool_forecasts"]
    rows = given(book, "prepayment_validation")["model_scores"].filter(sample=sample, metric=metric)
    return dict(rows["model", "value"].rows())


def task_of(book, pool_months=None, **pools):
    """The book's task under other settings for the pools."""
    months = book["pool_months"] if pool_months is None else pool_months
    return PrepaymentTask(
        months.lazy(), book["pool_loans"], book.parts("features"), book.facts, Settings(pools=pools)
    )


@pytest.mark.parametrize("sample", ["test", "out_of_time"])
def test_the_two_factor_model_beats_the_baseline(large, sample):
    errors = scores(large, sample, "mse")
    assert errors["two_factor"] < errors["baseline"] < errors["historical_mean"]
    assert scores(large, sample, "actual_over_expected_smm")["two_factor"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sample", ["test", "out_of_time"])
def test_the_scores_are_those_of_the_published_forecasts(large, sample):
    forecasts = large["pool_forecasts"].filter(model="two_factor", sample=sample)
    rows = forecasts.join(large["pool_months"], on=["pool", "month"], suffix="_actual")
    errors, balances = (rows["smm"] - rows["smm_actual"]).to_numpy(), rows["begin_balance"].to_numpy()
    expected = {
        "mae": np.abs(errors).mean(),
        "weighted_mae": np.average(np.abs(errors), weights=balances),
        "bias": np.average(errors, weights=balances),
        "mse": np.average(errors**2, weights=balances),
    }
    assert {name: scores(large, sample, name)["two_factor"] for name in expected} == pytest.approx(expected)
    assert rows["cpr"].to_numpy() == pytest.approx(1 - (1 - rows["smm"].to_numpy()) ** 12)


def test_group_lasso_zeroes_the_planted_noise_and_keeps_the_incentive(large):
    chosen = large["pool_lasso_path"].filter("chosen")["penalty"].item()
    start, end = (
        dict(large["pool_input_norms"].filter(penalty=p)["input", "norm"].rows()) for p in (0, chosen)
    )
    assert all(start[name] > 0 and end[name] == 0 for name in NOISE_FIELDS)
    assert max(end, key=end.get) == "incentive"
    assert not any(name.startswith(NOISE_FIELDS) for name in given(large, "prepayment_champion").model.inputs)


def test_partial_dependence_shows_the_planted_refinancing_curve(large):
    def curves(model):
        curve = large["pool_dependence"].filter(model=model, field="incentive", curve=0)
        return logit(curve["smm"].to_numpy()), refinancing_curve(curve["value"].to_numpy())

    def misses(model):
        return np.std(np.subtract(*curves(model)))

    # The curve rises by 1.7 in the log odds. The baseline can draw only a straight line.
    assert misses("regression") < 0.25
    assert misses("two_factor") < 0.75 * misses("baseline")


def test_lending_club_forecasts_beat_the_historical_mean(lending_club):
    for sample in ("test", "out_of_time"):
        gains = scores(lending_club, sample, "mse_gain")
        assert min(gains["baseline"], gains["regression"], gains["two_factor"]) > 0.1
    assert scores(lending_club, "test", "actual_over_expected_smm")["two_factor"] == pytest.approx(
        1, abs=0.05
    )
    assert not any(
        name.startswith("state") for name in given(lending_club, "prepayment_champion").model.inputs
    )


def test_a_months_inputs_are_those_known_the_month_before(mortgages):
    earlier = book_in(mortgages.folders.tapes, mortgages.folders.macro, as_of="2021-05")
    columns = ["begin_balance", "loans", *FIELDS]
    known, later = (
        next_pool_month(earlier.parts("features"), mortgages["pool_loans"], earlier.facts.cut_off),
        mortgages["pool_months"].filter(month=date(2021, 6, 1)),
    )
    assert known["pool", "month"].equals(later["pool", "month"])
    assert later["prepaid"].sum() > 0
    assert known[columns].to_numpy() == pytest.approx(later[columns].to_numpy(), nan_ok=True, abs=1e-3)


def test_neither_test_pools_nor_later_months_move_a_fit(mortgages):
    cut = date(2022, 1, 1)

    def fitted(spoilt):
        rows = mortgages["pool_months"].with_columns(smm=pl.when(spoilt).then(0.5).otherwise("smm"))
        return fit_two_factor(task_of(mortgages, rows, **QUICK).split(cut)).model_dump_json()

    assert fitted(pl.lit(False)) == fitted((c("sample") == "test") | (c("month") > cut))
    assert fitted(pl.lit(False)) != fitted(c("month") == cut)


def test_the_grid_search_uses_the_settings_with_the_least_held_out_loss(mortgages):
    grid = {"folds": 2, "layers": [[4], [16, 16]], "learning_rates": [1e-7, 0.01]}
    model = fit_two_factor(task_of(mortgages, grid_search=grid, **QUICK).split())
    trials = describe_fits({"two_factor": model})["pool_grid_search"]
    assert len(trials) == 8
    for factor in model.factors:
        best = trials.filter(factor=factor.role).sort("loss")
        assert best["chosen"].to_list() == [True, False, False, False]
        widths = [str(len(layer.biases)) for layer in factor.members[0].layers[:-1]]
        assert ", ".join(widths) == best["layers"][0]
    # The size starts from what the first factor implies, so only the first has much to learn.
    assert trials.filter("chosen", factor="any")["learning_rate"].item() == 0.01


def test_a_pools_months_stay_in_one_fold(mortgages):
    rows = mortgages["pool_months"]
    folds = rows.select("pool", fold=pool_folds(rows, 3, seed=0)).unique()
    assert folds["pool"].is_unique().all()
    assert np.ptp(np.bincount(folds["fold"], minlength=3)) <= 1


def test_pyfunc_in_a_new_process_gives_the_published_forecasts(large, tmp_path):
    home = Home.locate(tmp_path / "home").create()
    model = json.loads(large.file("pool_lasso_path", "prepayment-training.json"))["models"]["two_factor"]
    saved = Saved(task="prepayment", name="two_factor", model=model, cut_off=f"{large.facts.cut_off:%Y-%m}")
    registry, rows = Registry(home, "large", "prepayment"), large["pool_months"].filter(sample="test")
    with track(home, "large", "fit", {"dagster.run_id": "none"}, {}) as run:
        run.model(saved, rows.schema)
    registry.move_alias(registry.register(run.id, saved).version)
    rows.write_parquet(tmp_path / "rows.parquet")
    script = (
        "import sys, duckdb, mlflow; mlflow.set_tracking_uri(sys.argv[1]);"
        "model = mlflow.pyfunc.load_model('models:/large-prepayment@champion');"
        "print(model.predict(duckdb.read_parquet(sys.argv[2]).df())['smm'].tolist())"
    )
    command = [sys.executable, "-c", script, tracking_uri(home), str(tmp_path / "rows.parquet")]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    published = large["pool_forecasts"].filter(model="two_factor", sample="test")
    assert json.loads(result.stdout) == pytest.approx(published["smm"].to_list(), abs=1e-12)


def test_a_forecast_from_unseen_inputs_is_qualified(large):
    model, latest = (
        given(large, "prepayment_champion").model,
        given(large, "prepayment_task").latest().collect(),
    )
    for incentive, fault in ((0.2, "incentive is outside the range"), (None, "incentive is blank")):
        with collect_notes() as notes:
            warn_of_unseen_inputs(model, latest.with_columns(incentive=pl.lit(incentive, pl.Float64)))
        assert any(remark.kind == "warning" and fault in remark.text for remark in notes)
    assert "incentive" not in remarks(large, "warning")


def test_the_section_shows_the_forecast_the_errors_and_the_drivers(large):
    titles = " ".join(block.title for block in SECTION.blocks(large) if isinstance(block, Chart | Grid))
    for words in (
        "Forecast for",
        "CPR out of time",
        "incentive and loan balance",
        "lasso",
        "CPR by incentive",
    ):
        assert words in titles


def test_a_book_of_few_pools_is_skipped_with_the_reason(tmp_path):
    write_book(tmp_path, "freddie", loans=40)
    book = book_in(tmp_path / "tapes", tmp_path / "macro")
    assert book["pool_forecasts"].is_empty()
    assert "training pools; needs 5" in remarks(book, "skipped")


def test_a_small_book_gets_smaller_pools_unless_told_otherwise():
    assert [PoolSettings().least_loans(loans) for loans in (9_999, 10_000, 20_000)] == [25, 50, 100]
    assert PoolSettings(min_loans=300).least_loans(1_000) == 300
