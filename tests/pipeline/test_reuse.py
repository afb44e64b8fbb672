"""A step is not run again while nothing that it reads has changed, and every kind of change is noticed."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import dagster as dg
import pytest
from pydantic import BaseModel

from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources import fingerprints
from resources.fingerprints import Code, of_value
from resources.inputs import Inputs
from resources.lake import BookStore
from resources.tracking import connect
from rollrate.settings import Settings
from rollrate.steps import graph
from rollrate.steps.models import STEADY
from rollrate.steps.panel import labels
from rollrate.steps.step import Context, Folders
from rollrate.synthetic import write_book
from tests.pipeline.homes import assert_same, results
from tests.support import query


@pytest.fixture
def run(home, tapes):
    """Runs the book, and gives the main tables of the steps that were not kept."""

    def run(until=None, **options):
        run_book(home, "a", until, folder=tapes, macro=tapes.parent / "macro", **options)
        manifest = BookStore(home, "a").published()
        built = (entry for entry in manifest.steps.values() if entry.dagster_run == manifest.run)
        return {table for entry in built for table in entry.tables if graph.STEP_OF[table].main == table}

    return run


def edit_unseen(file, old, new):
    """Change a file, but neither its size nor its time."""
    before, data = file.stat(), file.read_bytes()
    assert old in data
    file.write_bytes(new.join(data.rsplit(old, 1)))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_second_run_runs_nothing_and_shows_the_same_results_notes_and_checks(
    home, tapes, run, command, monkeypatch
):
    def shown():
        with open_instance(home) as instance:
            events = [each.dagster_event for each in instance.all_logs(instance.get_runs()[0].run_id)]
        kinds = dg.DagsterEventType
        built = [e.materialization for e in events if e and e.event_type == kinds.ASSET_MATERIALIZATION]
        checks = [e.event_specific_data for e in events if e and e.event_type == kinds.ASSET_CHECK_EVALUATION]
        return (
            {
                each.asset_key: (each.tags["dagster/data_version"], each.metadata | {"unchanged_since": ""})
                for each in built
            },
            {(each.asset_key, each.check_name): (each.passed, each.description) for each in checks},
        )

    monkeypatch.setitem(vars(STEADY), "find_faults", lambda _: ["The loans have drifted."])
    assert run() == {step.main for step in graph.STEPS}
    tables, events, warehouse = results(home, "a"), shown(), home.warehouse.stat()
    assert len(events[0]) == len(graph.STEP_OF)
    assert not all(passed for passed, _ in events[1].values())
    for file in tapes.iterdir():
        file.touch()
    home.report("a").unlink()

    assert run() == set()
    assert shown() == events
    assert_same(results(home, "a"), tables)
    assert home.warehouse.stat().st_mtime_ns == warehouse.st_mtime_ns
    assert home.report("a").exists()
    assert command("status").out.splitlines()[2].split()[-1] == "ok"

    # Only a note changes here, and the report must show it.
    moved = shutil.copytree(tapes, tapes.with_name("moved"))
    said = command("run", moved, "--book", "a", "--macro", tapes.parent / "macro")
    assert "building the panel (unchanged)" in said.err
    assert "These results replace those" in home.report("a").read_text()


def test_changes_to_tapes_and_settings_are_noticed(home, tapes, run):
    everything = {"raw", "panel", "labels"}
    assert run("labels") == everything
    edit_unseen(max(tapes.iterdir(), key=lambda file: file.stat().st_size), b".00|", b".01|")
    assert run("labels") >= {"raw", "panel"}
    assert run("labels", as_of="2025-06") == everything
    assert run("labels", as_of="2025-06") == set()
    assert run("labels") == everything
    (tapes / "book.toml").write_text("shard_rows = 300")
    assert run("labels") == everything
    # The panel comes out the same, so what rests on it stands.
    assert run("labels", settings={"seed": 1}) == {"raw", "panel"}
    assert run("labels", settings={"seed": 1}, rebuild=True) == everything


def test_changes_to_macro_and_scenario_files_are_noticed(home, tapes, run):
    run("scenarios")
    series = sorted((tapes.parent / "macro").iterdir())[0]
    series.write_text("".join(series.read_text().splitlines(keepends=True)[:-1]))
    assert run("scenarios") == {"macro", "scenarios"}
    rows = "".join(
        f"Severe,{year} Q{quarter},9.0,5,300\n" for year in (2026, 2027) for quarter in (1, 2, 3, 4)
    )
    headings = "Scenario Name,Date,Unemployment rate,Mortgage rate,House Price Index (Level)"
    (home.scenarios / "severe.csv").write_text(f"{headings}\nActual,2025 Q4,4.0,5,300\n{rows}")
    assert run("scenarios") == {"scenarios"}
    edit_unseen(home.scenarios / "severe.csv", b"9.0", b"9.9")
    assert run("scenarios") == {"scenarios"}
    assert run("scenarios") == set()


def test_changes_to_the_registry_are_noticed(home, tapes, run):
    shutil.rmtree(tapes.parent)
    write_book(tapes.parent, "freddie", loans=150, seed=4, months=90)
    (tapes / "book.toml").write_text("models.min_events = 20")

    def trains(**options):
        return "monthly_model" in run("monthly_model", **options)

    def version():
        return query(home, "SELECT version FROM monthly_model")[0][0]

    assert [trains(), trains(), trains(retrain=True), trains(retrain=True)] == [True, False, True, True]
    assert [trains(), trains(), version()] == [True, False, 1]
    client = connect(home)
    client.set_registered_model_alias("a-monthly", "champion", "2")
    assert [trains(), trains(), version()] == [True, False, 2]
    client.set_model_version_tag("a-monthly", "3", "approved", "yes")
    assert trains()
    pinned = {"settings": {"registry.pin.monthly": 3}}
    assert [trains(**pinned), trains(**pinned), version()] == [True, False, 3]
    client.delete_run(query(home, "SELECT mlflow_runs FROM lineage WHERE asset = 'monthly_model'")[0][0])
    assert trains(**pinned)


def test_results_that_were_damaged_or_removed_are_built_again(home, run):
    run("labels")
    store = BookStore(home, "a")
    (store.root / store.published().steps["labels"].tables["labels"].parts[0]).write_bytes(b"")
    shutil.rmtree(store.cache)
    assert run("labels") == {"raw", "labels"}
    home.warehouse.unlink()
    assert run("labels") == set()
    assert query(home, "SELECT count(*) FROM loans") == [(40,)]


def test_changes_to_code_data_files_and_libraries_are_noticed(run, tmp_path, monkeypatch):
    package, libraries = tmp_path / "package", tmp_path / "libraries"
    (package / "inner").mkdir(parents=True)
    (libraries / "polars-1.0.dist-info").mkdir(parents=True)

    def runs_in_a_new_process():
        monkeypatch.setattr(fingerprints, "CODE", Code([package], [libraries]))
        return bool(run("macro"))

    assert [runs_in_a_new_process(), runs_in_a_new_process()] == [True, False]
    for name in ("inner/model.py", "coefficients.json"):
        (package / name).write_text("1")
        assert runs_in_a_new_process()
    (libraries / "polars-1.0.dist-info").rename(libraries / "polars-1.1.dist-info")
    assert runs_in_a_new_process()
    # A process that has outlived a change keeps nothing, and leaves nothing to be kept.
    (package / "coefficients.json").write_text("2")
    assert [bool(run("macro")), bool(run("macro")), runs_in_a_new_process()] == [True, True, True]


def test_the_code_that_is_fingerprinted_is_all_of_the_library(monkeypatch):
    read = []
    monkeypatch.setattr(fingerprints, "_signs", read.append)
    fingerprints.CODE.fingerprint()
    root = Path(graph.__file__).parents[1]
    assert {Path(graph.__file__), root / "report" / "templates" / "page.html"} <= set(map(Path, read))


@pytest.mark.parametrize("name", ["own.csv", ".hidden/own.csv", "../own.csv", "{}/own.csv"])
@pytest.mark.parametrize("kind", [str, Path])
def test_a_file_that_a_setting_names_counts_by_its_contents(tmp_path, name, kind):
    class Section(BaseModel):
        files: dict[str, list[kind]]
        separator: str = "/"

    folder, name = tmp_path / "book", name.format(tmp_path)
    (folder / ".hidden").mkdir(parents=True)
    settings = Section(files={"own": [name]})
    seen = [of_value(settings, folder)]
    for text in ("1", "2", "1"):
        (folder / name).write_text(text)
        seen.append(of_value(settings, folder))
    assert (len(set(seen)), seen[1], None in seen) == (3, seen[3], False)


def test_a_step_with_an_argument_that_has_no_fingerprint_always_runs(home, tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Wider(Context):
        ledger: object = None

    def build(ledger: object): ...

    def inputs(ledger):
        context = Wider(Settings(), Folders(tmp_path, None, None, tmp_path), None, None, None, ledger=ledger)
        return Inputs(replace(labels, build=build), context, None, home, None)

    monkeypatch.setattr(graph, "_CONTEXT", {"ledger"})
    known = inputs({"rate": 1}).taken()
    assert [inputs(each).match(known) for each in ({"rate": 1}, {"rate": 2}, object())] == [
        True,
        False,
        False,
    ]
    assert inputs(object()).taken() is None
    assert not inputs(object()).match(None)
