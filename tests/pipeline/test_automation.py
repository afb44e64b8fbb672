"""The sensor and the schedule, evaluated directly."""

import shutil

import dagster as dg
import pytest

from pipelines import automation
from pipelines.definitions import defs
from pipelines.instance import open_instance
from pipelines.runner import run_book


@pytest.fixture
def tick(home, monkeypatch):
    """Evaluates the sensor some seconds after the last time, and gives the books that it starts."""
    state = {"now": 0.0, "cursor": None}
    monkeypatch.setattr(automation, "now", lambda: state["now"])

    def evaluate(seconds):
        state["now"] += seconds
        context = dg.build_sensor_context(
            instance_ref=instance.get_ref(), cursor=state["cursor"], definitions=defs
        )
        result = automation.inbox_sensor.evaluate_tick(context)
        state["cursor"] = result.cursor
        return [request.partition_key for request in result.run_requests]

    with open_instance(home) as instance:
        yield evaluate


def test_one_run_starts_once_the_files_stop_changing(home, tick):
    folder = home.inbox / "Q1 (final)"
    folder.mkdir()
    assert tick(60) == tick(60) == []
    for size in (1, 2, 3):
        (folder / "tape.txt").write_text("x" * size)
        assert tick(60) == []
    assert tick(5) == []
    assert tick(60) == ["Q1-final"]
    assert tick(60) == tick(60) == []

    (folder / "next-month.txt").write_text("y")
    assert [tick(60), tick(60), tick(60)] == [[], ["Q1-final"], []]
    (folder / "book.toml").write_text("seed = 1")
    assert [tick(60), tick(60), tick(60)] == [[], ["Q1-final"], []]


@pytest.mark.parametrize(
    "name", [".hidden.csv", "~$tape.xlsx", "tape.csv.part", "tape.crdownload", "a.tmp", ".git/config"]
)
def test_temporary_and_hidden_files_start_nothing(home, tick, name):
    path = home.inbox / "a" / name
    path.parent.mkdir(parents=True)
    path.write_text("x")
    assert tick(60) == tick(60) == tick(60) == []


def test_telemetry_is_off_and_a_book_has_one_run_at_a_time(home):
    with open_instance(home) as instance:
        assert not instance.telemetry_enabled
        [limit] = instance.get_concurrency_config().run_queue_config.tag_concurrency_limits
    assert (limit["key"], limit["limit"]) == ("dagster/partition", 1)


def test_a_killed_run_is_marked_failed_but_a_living_one_is_not(home, tick, monkeypatch):
    def failed():
        return {run.tags["dagster/partition"] for run in instance.get_runs() if run.is_failure}

    with open_instance(home) as instance, home.lock("living"):
        for book, status in (("living", "STARTED"), ("killed", "STARTED"), ("never-started", "NOT_STARTED")):
            tags = {"dagster/partition": book}
            instance.add_run(dg.DagsterRun("build_book", status=dg.DagsterRunStatus[status], tags=tags))
        tick(1)
        assert failed() == set()
        monkeypatch.setattr("pipelines.instance.SILENT_SECONDS", 0)
        tick(1)
        assert failed() == {"killed", "never-started"}


def test_the_schedule_retrains_each_book_from_its_own_folder(home, tapes):
    run_book(home, "a", "panel", folder=tapes)
    with open_instance(home) as instance:
        instance.add_dynamic_partitions("books", ["never-ran"])
        context = dg.build_schedule_context(instance, repository_def=defs.get_repository_def())
        [request] = automation.monthly_refresh.evaluate_tick(context).run_requests
    assert request.partition_key == "a"
    assert request.run_config["resources"]["book_files"]["config"] == {"retrain": True}
    shutil.rmtree(tapes)
    with pytest.raises(Exception, match="small/tapes cannot be read"):
        run_book(home, "a", "panel")
