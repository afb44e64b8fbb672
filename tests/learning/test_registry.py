"""Champions and challengers, in a real MLflow registry."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from resources.registry import Registry
from resources.tracking import connect, track, tracking_uri
from rollrate.errors import InputError
from rollrate.features.catalogue import CATALOGUE
from rollrate.models.learning.promotion import Judge
from rollrate.models.learning.training import fingerprint, run_task
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.notes import collect_notes
from rollrate.settings import Settings
from rollrate.storage.home import Home
from tests.support import book_in, given

pytestmark = pytest.mark.xdist_group("registry")


def logit_on(*fields, fit=TwelveMonthTask.fitters["logit"]):
    """Fitters for the 12-month task with one quick model, which sees only the given fields."""
    return {
        "base_rates": TwelveMonthTask.fitters["base_rates"],
        "logit": lambda split: fit(replace(split, fields=list(fields))),
    }


WEAK, STRONG = logit_on("score"), logit_on("score", "indexed_ltv", "incentive")


@pytest.fixture(scope="module")
def empty_home(tmp_path_factory):
    return Home.locate(tmp_path_factory.mktemp("registry")).create()


@pytest.fixture
def run(mortgages, empty_home, request):
    """Runs a task on the synthetic book as the pipeline does, and gives the champion's row."""
    name = request.node.name[:40]

    def once(fitters, retrain=True, book=mortgages, **settings):
        task = given(book, "twelve_month_task")
        task.fitters, task.settings = fitters, Settings(**settings)
        tracker = partial(track, empty_home, name, tags={"dagster.run_id": "none"}, files={})
        key, last = fingerprint(task.settings, book["macro"], ""), None if retrain else once.trained
        with collect_notes():
            once.trained = run_task(task, once.registry, tracker, key, last and last.training)
        once.registry.move_alias(once.registry.promoted)
        return once.trained.validation["champions"].row(0, named=True)

    once.name, once.registry, once.trained = name, Registry(empty_home, name, "state"), None
    return once


def test_a_better_challenger_is_promoted_and_a_worse_refused(run):
    assert run(WEAK)["version"] == 1
    better = run(STRONG)
    assert (better["version"], "Replaced version 1" in better["decision"]) == (2, True)
    worse = run(WEAK)
    assert (worse["version"], "Version 3 was refused: it is no better" in worse["decision"]) == (2, True)
    assert run.registry.champion().version == 2
    assert "champion" in run.trained.validation["model_scores"]["model"]

    assert run(STRONG, retrain=False, registry={"pin": {"state": 1}})["version"] == 1
    assert run.registry.champion().version == 1
    with pytest.raises(InputError, match="Version 9"):
        run(STRONG, retrain=False, registry={"pin": {"state": 9}})


def test_a_better_challenger_can_be_made_to_wait_for_approval(run, mortgages):
    careful = {"needs_approval": True}
    run(WEAK, registry=careful)
    row = run(STRONG, registry=careful)
    assert (row["version"], "Version 2 waits for approval" in row["decision"]) == (1, True)
    assert run(STRONG, retrain=False, registry=careful)["version"] == run.registry.champion().version == 1
    assert run.trained.training.waiting.version == 2

    approved = careful | {"approved": {"state": 2}}
    row = run(STRONG, retrain=False, registry=approved)
    assert (row["version"], row["decision"]) == (2, "Approved in book.toml, in place of version 1.")
    assert (run.registry.champion().version, run.trained.training.waiting) == (2, None)

    # A champion that can no longer serve is not replaced unasked either.
    narrower = book_in(mortgages.folders.tapes, None)
    with pytest.raises(InputError, match=r"must be replaced.*registry.approved.state = 3"):
        run(WEAK, book=narrower, registry=approved)
    assert run(WEAK, book=narrower, registry=careful | {"approved": {"state": 3}})["version"] == 3


