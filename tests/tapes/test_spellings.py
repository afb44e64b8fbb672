"""Properties of dates, numbers, quoting and the account of lines."""

import csv
import io
import tempfile
from datetime import date
from pathlib import Path
from unittest.mock import patch

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from rollrate.errors import InputError
from rollrate.tapes.formats import dates, text
from rollrate.tapes.formats.numbers import decimal_mark, read_numbers
from rollrate.tapes.formats.sources import Source
from tests.tapes.books import delimited, month, tape

seeded = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
DAYS = st.dates(date(1970, 1, 1), date(2067, 12, 31))
SPELLINGS = (
    *("%Y-%m-%d", "%Y/%m", "%Y%m", "%m%Y", "%Y%m%d", "%m/%Y", "%b-%Y", "%b-%y", "%y-%b", "%b%Y", "%d-%b-%y"),
    *("%B %d, %Y", "%m/%d/%Y", "%m/%d/%y 12:00 AM", "%Y-%m-%dT00:00:00Z", "%YM%m", "%Y%m.0"),
)


@seeded
@given(DAYS)
def test_a_date_gives_its_month_in_every_spelling(day):
    found = {dates.read_month(day.strftime(spelling)) for spelling in SPELLINGS}
    found.add(dates.read_month(f"{day:%d.%m.%Y}", day_first=True))
    found.add(dates.read_month(f"{day.month}{day.year}"))
    found.add(dates.read_month(str((day - date(1899, 12, 30)).days), day_counts=True))
    assert found == {day.replace(day=1)}


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [("Q2-1997", "1997-04"), ("Mär 24", "2024-03"), ("déc.-11", "2011-12"), ("201,603", "2016-03")],
)
def test_other_spellings(spelling, expected):
    assert dates.read_month(spelling) == month(expected)


@pytest.mark.parametrize(
    "spelling", ["2024-13", "2024", "jui 2024", "2020.1", "31/31/2024", "Q5 2020", "soon"]
)
def test_what_is_no_month_is_refused(spelling):
    with pytest.raises(ValueError):
        dates.read_month(spelling)


@seeded
@given(st.lists(DAYS.filter(lambda day: day.month > 1), min_size=1, max_size=4), st.booleans())
def test_the_order_of_day_and_month_is_right_or_undecided(days, day_first):
    texts = {day.strftime("%d/%m/%Y" if day_first else "%m/%d/%Y") for day in days}
    assert dates.is_day_first(texts, first_of_month=False) in (day_first, None)


@seeded
@given(st.integers(-(10**11), 10**11), st.sampled_from(["..", ".,", ",,", ",.", ", ", ",\xa0", ".'"]))
def test_a_number_survives_its_marks_and_dressing(cents, marks):
    decimal, group = marks[0], marks[1].strip(marks[0])
    digits = f"{abs(cents) / 100:,.2f}".translate({ord(","): group, ord("."): decimal})
    forms = ["-{}", "({})", "{}-", "-${}", "−{} EUR"] if cents < 0 else ["{}", " {} ", "€{}", "+{}"]
    texts = pl.Series([form.format(digits) for form in forms])
    assert decimal_mark(texts, texts.clear()) == (decimal, None)
    assert set(read_numbers(texts, decimal)) == {cents / 100}


def test_what_is_no_number_is_null():
    texts = pl.Series(["inf", "1,2,3", "12abc", "1e400", "--1", "$ -", "360 months"])
    assert read_numbers(texts, ".").to_list() == [None] * 5 + [0, 360]


def records(data, block_bytes):
    with patch.object(text, "BLOCK_BYTES", block_bytes):
        blocks = list(text.text_blocks(Source("tape", lambda: io.BytesIO(data)), None))
    return [(n, row.split(block.separator)) for block in blocks for n, row in block.records.rows()]


@seeded
@given(
    st.lists(st.text('aé,"\n', max_size=6), min_size=1, max_size=12),
    st.integers(50, 120),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_quoting_is_undone_wherever_a_block_ends(notes, block_bytes, encoding, quoting):
    rows = [list("abcdefghij"), *([str(n), *"xxxxxxx", note, "y"] for n, note in enumerate(notes))]
    found = records(delimited(rows, quoting=quoting).encode(encoding), block_bytes)
    assert [cells for _, cells in found] == [[cell.replace("\n", " ") for cell in row] for row in rows]
    assert found[-1][0] == len(rows) + sum(note.count("\n") for note in notes[:-1])


def test_stray_quotes_swallow_no_lines():
    assert [cells[0] for _, cells in records(b'1,"a,x\n2,b,x\n3,c",x\n4,"d,x\n', 99)] == list("1234")


JUNK = [
    "",
    "NULL",
    "-1",
    "0",
    "1e14",
    "-1e14",
    "1e-300",
    "9999",
    "2199-12",
    "1900-01",
    "#REF!",
    '"',
    "a,b",
    "\r",
]
FIELDS = "rate term maturity_month origination_month original_balance months_late instalment ltv"


@settings(seeded, max_examples=10)
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 11), st.sampled_from(JUNK)), min_size=3, max_size=9)
)
def test_every_line_of_a_damaged_tape_is_accounted_for(damage):
    rows = [
        [
            f"L{n // 4}",
            f"2024-0{n % 4 + 1}",
            "900",
            "90",
            "5",
            "360",
            "2050-01",
            "2020-01",
            "999",
            "3",
            "",
            "80",
        ]
        for n in range(8)
    ]
    for row, column, junk in damage:
        rows[row][column] = junk
    with tempfile.TemporaryDirectory() as folder:
        book = tape(Path(folder), [",".join(row) for row in rows], FIELDS, tape={"max_rejected": 1})
        try:
            lines = book["line_counts"].row(0, named=True)
        except InputError as error:
            assert "tape.csv" in str(error)
            return
        assert lines["lines"] == 9 == len(book["panel"]) + len(book["rejects"]) + lines["not_data"]
        assert len(book["features"]) == len(book["panel"])
