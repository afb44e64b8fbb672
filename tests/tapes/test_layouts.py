"""Every layout that the generator writes, against the book that it was written from."""

import functools

import polars as pl
import pytest

from rollrate.synthetic import write_book
from rollrate.synthetic.book import LAYOUTS
from tests.support import book_in, remarks
from tests.tapes.books import counts

c = pl.col
AGENCY = [name for name in LAYOUTS if name.startswith("f")]
EUROPEAN = ["ecb", "boe", "esma"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    @functools.cache
    def book_and_truth(layout):
        out = tmp_path_factory.mktemp(layout)
        write_book(out, layout, loans=120, seed=1, months=110 if layout in AGENCY else 60)
        # One file of each kind, as if they had been joined, is quicker to read.
        for path in sorted((out / "tapes").glob("*_*" if layout.startswith("fannie-legacy") else "*[0-9].*")):
            with (path.parent / ("".join(filter(str.isalpha, path.stem)) + ".all")).open("ab") as joined:
                joined.write(path.read_bytes())
            path.unlink()
        truth = (pl.read_parquet(out / "truth" / f"{name}.parquet") for name in ("months", "loans"))
        return book_in(out / "tapes"), *truth

    return book_and_truth


def beside(book, months):
    return book["panel"].join(months, on=["loan_id", "month"], suffix="_true")


@pytest.mark.parametrize("layout", [*AGENCY, *EUROPEAN, "lendingclub", "lendingclub-investor"])
def test_states_balances_and_prepayments(written, layout):
    book, months, _ = written(layout)
    rows = beside(book, months)
    assert len(rows) == len(months) == len(book["panel"])
    assert rows["state"].to_list() == rows["state_true"].to_list()
    assert rows["modified"].to_list() == rows["modified_true"].to_list()
    allowed = c("balance_basis").replace_strict({"reported": 0.001, "filled": 0.1, "rounded": 500.0})
    assert rows.select(((c("balance") - c("balance_true")).abs() <= allowed).all(ignore_nulls=False)).item()
    assert set(counts(book)) <= {"balance_filled", "several_payments", "after_exit", "unknown_loss"}

    # The generator lowers the instalment after a part prepayment, which the agencies' tapes do not show.
    partial = rows.filter(c("state") != "prepaid")
    assert partial["prepaid"].sum() == pytest.approx(partial["partial_prepayment"].sum(), rel=0.01)
    assert (partial["prepaid"].fill_null(0) > 0).to_list() == (partial["partial_prepayment"] > 0).to_list()
    paid = rows.filter(state="prepaid")
    assert (paid["prepaid"] + paid["scheduled_principal"]).to_list() == pytest.approx(
        paid["begin_balance"].to_list()
    )


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name not in ("ecb-quarterly", "lender")])
def test_exits_and_losses(written, layout):
    book, _, truth = written(layout)
    loans = book["loans"].join(truth, on="loan_id", suffix="_true")
    assert len(loans) == len(truth)
    assert loans["exit_month"].to_list() == loans["exit_month_true"].to_list()
    lost = loans.filter(exit_state="liquidated")
    assert len(lost) == len(loans.filter(state="liquidated")) > 0
    assert lost["exit_balance"].to_list() == pytest.approx(lost["exit_balance_true"].to_list(), abs=0.01)
    expected = [None] * len(lost) if layout == "fannie-legacy-15" else lost["net_loss_true"].to_list()
    assert lost["net_loss"].to_list() == pytest.approx(expected, abs=0.01)


def test_a_quarterly_book_gets_labels_and_no_pools(written):
    book, months, _ = written("ecb-quarterly")
    rows = beside(book, months)
    assert (book.facts.step, book.facts.currency) == (3, "GBP")
    assert rows["state"].to_list() == rows["state_true"].to_list()
    assert "gap" not in counts(book)
    assert len(book["labels"]) > len(rows) / 2
    assert book["pool_months"].is_empty()
    assert "every 3 months" in remarks(book, "skipped")
