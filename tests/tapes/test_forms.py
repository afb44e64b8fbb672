"""A tape gives the same book however it was saved."""

import csv
import functools
import gzip
import io
import re

import pandas as pd
import pytest

from rollrate.synthetic import write_book
from tests.support import book_in, remarks
from tests.tapes.books import (
    HEAD,
    assert_same,
    counts,
    delimited,
    mapping,
    month,
    refusal,
    tape,
    write,
    zipped,
)


def through_pandas(save):
    """Read with guessed types, which loses leading zeros and turns whole numbers into floats."""

    def form(rows, headed):
        data = io.BytesIO()
        save(pd.read_csv(io.StringIO(delimited(rows)), header=0 if headed else None), data)
        return data.getvalue()

    return form


def each_cell(rows, change):
    return [[change(cell) for cell in row] for row in rows]


def continental(cell):
    return (
        f"{float(cell):,.4f}".translate(str.maketrans(",.", ".,"))
        if re.fullmatch(r"-?\d+\.\d+", cell)
        else cell
    )


FORMS = {
    "xlsx": through_pandas(lambda frame, out: frame.to_excel(out, index=False, engine="xlsxwriter")),
    "parquet": through_pandas(lambda frame, out: frame.rename(columns=str).to_parquet(out)),
    "row numbers": through_pandas(lambda frame, out: frame.to_csv(out, na_rep="NULL")),
    "utf-16, tabs, lower case": lambda rows, _: delimited(each_cell(rows, str.lower), "\t", "\r\n").encode(
        "utf-16"
    ),
    "decimal commas": lambda rows, _: delimited(each_cell(rows, continental), ";", "\r"),
    "title, gaps, total": lambda rows, _: delimited(
        [["Loan report"], [], *rows[:3], [""] * 9, *rows[3:], ["Total", "", "12"]], quoting=csv.QUOTE_ALL
    ).encode("utf-8-sig"),
    "trimmed, gzip": lambda rows, _: gzip.compress(re.sub(r"\|+\n", "\n", delimited(rows, "|")).encode()),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    @functools.cache
    def book(layout):
        out = tmp_path_factory.mktemp(layout)
        write_book(
            out, layout, loans=12, seed=1, months=2 if layout[0] == "e" else 40 if layout[0] == "l" else 3
        )
        return book_in(out / "tapes")

    return book


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "layout", ["freddie", "fannie", "fannie-legacy", "lendingclub", "loanstats", "ecb", "esma"]
)
def test_a_publishers_file_saved_another_way(clean, tmp_path, layout, form):
    original, headed = clean(layout), not layout.startswith("f")
    for path in original.folders.tapes.glob("*.[ct][sx][vt]"):
        rows = list(csv.reader(path.read_text().splitlines(), delimiter="," if headed else "|"))
        write(tmp_path, {path.name: FORMS[form]([row for row in rows if len(row) > 2], headed)})
    book = book_in(tmp_path)
    assert counts(book) == counts(original)
    if "lower case" in form:
        for table in ("panel", "loans"):
            free_text = ("loan_id", "seller", "sample", "file", "line")
            assert (
                book[table]
                .drop(free_text, strict=False)
                .equals(original[table].drop(free_text, strict=False))
            )
    else:
        assert_same(book, original)


@pytest.mark.parametrize(
    ("rows", "setting", "value", "expected"),
    [
        (["A,01/02/2024,5,C"], "day_first", True, (month("2024-02"), 5)),
        (["A,01/02/2024,5,C"], "day_first", False, (month("2024-01"), 5)),
        (["A,42020,5,C"], "date_format", "%m%Y", (month("2020-04"), 5)),
        (["A,42020,5,C"], "date_format", "spreadsheet", (month("2015-01"), 5)),
        (["A;2024-01;1.234;C"], "decimal", ",", (month("2024-01"), 1234)),
        (["A;2024-01;1.234;C"], "decimal", ".", (month("2024-01"), 1.234)),
    ],
)
def test_an_ambiguous_form_stops_until_it_is_set(tmp_path, rows, setting, value, expected):
    write(tmp_path, {"tape.csv": "\n".join([HEAD.replace(",", rows[0][1]), *rows])})
    message = refusal(book_in(tmp_path, mapping=mapping()))
    assert "tape.csv" in message and f"tape.{setting}" in message
    book = book_in(tmp_path, mapping=mapping(), tape={setting: value})
    assert book["panel"].select("month", "balance").row(0) == expected


def test_a_date_format_does_not_excuse_other_ambiguous_dates(tmp_path):
    book = tape(tmp_path, ["A,2024|01,5,C,01/02/2020"], "origination_month", tape={"date_format": "%Y|%m"})
    assert "tape.day_first" in refusal(book)


def test_a_unit_that_is_set_wrongly_is_refused(tmp_path):
    assert "too high" in refusal(
        tape(tmp_path, ["A,2024-01,5,C,4.5"], "rate", tape={"rate_unit": "fraction"})
    )


def test_amounts_in_cents_and_a_set_encoding(tmp_path):
    write(tmp_path, {"tape.csv": f"{HEAD},seller\nA,2024-01,12345,C,Банк".encode("cp1251")})
    book = book_in(tmp_path, mapping=mapping("seller"), tape={"amount_unit": "cents", "encoding": "cp1251"})
    assert book["loans"].select("balance", "seller").row(0) == (123.45, "Банк")


