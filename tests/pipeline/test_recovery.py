"""Runs that are killed, run out of room, or meet another run."""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys

import polars as pl

from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.lake import BookStore
from resources.tracking import connect
from resources.warehouse import BUILT
from rollrate.storage.home import Home
from rollrate.storage.status import troubles
from rollrate.synthetic import write_book
from tests.pipeline.homes import assert_same, results
from tests.pipeline.victim import run_until_killed
from tests.support import query, rollrate

COUNTS = "SELECT (SELECT count(*) FROM loans), (SELECT count(DISTINCT loan_id) FROM panel)"


def killed(home, folder, until, point):
    """Run in a new process, and kill it at its `point`th change to the home. Gives the number of changes made."""
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["pipelines.runner", "mlflow.store.tracking.sqlalchemy_store"])
    changes = processes.RawValue("i", 0)
    victim = processes.Process(target=run_until_killed, args=(home, folder, until, point, changes))
    victim.start()
    victim.join()
    assert victim.exitcode == (-signal.SIGKILL if changes.value == point else 0)
    return changes.value


def leftovers(home):
    store = BookStore(home, "a")
    hidden = [
        path for path in home.path.rglob(".*") if ".locks" not in path.parts and "dagster" not in path.parts
    ]
    hidden.remove(home.lake / BUILT)
    return hidden + list(store.root.glob("draft.json"))


def test_a_run_killed_at_ten_points_leaves_whole_tables_and_the_next_gives_the_same_results(home, tmp_path):
    folder = tmp_path / "book"
    write_book(folder, "freddie", loans=150, seed=4, months=90)
    undisturbed = Home.locate(tmp_path / "undisturbed")
    for each in (home, undisturbed):
        (folder / "tapes" / "book.toml").write_text('as_of = "2024-01"\nsynthetic = true')
        run_book(each, "a", "panel", folder=folder / "tapes")
    before = results(home, "a")
    (folder / "tapes" / "book.toml").write_text("synthetic = true\nmodels.min_events = 20")
    changes = killed(undisturbed, folder / "tapes", None, 0)
    expected = results(undisturbed, "a")
    assert len(expected["panel"]) > len(before["panel"])
    assert len(expected["champions"])

    for tenth in range(10):
        point = int(changes * (tenth + 0.3) / 10)
        assert killed(home, folder / "tapes", None, point) == point
        found = results(home, "a")
        assert_same(found | {"notes": found["notes"].filter(pl.col("step") != "run")}, before)
        assert "ended without finishing" in troubles(home, "a")[0].text
        assert not home.report("a").exists()

    killed(home, folder / "tapes", None, 0)
    found = results(home, "a")
    # The killed runs registered versions too, so the champion has a later number.
    for tables in (found, expected):
        for name, frame in tables.items():
            numbered = pl.col(pl.String).str.replace_all(r"version \d+", "version")
            tables[name] = frame.drop("version", strict=False).with_columns(numbered)
    assert_same(found, expected)
    assert leftovers(home) == []
    assert len(list(home.lake.glob("a/steps/*"))) == len(list(undisturbed.lake.glob("a/steps/*")))
    with open_instance(home) as instance:
        assert all(run.is_finished for run in instance.get_runs())
    client = connect(home)
    experiment = client.get_experiment_by_name("a").experiment_id
    assert client.search_runs([experiment], "attributes.status = 'RUNNING'") == []
    [(version,)] = query(home, "SELECT version FROM champions WHERE task = 'monthly'")
    assert int(client.get_registered_model("a-monthly").aliases["champion"]) == version


def test_a_run_killed_while_it_publishes_shows_one_runs_loans_and_panel(home, tapes, tmp_path):
    write_book(tmp_path / "other", "fannie", loans=25, seed=2, months=30)
    run_book(home, "a", "panel", folder=tapes)
    seen, copy = [], Home.locate(tmp_path / "copy")
    shutil.copytree(home.path, copy.path)
    changes = killed(copy, tmp_path / "other" / "tapes", "panel", 0)
    for point in range(changes - 7, changes + 1):
        shutil.rmtree(copy.path)
        shutil.copytree(home.path, copy.path)
        killed(copy, tmp_path / "other" / "tapes", "panel", point)
        seen += query(copy, COUNTS)
        # A run that builds neither table still completes or clears what was left.
        run_book(copy, "a", "macro")
        [after] = query(copy, COUNTS)
        assert after in {seen[-1], (25, 25)}
        assert leftovers(copy) == []
    assert set(seen) == {(40, 40), (25, 25)}


def test_a_run_that_cannot_write_says_so_and_loses_nothing(home, tapes, tmp_path):
    write_book(tmp_path / "large", "freddie", loans=2_000, seed=2)
    run_book(home, "a", "panel", folder=tapes)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    arguments = ["run", tmp_path / "large" / "tapes", "--book", "a", "--until", "panel"]
    result = rollrate(*arguments, home=home.path, preexec_fn=limit)
    assert (result.returncode, "The disk is full" in result.stderr) == (1, True), result.stderr
    assert query(home, COUNTS) == [(40, 40)]
    run_book(home, "a", "panel", folder=tmp_path / "large" / "tapes")
    assert query(home, COUNTS) == [(2_000, 2_000)]
    assert leftovers(home) == []


def test_commands_at_once_on_a_new_home_all_succeed(home, tapes, tmp_path):
    write_book(tmp_path / "other", "fannie", loans=25, seed=2, months=30)
    other = tmp_path / "other" / "tapes"
    command = [
        sys.executable,
        "-m",
        "pipelines",
        "run",
        "--until",
        "transitions",
        "--home",
        home.path,
        "--book",
    ]
    runs = [
        subprocess.Popen(
            [*command, book, folder], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=os.environ
        )
        for book, folder in (("a", tapes), ("a", other), ("b", other))
    ]
    for run in runs:
        errors = run.communicate()[1]
        assert run.returncode == 0, errors
    for book, allowed in (("a", {40, 25}), ("b", {25})):
        tables = results(home, book)
        [loans] = {tables[name]["loan_id"].n_unique() for name in ("loans", "panel")}
        assert loans in allowed
    assert query(home, "SELECT count(DISTINCT dagster_run), bool_or(stale) FROM lineage") == [(2, False)]
    assert leftovers(home) == []
