"""However a book is delivered, it is the same book."""

import random
from unittest.mock import patch

import polars as pl
import pytest

from rollrate.settings import Settings
from rollrate.synthetic import write_book
from rollrate.tapes import deliveries
from rollrate.tapes.formats import text
from tests.support import book_in, remarks
from tests.tapes.books import HEAD, assert_same, counts, line, mapping, refusal, write
from tests.tapes.test_publishers import ACQUISITION, SNAPSHOT


@pytest.fixture(scope="module", params=["fannie", "lendingclub"])
def whole(request, tmp_path_factory):
    """A book, its heading, its lines, and the month of a line."""
    out = tmp_path_factory.mktemp("whole")
    write_book(out, request.param, loans=60, seed=2, months=8)
    lines = [row for path in (out / "tapes").glob("*.csv") for row in path.read_text().splitlines(True)]
    if request.param == "fannie":
        return book_in(out / "tapes"), "", lines, lambda row: row.split("|")[2]
    return book_in(out / "tapes"), lines[0], lines[1:], lambda row: row.split(",")[9]


@pytest.mark.parametrize("way", ["monthly", "shuffled", "repeated", "overlapping", "in small blocks"])
def test_one_panel_from_any_deliveries(whole, tmp_path, monkeypatch, way):
    book, head, lines, month_of = whole
    monthly = {key: [row for row in lines if month_of(row) == key] for key in set(map(month_of, lines))}
    files = {
        "monthly": monthly,
        "shuffled": {"all": random.Random(0).sample(lines, len(lines))},
        "repeated": {"all": lines, "all (1)": lines},
        "overlapping": {"all": lines, "one": monthly[min(monthly)]},
        "in small blocks": {"all": lines},
    }[way]
    if way == "in small blocks":
        monkeypatch.setattr(text, "BLOCK_BYTES", 15_000)
    other = book_in(write(tmp_path, {name: head + "".join(rows) for name, rows in files.items()}))
    assert_same(other, book, ("panel", "loans", "loan_terms"))
    assert "restated" not in counts(other)


@pytest.mark.parametrize(("order", "balance"), [("month", 7), ("name", 5)])
def test_a_later_delivery_restates_an_earlier_one(tmp_path, order, balance):
    files = {"v2.csv": f"{HEAD}\nA,2024-01,7,C\nA,2024-02,4,C", "v10.csv": f"{HEAD}\nA,2024-01,5,C"}
    book = book_in(write(tmp_path, files), mapping=mapping(), tape={"order": order})
    assert book["panel"]["balance"].to_list() == [balance, 4]
    assert counts(book)["restated"] == 1
    assert "tape.order" in remarks(book, "warning")


@pytest.mark.parametrize(("first", "second"), [("007", "7.0"), ("AB1", "ab1"), ("1234567", "1.234.567")])
def test_a_delivery_that_respells_its_ids_holds_the_same_loans(tmp_path, first, second):
    files = {"a.csv": f"{HEAD}\n{first},2024-01,7,C", "b.csv": f"{HEAD}\n{second},2024-02,5,C"}
    book = book_in(write(tmp_path, files), mapping=mapping())
    assert book["panel"]["loan_id"].to_list() == [first, first]


def test_two_lists_of_loans_each_supply_their_own_fields(tmp_path):
    files = {"a": f"{HEAD}\nA,2024-01,5,C", "b": "loan_id,score,term\nA,700,12", "c": "loan_id,term\nA,24"}
    book = book_in(write(tmp_path, files), mapping=mapping("score", "term"))
    assert book["loans"].select("score", "term").rows() == [(700, 24)]


def test_only_what_changed_is_parsed_again(tmp_path):
    folder = write(tmp_path / "tapes", {"a.csv": f"{HEAD}\nA,2024-01,7,C", "b.csv": f"{HEAD}\nA,2024-02,5,C"})

    def parsed(**tape):
        with patch.object(deliveries, "open_grids", wraps=deliveries.open_grids) as opened:
            deliveries.read_deliveries(folder, Settings(mapping=mapping(), tape=tape), tmp_path / "cache")
        return sorted(call.args[1] for call in opened.call_args_list)

    assert parsed() == ["a.csv", "b.csv"]
    assert parsed(max_rejected=0.5) == []
    write(folder, {"b.csv": f"{HEAD}\nA,2024-02,6,C"})
    assert parsed() == ["b.csv"]
    assert parsed(amount_unit="cents") == ["a.csv", "b.csv"]


def test_files_that_make_no_book(tmp_path):
    write(tmp_path, {"acquisition": line(25, ACQUISITION)})
    assert "no monthly history" in refusal(book_in(tmp_path))
    write(tmp_path, {"snapshot": SNAPSHOT})
    assert "its own folder" in refusal(book_in(tmp_path))


def test_rows_point_to_their_file_and_line(tmp_path):
    book = book_in(write(tmp_path, {"2024/a.csv": f"Title\n{HEAD}\n\nA,2024-01,7,C"}), mapping=mapping())
    assert book["panel"].select(pl.col("file", "line")).row(0) == ("2024/a.csv", 4)
