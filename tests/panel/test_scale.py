"""What makes large books fast and small in memory changes no result."""

import shutil
from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from benchmarks.books import monthly_tapes, synthetic_book
from benchmarks.harness import Disagreement
from benchmarks.ingestion import LAYOUTS, emptied, ingest, stored
from benchmarks.jobs import panel as panel_job
from benchmarks.rivals import polars_panel
from rollrate.panel import records, shards
from rollrate.panel.rows import in_order
from rollrate.shortcuts import by_runs, only_where
from tests.support import book_in

seeded = settings(derandomize=True, deadline=None, database=None)
TABLES = ("panel", "loans", "loan_terms", "flags", "rejects", "quality", "line_counts", "book_facts")
c = pl.col


@pytest.fixture(scope="module")
def monthly(tmp_path_factory):
    tapes = synthetic_book(tmp_path_factory.mktemp("monthly"), "fannie-108", 1_500, months=9) / "tapes"
    monthly_tapes(tapes, "fannie-108")
    return tapes


@seeded
@given(
    st.lists(st.tuples(st.text("aB1é", max_size=2), st.none() | st.dates(date(1900, 1, 1), date(2199, 1, 1))))
)
def test_in_order_is_a_stable_sort(keys):
    rows = pl.DataFrame(keys, schema={"loan_id": pl.String, "month": pl.Date}, orient="row").with_row_index()
    assert_frame_equal(in_order(rows), rows.sort("loan_id", "month", maintain_order=True))


@seeded
@given(st.lists(st.tuples(st.none() | st.integers(0, 2), st.none() | st.integers(0, 1))))
def test_shortcuts_give_what_every_row_would(pairs):
    rows = pl.DataFrame(pairs, schema={"a": pl.Int64, "b": pl.Int64}, orient="row")
    value = c("a").fill_null(7) * 10 + c("b")
    assert_frame_equal(by_runs(rows, x=value), rows.with_columns(x=value))
    assert_frame_equal(
        only_where(rows, c("a") > 0, x=value), rows.with_columns(x=pl.when(c("a") > 0).then(value))
    )


@pytest.mark.parametrize("held_bytes", [0, 1_000, 10**9])
def test_batches_and_spilling_change_nothing(monthly, monkeypatch, held_bytes):
    whole = book_in(monthly)
    whole["panel"]
    monkeypatch.setattr(shards, "_BATCH_ROWS", 200)
    monkeypatch.setattr(shards, "_HELD_BYTES_A_ROW", held_bytes)
    split = book_in(monthly, shard_rows=600)
    assert len(split.parts("panel")) > 1
    for table in TABLES:
        assert_frame_equal(split[table], whole[table], check_row_order=False, check_exact=True)


@pytest.mark.parametrize("backwards", [False, True])
def test_dropping_repeated_terms_changes_nothing(monthly, tmp_path, monkeypatch, backwards):
    (tmp_path / "book.toml").write_text('[tape]\norder = "name"')
    for number, path in enumerate(sorted(monthly.glob("month-*"), reverse=backwards)):
        rows = [line.split("|") for line in path.read_text().splitlines(True)]
        # A third of the loans have no ratio at first, and a third have theirs changed for one month.
        for row in rows:
            row[22] = {(0, 0): "", (0, 1): "", (1, 4): "11"}.get((int(row[1]) % 3, number), row[22])
        (tmp_path / f"{number}.txt").write_text("".join(map("|".join, rows)))
    thinned = book_in(tmp_path)
    assert "static_changed" in thinned["flags"]["rule"]
    assert backwards or len(thinned["loan_terms"]) > len(thinned["loans"])
    monkeypatch.setattr(records._Repeats, "without", lambda self, parts, last_month: parts)
    whole = book_in(tmp_path)
    for table in TABLES:
        assert_frame_equal(thinned[table], whole[table], check_exact=True)


def test_an_update_equals_a_rebuild(monthly, tmp_path):
    tapes = shutil.copytree(monthly, tmp_path / "tapes")
    *_, earlier, newest = sorted(tapes.glob("month-*"))
    waiting = newest.rename(tmp_path / "waiting")

    def restate(path):
        rows = [line.split("|") for line in earlier.read_text().splitlines(True)]
        path.write_text("".join("|".join([*row[:11], f"{len(path.name)}000.00", *row[12:]]) for row in rows))

    changes = [
        lambda: None,
        lambda: waiting.rename(newest),
        lambda: restate(earlier),
        lambda: restate(tapes / "restated.txt"),
        lambda: (tapes / "book.toml").write_text('[tape]\namount_unit = "cents"'),
        lambda: (tapes / "book.toml").write_text('as_of = "2026-03"'),
    ]
    before = pl.DataFrame()
    for change in changes:
        change()
        ingest(tapes, tmp_path / "kept", updated := emptied(tmp_path / "updated"))
        ingest(tapes, emptied(tmp_path / "fresh"), rebuilt := emptied(tmp_path / "rebuilt"))
        for table in TABLES:
            assert_frame_equal(stored(updated, table), stored(rebuilt, table), check_exact=True)
        assert not stored(updated, "panel").equals(before)
        before = stored(updated, "panel")


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "lender"])
def test_the_benchmarks_script_agrees_with_the_panel(tmp_path, layout):
    tapes = panel_job.flawed_book(tmp_path / "book", layout, 15_000)
    ingest(tapes, tmp_path / "cache", ours := emptied(tmp_path / "ours"))
    assert set(stored(ours, "rejects")["rule"]) == {"duplicate", "after_exit"}
    polars_panel.clean(tapes, layout, theirs := emptied(tmp_path / "theirs"))
    assert "equal" in panel_job.compare(ours, theirs)
    sound = stored(theirs, "panel")
    for fault in (c("prepaid") + 0.02, c("rate") + 1e-6, c("prepaid").fill_null(0), c("state").shift()):
        sound.with_columns(fault).write_parquet(theirs / "panel.parquet")
        with pytest.raises(Disagreement):
            panel_job.compare(ours, theirs)
