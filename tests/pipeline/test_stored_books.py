"""The Python interface against the pipeline's own results."""

import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import rollrate
from pipelines.runner import run_book
from rollrate.synthetic import write_book
from tests.pipeline.homes import assert_same, results
from tests.release import pins

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.xdist_group("demo")
def test_a_book_in_memory_gives_every_table_of_the_pipeline(demo):
    folder = demo.path / "demo" / "demo-mortgages"
    book = rollrate.read_book(folder / "tapes", macro=folder / "macro")
    stored = results(demo, "demo-mortgages")
    built = {name: pl.from_pandas(book.table(name)) for name in book.tables if name in stored}
    assert_same(
        {
            name: frame.cast(stored[name].schema).sort(pl.all(), nulls_last=True)
            for name, frame in built.items()
        },
        stored,
    )


def test_a_home_of_the_first_release_opens_whole_and_projects(tmp_path):
    home = pins.unpack_home(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in home.rglob("*")}
    book = rollrate.open_book(pins.STORED_BOOK, home)
    for name, stored in pins.stored_tables(home, pins.STORED_BOOK).items():
        assert_same({name: pl.from_pandas(book.table(name)).cast(stored.schema)}, {name: stored})
    stored = book.table("projection").query("scenario == 'adverse'").reset_index(drop=True)
    assert_frame_equal(
        rollrate.project(book, scenario="adverse").cash_flows[stored.columns], stored, rtol=1e-3, atol=0.01
    )
    assert {path: path.stat().st_mtime_ns for path in home.rglob("*")} == before


def test_a_stored_table_that_is_missing_stale_or_replaced_is_refused(home, tapes, tmp_path):
    run_book(home, "a", "labels", folder=tapes)
    first = rollrate.open_book("a", home.path)
    assert len(first.table("labels"))
    with pytest.raises(rollrate.InputError, match="allowance has not been built"):
        first.table("allowance")
    with pytest.raises(rollrate.InputError, match="has no book b"):
        rollrate.open_book("b", home.path)
    write_book(tmp_path / "other", "fannie", loans=25, seed=2, months=30)
    for _ in range(2):
        run_book(home, "a", "panel", folder=tmp_path / "other" / "tapes")
    with pytest.raises(rollrate.InputError, match="labels is out of date"):
        rollrate.open_book("a", home.path).table("labels")
    with pytest.raises(rollrate.InputError, match="Open it again"):
        first.table("loans")
