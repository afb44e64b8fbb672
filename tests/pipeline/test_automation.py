"""The sensor and the schedule, evaluated directly."""

import shutil
import time

import dagster as dg
import pytest

from pipelines import automation
from pipelines.definitions import defs
from pipelines.instance import open_instance
from pipelines.runner import job, run_book


def add_run(instance, status, tags):
    return instance.add_run(dg.DagsterRun("build_book", status=dg.DagsterRunStatus[status], tags=tags))


@pytest.fixture
def tick(home, monkeypatch):
    """Evaluates the sensor some seconds after the last time, and gives the books that it starts.

    Their runs succeed at once, unless `ending` says how else they end.
    """
    state = {"now": time.time(), "cursor": None}
    monkeypatch.setattr(automation, "now", lambda: state["now"])

    def evaluate(seconds, ending=None):
        state["now"] += seconds
        context = dg.build_sensor_context(
            instance_ref=instance.get_ref(), cursor=state["cursor"], definitions=defs
        )
        result = automation.inbox_sensor.evaluate_tick(context)
        state["cursor"], evaluate.reason = result.cursor, result.skip_message
        for request in result.run_requests:
            assert request.run_key not in state, "Dagster would pass over this request"
            state[request.run_key] = True
            if ending:
                ending(instance, request)
            else:
                add_run(instance, "SUCCESS", request.tags)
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


@pytest.mark.parametrize("status", ["NOT_STARTED", "STARTING", "STARTED", "CANCELING"])
def test_a_killed_run_is_ended_but_a_living_one_is_not(home, tick, monkeypatch, status):
    def ended():
        return {run.tags["dagster/partition"] for run in instance.get_runs() if run.is_finished}

    with open_instance(home) as instance, home.lock("living"):
        for book in ("living", "killed"):
            add_run(instance, status, {"dagster/partition": book})
        tick(1)
        assert ended() == set()
        monkeypatch.setattr("pipelines.instance.SILENT_SECONDS", 0)
        tick(1)
        assert ended() == {"killed"}


def test_a_delivery_whose_run_was_interrupted_is_tried_again_ever_more_slowly(home, tick, monkeypatch):
    def interrupted(instance, request):
        add_run(instance, "STARTING", request.tags)

    (home.inbox / "a").mkdir()
    (home.inbox / "a" / "tape.txt").write_text("x")
    # The sensor's clock starts a minute early, so that it is Dagster's when the first run ends.
    assert [tick(-60), tick(60, interrupted), tick(0)] == [[], ["a"], []]
    assert tick.reason == "inbox/a is being read."
    monkeypatch.setattr("pipelines.instance.SILENT_SECONDS", 0)
    assert [tick(0), tick(40, interrupted), tick(0)] == [[], ["a"], []]
    assert "failed, and is tried again at" in tick.reason
    assert [tick(60), tick(86_400)] == [["a"], []]


def test_bad_input_is_tried_again_when_the_macro_files_change_or_the_next_day(home, tick):
    def run(instance, request):
        instance.add_dynamic_partitions("books", ["a"])
        job().execute_in_process(
            instance=instance, partition_key="a", tags=request.tags, raise_on_error=False,
            asset_selection=[dg.AssetKey("raw")],
        )  # fmt: skip

    (home.inbox / "a").mkdir()
    (home.inbox / "a" / "tape.txt").symlink_to("nowhere")
    assert [tick(0), tick(60, run), tick(3_600)] == [[], ["a"], []]
    assert "tape.txt cannot be read" in (home.inbox / "a" / "~FAILED.txt").read_text()
    (home.macro / "UNRATE.csv").write_text("x")
    assert [tick(0, run), tick(3_600), tick(86_400)] == [["a"], [], ["a"]]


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
