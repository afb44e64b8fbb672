"""Loans with histories written by hand, and closes of books in memory."""

import polars as pl

from resources.closes import write_close
from rollrate.months import shift_month
from tests.risk.books import NOW, loan, write_tape

SPEEDS = {"cpr": 0.06, "cdr": 0.02, "severity": 0.3}
OWN_RATES = {"reference": {"levels": False, "slopes": False}}


def history(name, lates, end=0, balance=10_000.0, loss=None, **terms):
    """Months behind in each month up to `end` months from `NOW`. With a `loss`, it is liquidated in the next."""
    terms = {"left": 60, "kind": "interest_only", "age": len(lates) - end - 1} | terms
    rows = [
        loan(name, balance, late=late, month=shift_month(NOW, end - back), **terms)
        for back, late in zip(reversed(range(len(lates))), lates, strict=True)
    ]
    if loss is not None:
        closing = {"month": shift_month(NOW, end + 1), "balance": 0.0, "exit": "liquidated", "net_loss": loss}
        rows.append(rows[-1] | closing)
    return rows


def book_of(folder, *loans, closes=(), **settings):
    """It rests on its own rates alone, and a lump sum at maturity is paid."""
    folder.mkdir(exist_ok=True)
    given = OWN_RATES | {"projection": {"paths": 0, "balloon_failure": 0}} | settings
    book = write_tape(folder, [row for rows in loans for row in rows], **given)
    book.closes = tuple(closes)
    return book


def closed(book, root):
    """The book's closes, once its cut-off has been closed too."""
    book["roll_forward"]
    root.mkdir(exist_ok=True)
    return (*book.closes, write_close(book, root, len(book.closes) + 1))


def by(frame, key, value):
    return dict(frame.group_by(key).agg(pl.col(value).sum()).rows())


def each_loan(book, column):
    return dict(book["allowance"].select("loan_id", column).rows())
