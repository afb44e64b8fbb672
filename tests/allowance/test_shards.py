import pytest
from polars.testing import assert_frame_equal

from rollrate.steps.graph import STEP_OF
from rollrate.synthetic import write_book
from tests.allowance.books import closed
from tests.risk.books import without_models
from tests.support import book_in


@pytest.mark.slow
def test_shards_change_nothing_in_a_lenders_quarter(tmp_path):
    """Some of the shards lack a product. Log odds are in single precision, and round as their batch has it."""
    write_book(tmp_path, "lender", 200, months=24)
    quick = {"projection": {"paths": 5}, "loss": {"simulations": 10_000}}
    books = []
    for size in (1_000_000, 500):
        then, now = (
            without_models(book_in(tmp_path / "tapes", tmp_path / "macro", shard_rows=size, **quick, **when))
            for when in ({"as_of": "2026-03"}, {})
        )
        now.closes = closed(then, tmp_path / f"closes-{size}")
        books.append(now)
    assert len({part.collect()["product"].n_unique() for part in books[1].parts("loans")}) > 1
    assert len(books[0]["provision"])
    steps = ("projection", "allowance", "roll_forward", "loss_summary", "severity")
    for table in (table for name in steps for table in STEP_OF[name].tables):
        whole, split = (book[table.name] for book in books)
        # A cause is a difference of two allowances, so it carries their rounding: under half a cent.
        least = 0.005 if table.name == "provision" else 1e-6
        assert_frame_equal(whole, split, check_row_order=False, rel_tol=1e-6, abs_tol=least)
