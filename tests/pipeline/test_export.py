"""The workbook, read back by another library."""

from datetime import datetime

import openpyxl
import pytest

from pipelines.export import export_book
from pipelines.runner import run_book
from rollrate.errors import InputError
from tests.support import query

SELLERS = ["=1+1", "<script>alert(1)</script>", "<r><t>markup</t></r>", "http://127.0.0.1:9/x", "007"]


@pytest.fixture
def built(home, tapes):
    path = next(tapes.glob("*orig*.txt"))
    rows = [line.split("|") for tape in tapes.glob("*orig*.txt") for line in tape.read_text().splitlines()]
    for tape in tapes.glob("*orig*.txt"):
        tape.unlink()
    for row, seller in zip(rows, SELLERS, strict=False):
        row[23] = seller
    path.write_text("".join("|".join(row) + "\n" for row in rows))
    run_book(home, "a", "labels", folder=tapes)
    return home


def sheet_rows(book, name):
    headings, *rows = book[name].values
    return [dict(zip(headings, row, strict=True)) for row in rows]


def test_values_match_the_warehouse_and_text_stays_text(built, tmp_path):
    export_book(built, "a", tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    loans = sheet_rows(book, "loans")
    assert sorted(
        (row["loan_id"], row["original_balance"], row["origination_month"]) for row in loans
    ) == query(built, "SELECT loan_id, original_balance, origination_month::TIMESTAMP FROM loans ORDER BY 1")
    assert isinstance(loans[0]["origination_month"], datetime)
    assert set(SELLERS) <= {row["seller"] for row in loans}
    cells = [cell for row in book["loans"] for cell in row]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)
    assert {"#,##0.00", "0.0000%", "yyyy-mm"} <= {cell.number_format for cell in cells}
    assert "Synthetic" in sheet_rows(book, "Summary")[0]["Detail"]
    contents = {row["Table"]: row["Left out because"] for row in sheet_rows(book, "Contents")}
    assert {name for name, reason in contents.items() if not reason} == set(book.sheetnames[3:])
    assert "warehouse" in contents["panel"]


def test_a_table_too_long_for_a_sheet_is_left_out_with_a_warning(built, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pipelines.export.SHEET_ROWS", 39)
    export_book(built, "a", tmp_path / "out.xlsx")
    assert "loans" not in openpyxl.load_workbook(tmp_path / "out.xlsx").sheetnames
    assert "Left out: loans" in capsys.readouterr().err
    for book, file, message in (("b", "x.xlsx", "no book b"), ("a", "x.csv", "does not end in .xlsx")):
        with pytest.raises(InputError, match=message):
            export_book(built, book, tmp_path / file)
