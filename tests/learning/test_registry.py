"""Champions and challengers, in a real MLflow registry."""

import json
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from assets.training import run_task, validation_tables
from resources.home import Home
from resources.registry import Registry
from resources.tracking import connect, track, tracking_uri
from rollrate.errors import InputError
from rollrate.models.learning.promotion import Judge
from rollrate.models.twelve_month.task import STATE, StateTask
from rollrate.notes import collect_notes
from rollrate.settings import Settings
from tests.support import book_in

pytestmark = pytest.mark.xdist_group("registry")


class LogitOnly(StateTask):
    """The 12-month task with one quick model, which sees only the given fields."""

    def __init__(self, *fields, fit=STATE.fitters["logit"]):
        rival = STATE.fitters["base_rates"]
        self.fitters = {"base_rates": rival, "logit": lambda split: fit(replace(split, fields=list(fields)))}


WEAK, STRONG = LogitOnly("score"), LogitOnly("score", "indexed_ltv", "incentive")


@pytest.fixture(scope="module")
def empty_home(tmp_path_factory):
    return Home.locate(tmp_path_factory.mktemp("registry")).create()


@pytest.fixture
def run(mortgages, empty_home, request):
    """Runs a task on the synthetic book as the pipeline does, and gives the champion's row."""
    book, name = book_in(mortgages.folder, mortgages.macro_folder), request.node.name[:40]
    mortgages["features"], mortgages["labels"]
    book.frames, book.notes = dict(mortgages.frames), defaultdict(list)
    registry = Registry(empty_home, name, "state")
    book.registry = lambda task: registry
    book.track = contextmanager(lambda fit: (yield from _tracked(empty_home, name, fit)))

    def once(task, retrain=True, **settings):
        book.published, book.retrain, book.settings = dict(book.saved), retrain, Settings(**settings)
        with collect_notes():
            run_task(book, task)
        registry.move_alias(registry.promoted)
        return validation_tables(book, task)["champions"].row(0, named=True)

    once.book, once.name = book, name
    return once


def _tracked(home, book, fit):
    with track(home, book, fit, {"dagster.run_id": "none"}, {}) as tracked:
        yield tracked


def test_a_better_challenger_is_promoted_and_a_worse_refused(run):
    assert run(WEAK)["version"] == 1
    better = run(STRONG)
    assert (better["version"], "Replaced version 1" in better["decision"]) == (2, True)
    worse = run(WEAK)
    assert (worse["version"], "Version 3 was refused: it is no better" in worse["decision"]) == (2, True)
    assert run.book.registry("state").champion().version == 2
    assert "champion" in validation_tables(run.book, WEAK)["model_scores"]["model"]

    assert run(STRONG, retrain=False, registry={"pin": {"state": 1}})["version"] == 1
    assert run.book.registry("state").champion().version == 1
    with pytest.raises(InputError, match="Version 9"):
        run(STRONG, retrain=False, registry={"pin": {"state": 9}})


def test_a_new_drop_is_scored_without_retraining_unless_settings_change(run):
    def never(split):
        raise AssertionError("retrained")

    run(STRONG, retrain=False)
    assert "without retraining" in run(LogitOnly(fit=never), retrain=False)["decision"]
    with pytest.raises(AssertionError, match="retrained"):
        run(LogitOnly(fit=never), retrain=False, seed=1)
    runs = run.book.registry("state").client.search_runs(
        run.book.registry("state").client.get_experiment_by_name(run.name).experiment_id,
        "attributes.status = 'FAILED'",
    )
    assert [failed.info.run_name for failed in runs] == ["state logit"]


def test_a_champion_that_saw_later_months_is_not_used_for_an_earlier_cut_off(run, mortgages):
    run(STRONG)
    earlier = book_in(mortgages.folder, mortgages.macro_folder, as_of="2023-06")
    earlier.registry, earlier.track = run.book.registry, run.book.track
    with collect_notes():
        champion = run_task(earlier, STRONG).champion
    assert (champion.version, champion.cut_off) == (2, "2023-06")
    assert run.book.registry("state").promoted == 1


def test_a_better_but_miscalibrated_challenger_is_refused(mortgages):
    split = STATE.split(mortgages)
    judge, model = Judge(mortgages, STATE, split.validation), STATE.fitters["logit"](split)
    inflated = model.model_copy(update={"offsets": model.offsets + np.array([0, 0, 1.0, 0])})
    base = STATE.fitters["base_rates"](split)
    assert judge.challenge(model, base).passed
    verdict = judge.challenge(inflated, base)
    assert not verdict.passed
    assert "fails calibration" in verdict.reason


def test_pyfunc_in_a_new_process_gives_the_same_predictions(run, empty_home, tmp_path):
    run(STATE)
    champion, rows = STATE.champion(run.book), STATE.latest(run.book)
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
