"""Books written out as strings, for cases that can be counted by hand."""

from datetime import date
from pathlib import Path

import polars as pl

from rollrate.models.segments.tables import SEGMENTS
from rollrate.months import shift_month
from rollrate.panel.panel import Facts
from rollrate.panel.tables import LOAN_TERMS, LOANS, PANEL
from rollrate.settings import Settings
from rollrate.steps.memory import MemoryResults
from tests.support import put

START = date(2020, 11, 1)
STATES = {"0": "current", "1": "dpd30", "2": "dpd60", "3": "dpd90", "?": None}
STATES |= {"P": "prepaid", "L": "liquidated", "M": "matured", "R": "removed"}
TERMS = {"balance": 100.0, "rate": 0.06, "maturity_month": date(2050, 1, 1), "instalment": 1.0}


def history(text, step=1, **changes):
    """A character for each report: 0 to 3 months late, an exit's initial, `?` for unknown, `.` for no report.

    `*` goes before a report that flags a modification. A change is `column=(report, value from then on)`.
    """
    rows, report, flagged, modified = [], 0, False, False
    for mark in text:
        if mark == "*":
            flagged = modified = True
            continue
        if mark != ".":
            row = TERMS | {name: value for name, (start, value) in changes.items() if report >= start}
            row |= {"month": shift_month(START, report * step), "state": STATES[mark]}
            rows.append(row | {"modified": modified, "modification": flagged})
        report, flagged = report + 1, False
    return rows


def histories(*loans, step=1, segments=(), **settings):
    """A book whose panel is these loans, each in a shard of its own."""
    panels = [
        pl.DataFrame(history(loan, step) if isinstance(loan, str) else loan, PANEL.schema).with_columns(
            loan_id=pl.lit(f"{number:03}")
        )
        for number, loan in enumerate(loans)
    ]
    book = MemoryResults("book", Path(), None, None, Settings(**settings))
    facts = pl.DataFrame([vars(Facts(START, START, step, "mortgage", "USD", False, True))])
    put(
        book,
        panel=panels,
        loans=[LOANS.empty()] * len(loans),
        loan_terms=[LOAN_TERMS.empty()] * len(loans),
        book_facts=facts,
    )
    members = [(f"{number:03}", name) for number, name in enumerate(segments)]
    parts = [members[number : number + 1] for number in range(len(loans))]
    put(book, segments=[pl.DataFrame(part, SEGMENTS.schema, orient="row") for part in parts])
    book["transitions"]
    return book


def moves(matrix):
    """The moves seen, as {"01": 2} for two from current to 30 days late."""
    marks = {state: mark for mark, state in STATES.items()}
    seen = matrix.filter(pl.col("n") > 0).select("from_state", "to_state", "n")
    return {marks[start] + marks[end]: n for start, end, n in seen.rows()}
