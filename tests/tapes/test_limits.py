"""Bad files are refused with their name, the cause and a remedy."""

import gzip
import io
import random
import zipfile

import pandas as pd
import pytest
import xlsxwriter
from python_calamine import CalamineWorkbook

from rollrate.errors import InputError
from rollrate.tapes.formats import limits
from tests.support import book_in
from tests.tapes.books import HEAD, mapping, refusal, tape, write, zipped

TAPE = f"{HEAD}\nA,2024-01,5,C\n".encode()


def nested(depth):
    return zipped({"inner": nested(depth - 1)}) if depth else TAPE


def book_of(folder, content):
    return book_in(write(folder, {"bad.dat": content}), mapping=mapping())


BAD = {
    "is empty": lambda: b"",
    "no known layout": lambda: b"some,other\nkind,of file\n",
    "it is not text": lambda: bytes(range(256)),
    "line longer than": lambda: TAPE + b"x" * (limits.LINE_BYTES + 1),
    "columns, and the limit": lambda: b"a," * limits.COLUMNS + b"a",
    "nested more than": lambda: nested(limits.ARCHIVE_DEPTH + 1),
    "cut short": lambda: gzip.compress(TAPE)[:-9],
    "stops in the middle of line 3": lambda: TAPE + b"B,2024-0",
    "stops in the middle of line 4": lambda: TAPE + b'B,2024-01,"5",C\nC,"2024',
    "holds no tapes": lambda: zipped({"guide.pdf": "x"}),
    "damaged Parquet": lambda: b"PAR1" + TAPE,
    "as a workbook": lambda: zipped({"xl/workbook.xml": "x"}),
    "no monthly rows": lambda: HEAD.encode(),
    "two columns named": lambda: f"{HEAD},balance\nA,2024-01,5,C,6",
    'status code "Z"': lambda: TAPE.replace(b",C", b",Z"),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file(tmp_path, cause):
    message = refusal(book_of(tmp_path, BAD[cause]()))
    assert "bad.dat" in message and cause in message


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"tape": data})])
def test_expansion_is_limited(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "EXPANSION_FLOOR", 1000)
    assert "expands to more than" in refusal(book_of(tmp_path, pack(TAPE + b"\n" * 10**6)))


def test_a_footer_with_no_line_end_is_not_half_a_record(tmp_path):
    assert len(book_of(tmp_path, TAPE + b"1 row exported on Jan 5, 2024")["panel"]) == 1


def test_members_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_MEMBERS", 2)
    assert "more than 2 files" in refusal(book_of(tmp_path, zipped(dict.fromkeys("abc", TAPE))))


def test_the_deepest_archive_allowed_is_read(tmp_path):
    assert len(book_of(tmp_path, nested(limits.ARCHIVE_DEPTH))["panel"]) == 1


def test_a_members_name_is_never_a_path(tmp_path):
    book = book_of(tmp_path / "book", zipped({"../escaped.csv": TAPE, f"{tmp_path}/other.csv": TAPE}))
    assert len(book["raw"]) == 2
    assert [path.name for path in tmp_path.rglob("*.*")] == ["bad.dat"]


def test_hidden_temporary_and_ignored_files_are_no_tapes(tmp_path):
    write(
        tmp_path, dict.fromkeys([".hidden", "~$tape.xlsx", "tape.csv.part", "README.txt", "notes.txt"], "x")
    )
    assert "holds no tapes" in refusal(book_in(tmp_path, tape={"ignore": ["notes*"]}))


def test_too_many_rejected_lines_fail_the_run(tmp_path):
    rows = [f"L{n},2024-01,5,C" for n in range(94)] + ["L,2024-01"] * 6
    message = refusal(tape(tmp_path, rows))
    assert "6 of its 100" in message and "line 96" in message and "tape.max_rejected" in message
    assert len(tape(tmp_path, rows, tape={"max_rejected": 0.06})["rejects"]) == 6


def with_stray(cell, value="x", sheet="Loans"):
    """A workbook of the tape, with one more cell. A cell with no value is only formatted."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as workbook:
        sheets = {name: workbook.add_worksheet(name) for name in dict.fromkeys(["Loans", sheet])}
        for row, text in enumerate(TAPE.decode().split()):
            sheets["Loans"].write_row(row, 0, text.split(","))
        sheets[sheet].write(cell, value, workbook.add_format({"bold": True}))
    return data.getvalue()


@pytest.mark.parametrize("cell", ["XFD1048576", "AZ1048576", "D1048576", "XFD2"])
def test_a_stray_cell_is_named_before_its_sheet_is_loaded(tmp_path, monkeypatch, cell):
    monkeypatch.setattr(CalamineWorkbook, "get_sheet_by_name", None)
    message = refusal(book_of(tmp_path, with_stray(cell)))
    assert f"bad.dat/Loans has a cell far from its data: it reaches {cell}," in message


def test_a_stray_cell_is_named_in_a_workbook_that_cannot_be_measured_first(tmp_path, monkeypatch):
    monkeypatch.setattr("rollrate.tapes.formats.workbooks._xlsx_parts", lambda _: {})
    assert "it reaches AZ50000, but only 3 rows and 5 columns" in refusal(
        book_of(tmp_path, with_stray("AZ50000"))
    )
    assert "a cell far from its data" in refusal(book_of(tmp_path, with_stray("XFD1048576")))


def test_far_formatting_and_a_stray_cell_on_an_ignored_sheet_do_no_harm(tmp_path):
    assert len(book_of(tmp_path, with_stray("XFD1048576", None))["panel"]) == 1
    write(tmp_path, {"bad.dat": with_stray("XFD1048576", sheet="Notes")})
    assert len(book_in(tmp_path, mapping=mapping(), tape={"ignore": ["Notes"]})["panel"]) == 1


def saved(method, **options):
    data = io.BytesIO()
    getattr(pd.read_csv(io.BytesIO(TAPE)), method)(data, **options)
    return data.getvalue()


@pytest.mark.parametrize("kind", ["zip", "bzip2", "gzip", "xlsx", "parquet"])
def test_damage_to_a_container_is_harmless_or_refused(tmp_path, kind):
    whole = {
        "zip": zipped({"tape.csv": TAPE}),
        "bzip2": zipped({"tape.csv": TAPE}, zipfile.ZIP_BZIP2),
        "gzip": gzip.compress(TAPE),
        "xlsx": saved("to_excel", engine="xlsxwriter"),
        "parquet": saved("to_parquet"),
    }[kind]
    chance = random.Random(0)
    for _ in range(10):
        data = bytearray(whole)
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        try:
            assert len(book_of(tmp_path, bytes(data))["raw"]) == 1
        except InputError as error:
            assert "bad.dat" in str(error)
