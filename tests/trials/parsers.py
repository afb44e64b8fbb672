"""What the fuzzer calls: for each parser, a function of any bytes, and some sound inputs to start from."""

import contextlib
import io
import re
import tempfile
import unicodedata
from datetime import date
from pathlib import Path
from unittest.mock import patch

import polars as pl

from rollrate.errors import InputError
from rollrate.initialise import initialise
from rollrate.panel.build import build_panel
from rollrate.settings import load_settings
from rollrate.tapes.deliveries import read_deliveries
from rollrate.tapes.formats import coded, dates, numbers, scanner, text
from rollrate.tapes.formats.sources import Source
from tests.tapes.test_xml import abs_ee, auth_099, exposure


def scan(data):
    """The scanner gives the cells that Python's own splitting does, in blocks and hash tables of a few bytes."""
    with patch.object(text, "BLOCK_BYTES", 64), patch.multiple(scanner, _TABLE_BITS=3, _TABLE_SIZE=8):
        for block in text.text_blocks(Source("tape", lambda: io.BytesIO(data)), None):
            rows = [line.split(block.separator) for line in block.data.decode().split("\n")[:-1]]
            columns, widths = coded.split(block.data, block.separator, [1, 2, 4])
            assert widths.tolist() == list(map(len, rows))
            assert len(block.lines) == len(rows) == len(block.records)
            for at, column in columns.items():
                expected = ["".join(row[at - 1 : at]).removesuffix("\r") or None for row in rows]
                assert column.text.to_list() == expected


def read_numbers(data):
    """A number that is read has the digits that were written, whatever else is in its column."""
    cells = pl.Series(data.decode(errors="replace").split("\n"))
    numbers.decimal_mark(cells, cells.head(1))
    for mark in ".,":
        for cell, value in zip(cells, numbers.read_numbers(cells, mark, small=len(data) % 2), strict=True):
            digits = re.sub(r"\D", "", unicodedata.normalize("NFKC", cell)).strip("0")
            if (
                value is not None
                and len(digits) < 15
                and not re.search("e", unicodedata.normalize("NFKC", cell), re.I)
            ):
                assert f"{abs(value):.14e}".split("e")[0].replace(".", "").strip("0") == digits, (cell, value)


def read_dates(data):
    """The first line is a `date_format`."""
    pattern, *cells = data.decode(errors="replace").split("\n")
    dates.order_in_doubt(cells)
    dates.count_in_doubt(cells)
    day_first, day_counts = dates.is_day_first(cells, True), dates.are_day_counts(cells)
    for cell in cells:
        with contextlib.suppress(ValueError):
            assert isinstance(dates.read_date(cell, bool(day_first), bool(day_counts), pattern), date)


@contextlib.contextmanager
def _folder(names, data):
    """The input's parts, between form feeds, as files. A refusal must name a file, the folder or a setting."""
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch) / "tapes").mkdir()
        for name, part in zip(names, data.split(b"\f"), strict=False):
            (folder / name).write_bytes(part)
        try:
            yield folder
        except InputError as error:
            assert any(name in str(error) for name in (*names, "book.toml", str(folder))), "names no file"
            raise


def _read(names, data):
    with _folder(names, data) as folder:
        settings, cache = load_settings(folder), folder.with_name("cache")
        return list(build_panel(read_deliveries(folder, settings, cache), cache, settings))


def read_mapped(data):
    return _read(["book.toml", "tape-2024-03.csv", "losses.csv"], data)


def read_xml(data):
    return _read(["tape.xml"], data)


def draft_mapping(data):
    with _folder(["tape-2024-03.csv", "Charge-offs.csv"], data) as folder:
        initialise(folder)


LONG = """Account,Suffix,Report Date,Balance,Days Late,Status,Rate,Opened,Loan Amount,Term,Product,Next Due Date
7,1,2024-01-31,900.50,0,Open,4.5,2023-06-14,1000,36,Auto,2024-02-01
7,1,2024-02-29,880.25,0,Open,4.5,2023-06-14,1000,36,Auto,2024-03-01
8,2,2024-01-31,500.00,95,Open,9.5,2022-01-20,2000,24,Card,2023-10-28
8,2,2024-02-29,0,0,Charged Off,9.5,2022-01-20,2000,24,Card,
Total,,,2280.75,,,,,,,,
"""
WIDE = """Loan;Rate;Jan-24 Balance;Jan-24 Days Late;Feb-24 Balance;Feb-24 Days Late
A1;4,5;900,50;0;880,25;31
B2;5,5;1.500,00;61;;
"""
LOSSES = "Account,Suffix,Date,Type,Amount\n8,2,2024-02-20,Charge-off,500\n8,2,2024-02-27,Recovery,40\n"
LONG_SETTINGS = """as_of = "2024-02"
tape.date_format = "%Y-%m-%d"
tape.rate_unit = "percent"
tape.encoding = "utf-8"
[mapping]
asset_class = "consumer"
vanished = "closed"
missing.rate = ["99"]
[mapping.columns]
loan_id = ["Account", "Suffix"]
month = "Report Date"
balance = "Balance"
next_due_date = "Next Due Date"
status = "Status"
rate = "Rate"
origination_month = "Opened"
original_balance = "Loan Amount"
term = "Term"
product = "Product"
[mapping.status]
open = ["Open"]
liquidated = ["Charged Off"]
[products.cars]
class = "auto"
codes = ["Auto"]
[products.cards]
class = "card"
codes = ["Card"]
[inputs.late]
column = "Days Late"
[events]
files = "losses*"
columns.loan_id = ["Account", "Suffix"]
columns.date = "Date"
columns.kind = "Type"
columns.amount = "Amount"
kind.charge_off = ["Charge-off"]
kind.recovery = ["Recovery"]
"""
WIDE_SETTINGS = """[mapping.columns]
loan_id = "Loan"
rate = "Rate"
[mapping.months.2024-01]
balance = "Jan-24 Balance"
days_late = "Jan-24 Days Late"
[mapping.months.2024-02]
balance = "Feb-24 Balance"
days_late = "Feb-24 Days Late"
"""


def _seeds(*texts):
    return lambda: [each.encode() for each in texts]


def _documents():
    records = exposure("A", 900.5, 0, [1000, 500]) + exposure("B", 800, 61, [2000])
    # An element on each line, so that the fuzzer's changes to lines keep more of them well formed.
    return [re.sub(r"(</\w+>)<(?!/)", "\\1\n<", each).encode() for each in (abs_ee(), auth_099(records))]


TARGETS = {
    "scanner": (scan, _seeds("a|b||d\r\n1|2|3|4\r\n", 'a,"b\nc",é\n', "same long text;same long text\n" * 2)),
    "numbers": (read_numbers, _seeds("1,234.50\n(12)\n$ -\n5%", "1.234,5\n12-\nEUR 3\n1e3\n1'000")),
    "dates": (
        read_dates,
        _seeds("\n2024-01-31\n31/01/24\nJan-24\nQ1 2024\n45322", "%m%Y\n012024\n1st März 2024 10:00"),
    ),
    "mappings": (read_mapped, _seeds(f"{LONG_SETTINGS}\f{LONG}\f{LOSSES}", f"{WIDE_SETTINGS}\f{WIDE}")),
    "drafts": (draft_mapping, _seeds(f"{LONG}\f{LOSSES}", WIDE)),
    "xml": (read_xml, _documents),
}
