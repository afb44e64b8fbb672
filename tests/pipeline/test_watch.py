"""What `rollrate ui` does between its servers' ticks."""

import dagster as dg
import pytest

from pipelines import watch
from pipelines.automation import heartbeat
from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.lake import BookStore
from tests.pipeline.homes import keeping
from tests.support import query


@pytest.fixture
def instance(home):
    with open_instance(home) as instance:
        yield instance


def test_a_stray_file_is_announced_once_and_noted_until_it_is_moved(home, instance, tmp_path, capsys):
    (home.inbox / "tape.csv").write_text("x")
    for _ in range(2):
        watcher = watch.Watcher(home, instance, keeping(log := tmp_path / "alerts"))
        watcher.look()
        watcher.look()
        assert capsys.readouterr().out.count("inbox/tape.csv is not read") == 1
    assert log.read_text().count("inbox/tape.csv is not read") == 1
    assert "inbox/tape.csv is not read" in (home.inbox / "~NOT-READ.txt").read_text()
    (home.inbox / "tape.csv").unlink()
    watcher.look()
    assert list(home.inbox.iterdir()) == []


def test_runs_that_could_not_record_their_failures_are_accounted_for(home, instance, tapes, capsys):
    def noted():
        return [text for (text,) in query(home, "SELECT text FROM notes WHERE step = 'run'")]

    def add_run(status):
        tags = {"dagster/partition": "a"}
        return instance.add_run(dg.DagsterRun("build_book", status=dg.DagsterRunStatus[status], tags=tags))

    run_book(home, "a", "panel", folder=tapes)
    watcher = watch.Watcher(home, instance, None)
    instance.report_run_failed(add_run("STARTING"), "The code could not be loaded.")
    watcher.look()
    assert "The code could not be loaded." in noted()[0]
    assert noted()[0] in capsys.readouterr().out

    killed = add_run("STARTED")
    BookStore(home, "a").begin(killed.run_id)
    watcher.look()
    assert "ended without finishing" in noted()[0]
    assert instance.get_run_by_id(killed.run_id).is_failure

    run_book(home, "a", "panel")
    capsys.readouterr()
    watcher.look()
    assert (noted(), capsys.readouterr().out.split()[2:]) == ([], ["a:", "updated."])


def test_a_sensor_that_has_stopped_is_announced(home, instance, capsys, monkeypatch):
    monkeypatch.setattr(watch, "SILENT_LOOKS", 3)
    watcher = watch.Watcher(home, instance, None)
    for look in range(5):
        if look == 2:
            heartbeat(home).touch()
        watcher.look()
    assert capsys.readouterr().out == ""
    watcher.look()
    assert "The inbox is not being watched" in capsys.readouterr().out


def test_a_run_that_holds_its_book_and_does_nothing_is_announced(home, instance, capsys, monkeypatch):
    monkeypatch.setattr(watch, "STALLED_LOOKS", 2)
    (home.inbox / "a").mkdir()
    watcher = watch.Watcher(home, instance, None)
    with home.lock("a"):
        BookStore(home, "a").begin("stuck")
        watcher.look()
        watcher.look()
        assert capsys.readouterr().out == ""
        watcher.look()
    assert "A run of a has finished no step" in capsys.readouterr().out