def test_one_stray_byte_spoils_no_other_name(tmp_path):
    text = f"{HEAD},seller\nA,2024-01,5,C,Cre\u0301dit\0\0\n".encode() + "B,2024-01,5,C,Crédit".encode(
        "cp1252"
    )
    book = book_in(write(tmp_path, {"tape.csv": text}), mapping=mapping("seller"))
    assert book["loans"]["seller"].to_list() == ["Crédit", "Crédit"]
    assert "tape.encoding" in remarks(book, "warning")


def test_a_workbooks_numbers_ignore_the_decimal_setting_and_its_notes_are_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "tape.xlsx", engine="xlsxwriter") as out:
        pd.DataFrame({"Notes": ["For the trustee"]}).to_excel(out, sheet_name="Cover")
        row = ["A", pd.Timestamp("2024-01-31"), 123.456, "C"]
        pd.DataFrame([row], columns=HEAD.split(",")).to_excel(out, startrow=2, startcol=1)
    book = book_in(tmp_path, mapping=mapping(), tape={"decimal": ","})
    assert book["panel"].select("month", "balance").rows() == [(month("2024-01"), 123.456)]
    assert "Cover" in remarks(book, "warning")


def test_parquet_with_periods_categories_and_columns_that_are_not_text(tmp_path):
    cells = {"loan_id": 12345678901234567, "month": pd.Period("2024-03"), "balance": 5.5, "status": "C"}
    frame = pd.DataFrame([cells | {"scan": b"\xff", "calls": [1], "wait": pd.Timedelta(1)}])
    frame.astype({"status": "category"}).to_parquet(tmp_path / "tape")
    panel = book_in(tmp_path, mapping=mapping())["panel"]
    assert panel.select("loan_id", "month", "state").rows() == [
        ("12345678901234567", month("2024-03"), "current")
    ]


def test_a_month_in_the_future_is_questioned(tmp_path):
    book = tape(tmp_path, ["A,210301,5,C"])
    assert book["panel"]["month"].item() == month("2103-01")
    assert "tape.date_format" in remarks(book, "warning")


def test_loans_that_look_like_comments_totals_or_titles_are_kept(tmp_path):
    rows = ['Total Mortgage,#1,Jan-24,"$1,000.00",C', "# 1 Bank,TOTAL-2,Jan-24,$5.00,C", "Bank,3,Jan-24,7,C"]
    write(
        tmp_path,
        {"tape.csv": "\n".join([f"seller,{HEAD}", "name,id,month,USD,code", *rows, ",Total,,1012,"])},
    )
    book = book_in(tmp_path, mapping=mapping("seller"))
    assert book["panel"].select("loan_id", "balance").rows() == [("#1", 1000), ("3", 7), ("TOTAL-2", 5)]
    assert book["line_counts"]["not_data"].item() == 3


def test_an_unquoted_comma_is_rejected_although_the_last_cell_is_empty(tmp_path):
    book = tape(tmp_path, ["A,2024-01,5,C,900,", "B,2024-01,5,C,1,234,"], "income arrears")
    assert book["rejects"].select("line", "rule").rows() == [(3, "unparsable_line")]


def test_a_spare_separator_on_every_line_is_no_fault(tmp_path):
    assert tape(tmp_path, ["A,2024-01,5,C,", "B,2024-01,6,C,"])["panel"]["balance"].to_list() == [5, 6]


def test_joined_files_may_repeat_their_headings_but_not_reorder_them(tmp_path):
    rows = ["A,2024-01,5,C,1,2", f"{HEAD.upper()},income,arrears", "B,2024-01,5,C,1,2"]
    assert len(tape(tmp_path, rows, "income arrears")["panel"]) == 2
    rows[1] = f"{HEAD},arrears,income"
    assert "line 3: the headings start again" in refusal(tape(tmp_path, rows, "income arrears"))


def test_ids_that_a_spreadsheet_rounded_are_refused(tmp_path):
    assert "rounded the loan ids" in refusal(tape(tmp_path, ["1.00006E+11,2024-01,5,C"]))


def test_text_far_down_a_column_of_numbers_is_counted(tmp_path):
    rows = [f"L{n},2024-01,5,C,700" for n in range(500)] + ["M,2024-01,5,C,high", "N,2024-01,lots,C,700"]
    book = tape(tmp_path, rows, "score")
    assert counts(book).items() >= {"unparsable_line": 1, "unreadable_value": 1}.items()
    assert len(book["panel"]) == 501
    assert "column score" in remarks(book, "warning")


def test_freddies_download_of_all_years_is_three_zips_deep(clean, tmp_path):
    original = clean("freddie")
    quarter = zipped({path.name: path.read_bytes() for path in original.folders.tapes.glob("*.txt")})
    write(tmp_path, {"all.zip": zipped({"year.zip": zipped({"quarter.zip": quarter}), "guide.pdf": "x"})})
    book = book_in(tmp_path)
    assert_same(book, original)
    assert book["panel"]["file"].str.starts_with("all.zip/year.zip/quarter.zip/sample_perf").all()