def test_a_new_drop_is_scored_without_retraining_unless_settings_change(run):
    def never(split):
        raise AssertionError("retrained")

    run(STRONG, retrain=False)
    assert "without retraining" in run(logit_on(fit=never), retrain=False)["decision"]
    with pytest.raises(AssertionError, match="retrained"):
        run(logit_on(fit=never), retrain=False, seed=1)
    runs = run.registry.client.search_runs(
        run.registry.client.get_experiment_by_name(run.name).experiment_id,
        "attributes.status = 'FAILED'",
    )
    assert [failed.info.run_name for failed in runs] == ["state logit"]


def test_a_champion_that_saw_later_months_is_not_used_for_an_earlier_cut_off(run, mortgages):
    run(STRONG)
    earlier = book_in(mortgages.folders.tapes, mortgages.folders.macro, as_of="2023-06")
    run(STRONG, book=earlier)
    champion = run.trained.champion
    assert (champion.version, champion.cut_off) == (2, "2023-06")
    assert run.registry.promoted == 1


def test_a_champion_is_retrained_when_one_of_its_features_is_redefined(run, monkeypatch):
    run(STRONG)
    place = [feature.name for feature in CATALOGUE].index("incentive")
    revised = [*CATALOGUE[:place], replace(CATALOGUE[place], version=2), *CATALOGUE[place + 1 :]]
    monkeypatch.setattr("rollrate.features.catalogue.CATALOGUE", revised)
    row = run(STRONG, retrain=False)
    assert (row["version"], row["decision"]) == (
        2,
        "Used because version 1 was trained on another definition of incentive.",
    )
    assert "without retraining" in run(STRONG, retrain=False)["decision"]
    with pytest.raises(InputError, match="another definition"):
        run(STRONG, retrain=False, registry={"pin": {"state": 1}})


def test_a_better_but_miscalibrated_challenger_is_refused(mortgages):
    split = given(mortgages, "twelve_month_task").split()
    judge, model = (
        Judge(given(mortgages, "twelve_month_task"), split.validation),
        TwelveMonthTask.fitters["logit"](split),
    )
    inflated = model.model_copy(update={"offsets": model.offsets + np.array([0, 0, 1.0, 0])})
    base = TwelveMonthTask.fitters["base_rates"](split)
    assert judge.challenge(model, base).passed
    verdict = judge.challenge(inflated, base)
    assert not verdict.passed
    assert "fails calibration" in verdict.reason


def test_pyfunc_in_a_new_process_gives_the_same_predictions(run, mortgages, empty_home, tmp_path):
    run(TwelveMonthTask.fitters)
    champion, rows = run.trained.champion, given(mortgages, "twelve_month_task").latest().collect()
    rows.write_parquet(tmp_path / "rows.parquet")
    script = (
        "import sys, duckdb, mlflow; mlflow.set_tracking_uri(sys.argv[1]);"
        "rows = duckdb.read_parquet(sys.argv[3]).df();"
        "print(mlflow.pyfunc.load_model(sys.argv[2]).predict(rows).to_json(orient='split', double_precision=15))"
    )
    arguments = [
        tracking_uri(empty_home),
        f"models:/{run.name}-state@champion",
        str(tmp_path / "rows.parquet"),
    ]
    result = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    served = json.loads(result.stdout)
    assert served["columns"] == ["p_performing", "p_arrears", "p_default", "p_prepaid"]
    assert np.array(served["data"]) == pytest.approx(champion.model.predict(rows), abs=1e-12)

    client = connect(empty_home)
    experiment = client.get_experiment_by_name(run.name).experiment_id
    [network] = client.search_runs(experiment, "attributes.run_name = 'state network'")
    assert len(client.get_metric_history(network.info.run_id, "validation_loss")) > 1
    assert {"test log_loss", "out_of_time auc_default_current"} <= set(network.data.metrics)
    assert "charts/calibration.svg" in {
        file.path for file in client.list_artifacts(network.info.run_id, "charts")
    }
