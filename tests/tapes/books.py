"""Small books for the tests of the readers and the panel."""

import csv
import io
import zipfile
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rollrate.errors import InputError
from tests.support import book_in

STATUSES = {"current": "C", "dpd30": "30", "dpd60": "60", "dpd90": "90", "unknown": "?"}
STATUSES |= {"prepaid": "P", "matured": "M", "liquidated": "L", "removed": "R"}
HEAD = "loan_id,month,balance,status"


def month(text):
    return date.fromisoformat(f"{text}-01")


def mapping(*fields, **more):
    """The mapping of a tape whose headings are rollrate's own names."""
    return {"columns": {name: name for name in (*HEAD.split(","), *fields)}, "status": STATUSES} | more


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def tape(folder, rows, fields="", macro=None, also=(), **settings):
    """A book of one mapped tape. Each row gives id, month, balance and status, and then `fields`.

    `also` adds to the mapping.
    """
    names = fields.split()
    write(folder / "tapes", {"tape.csv": "\n".join([",".join([HEAD, *names]), *rows]) + "\n"})
    mapped = [name for name in names if name not in settings.get("inputs", ())]
    settings = {"mapping": mapping(*mapped) | dict(also)} | settings
    return book_in(folder / "tapes", macro and write(folder / "macro", macro), **settings)


def history(loan, start, statuses):
    """A loan's rows, a month for each status. A dash skips a month."""
    months = pl.date_range(month(start), date(2040, 1, 1), "1mo", eager=True)
    return [
        f"{loan},{when:%Y-%m},{0 if status in 'PMLR' else 1000},{status}"
        for when, status in zip(months, statuses.split(), strict=False)
        if status != "-"
    ]


def delimited(rows, separator=",", end="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return text.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def line(width, cells):
    """A pipe-delimited line with these cells, counted from 1."""
    return "|".join(str(cells.get(at, "")) for at in range(1, width + 1)) + "\n"


def counts(book):
    return dict(book["quality"].filter(pl.col("n") > 0).select("rule", "n").rows())


def refusal(book, table="panel"):
    with pytest.raises(InputError) as error:
        book[table]
    return str(error.value)


def assert_same(book, other, tables=("panel", "loans")):
    """The same results, wherever they came from and in whatever order."""
    for table in tables:
        left, right = (each[table].drop("file", "line", strict=False) for each in (book, other))
        assert_frame_equal(left, right, check_row_order=False, rel_tol=1e-9)
