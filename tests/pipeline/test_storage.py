"""What readers of a home see, whatever happens to a run."""

import json
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import rollrate.steps.panel as panel_steps
from pipelines.runner import run_book
from resources.lake import BookStore
from resources.registry import Registry
from rollrate.errors import InputError, RunFailed
from rollrate.panel.build import build_panel
from rollrate.storage.home import Home
from rollrate.synthetic import write_book
from tests.support import query, rollrate

COUNTS = "SELECT (SELECT count(*) FROM loans), (SELECT count(DISTINCT loan_id) FROM panel)"


def other_tapes(tmp_path):
    write_book(tmp_path / "other", "fannie", loans=25, seed=2, months=30)
    return tmp_path / "other" / "tapes"


def test_a_run_succeeds_while_another_process_holds_the_warehouse(home, tapes, tmp_path):
    run_book(home, "a", "panel", folder=tapes)
    script = "import duckdb, sys; db = duckdb.connect(sys.argv[1]); print('open', flush=True); input(); "
    script += f"print(db.execute({COUNTS!r}).fetchone())"
    with subprocess.Popen(
        [sys.executable, "-c", script, home.warehouse], stdin=-1, stdout=-1, text=True
    ) as notebook:
        assert notebook.stdout.readline() == "open\n"
        assert rollrate("sql", COUNTS, "--csv", home=home.path).stdout.endswith("40,40\n")
        run_book(home, "a", "panel", folder=other_tapes(tmp_path))
        assert query(home, COUNTS) == [(25, 25)]
        # The notebook goes on seeing the whole of the earlier run.
        assert notebook.communicate("\n")[0] == "(40, 40)\n"


def test_the_warehouse_is_in_the_storage_format_that_duckdb_1_0_reads(home, tapes):
    run_book(home, "a", "panel", folder=tapes)
    assert struct.unpack_from("<4sQ", home.warehouse.read_bytes(), 8) == (b"DUCK", 64)


def test_the_manuals_way_to_read_the_warehouse_shows_each_runs_results(home, tapes, tmp_path, capsys):
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    cell = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    cell = cell.replace('"rollrate-home/warehouse.duckdb"', repr(str(home.warehouse)))
    cell, notebook = re.sub(r'"SELECT .*"', '"SELECT count(DISTINCT loan_id) FROM panel"', cell), {}
    other = other_tapes(tmp_path)
    for folder, loans in ((tapes, "40"), (other, "25"), (tapes, "40")):
        run_book(home, "a", "panel", folder=folder)
        exec(cell, notebook)
        assert loans in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            lambda f: f | {"panel": pl.concat([f["panel"], f["panel"].head(1)])} if "panel" in f else f,
            "repeat the key",
        ),
        (
            lambda f: f | {"panel": f["panel"].with_columns(state=pl.lit("late"))} if "panel" in f else f,
            "state has a value",
        ),
        (lambda f: f | {"loans": f["loans"].drop("net_loss")} if "loans" in f else f, "net_loss is missing"),
        (
            lambda f: (
                f | {"line_counts": f["line_counts"].with_columns(pl.col("kept") - 1)}
                if "line_counts" in f
                else f
            ),
            "accounted for",
        ),
    ],
)
def test_a_failed_check_blocks_and_publishes_nothing(home, tapes, tmp_path, monkeypatch, fault, message):
    run_book(home, "a", "panel", folder=tapes)
    before = query(home, "SELECT * FROM raw")
    monkeypatch.setattr(panel_steps, "build_panel", lambda *given: map(fault, build_panel(*given)))
    with pytest.raises(RunFailed, match=message):
        run_book(home, "a", "labels", folder=other_tapes(tmp_path))
    assert query(home, COUNTS) == [(40, 40)]
    assert query(home, "SELECT * FROM raw") == before
    assert "labels" not in BookStore(home, "a").draft().steps


def test_a_key_repeated_in_another_shard_is_found(home, tapes, monkeypatch):
    def twice(*given):
        for frames in build_panel(*given):
            yield from [frames, {"panel": frames["panel"].head(3)}] if "panel" in frames else [frames]

    monkeypatch.setattr(panel_steps, "build_panel", twice)
    with pytest.raises(RunFailed, match="3 rows repeat the key"):
        run_book(home, "a", "panel", folder=tapes)


def test_books_share_tables_and_old_files_are_cleared(home, tapes, tmp_path):
    run_book(home, "b", "panel", folder=other_tapes(tmp_path))
    for _ in range(3):
        run_book(home, "a", "panel", folder=tapes, rebuild=True)
    assert query(home, "SELECT book, count(*) FROM loans GROUP BY book ORDER BY book") == [
        ("a", 40),
        ("b", 25),
    ]
    # The steps raw and panel, from this run and the one before.
    assert len(list((home.lake / "a" / "steps").iterdir())) == 4


def test_tables_are_marked_stale_only_when_their_inputs_change(home, tapes, tmp_path):
    stale = "SELECT asset FROM lineage WHERE stale"
    run_book(home, "a", "labels", folder=tapes)
    run_book(home, "a", "panel", folder=tapes)
    assert query(home, stale) == []
    run_book(home, "a", "panel", folder=other_tapes(tmp_path))
    assert query(home, stale) == [("labels",)]


def test_a_moved_home_reads_its_own_files(home, tapes, tmp_path):
    run_book(home, "a", "panel", folder=tapes)
    shutil.move(home.path, tmp_path / "it's moved*")
    assert query(tmp_path / "it's moved*", COUNTS) == [(40, 40)]


@pytest.mark.xdist_group("demo")
def test_a_copied_home_has_its_own_champions(demo, home):
    shutil.copytree(demo.path, home.path)
    registry = Registry(home, "demo-mortgages", "state")
    assert registry.champion().version == 1
    assert registry.client.get_model_version(registry.name, "1").source.startswith(home.path.as_uri())


def test_launchpad_settings_override_the_books_for_one_run(home, tapes):
    (tapes / "book.toml").write_text("synthetic = true\n[tape]\nmax_rejected = 0.5")
    run_book(home, "a", "panel", folder=tapes, settings={"memory_gb": 1, "tape.order": "name"})
    assert BookStore(home, "a").published().steps["panel"].settings == {
        "synthetic": True,
        "memory_gb": 1,
        "shard_rows": 500_000,
        "tape": {"max_rejected": 0.5, "order": "name"},
    }
    run_book(home, "a", "panel")
    assert "memory_gb" not in BookStore(home, "a").published().steps["panel"].settings
    with pytest.raises(InputError, match="Did you mean lgd"):
        run_book(home, "a", "panel", settings={"loss": {"lgdd": 0.3}})


def test_a_home_of_a_newer_format_is_refused(home):
    marker = home.create().path / "rollrate-home.json"
    marker.write_text(json.dumps({"format": json.loads(marker.read_text())["format"] + 1}))
    with pytest.raises(InputError, match="Upgrade rollrate"):
        Home.locate(home.path)
