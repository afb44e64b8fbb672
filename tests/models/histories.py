"""Books written out as strings, for cases that can be counted by hand."""

from datetime import date

import polars as pl

from rollrate.book import Book, Facts
from rollrate.models.chains.transitions import build_transitions
from rollrate.models.segments.tables import SEGMENTS
from rollrate.months import shift_month
from rollrate.notes import collect_notes
from rollrate.panel.tables import LOANS, PANEL
from rollrate.settings import Settings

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


class Histories(Book):
    """Each loan is a shard. `run` keeps a builder's tables and notes."""

    def __init__(self, *loans, step=1, segments=(), **settings):
        self.name, self.settings, self.notes = "book", Settings(**settings), ""
        self.facts = Facts(START, START, step, "mortgage", "USD", False, True)
        panels = [
            pl.DataFrame(history(loan, step) if isinstance(loan, str) else loan, PANEL.schema).with_columns(
                loan_id=pl.lit(f"{number:03}")
            )
            for number, loan in enumerate(loans)
        ]
        members = [(f"{number:03}", name) for number, name in enumerate(segments)]
        self.frames = {
            "panel": panels,
            "loans": [LOANS.empty()],
            "segments": [pl.DataFrame(members, SEGMENTS.schema, orient="row")],
        }
        self.run(build_transitions)

    def run(self, build):
        with collect_notes() as notes:
            self.frames |= {name: [frame] for name, frame in build(self).items()}
        self.notes += " ".join(note.text for note in notes)
        return self

    def __getitem__(self, table):
        return pl.concat(self.frames[table])

    def parts(self, table):
        return [frame.lazy() for frame in self.frames[table]]

    def skipped(self, table):
        return None

    def save(self, name, data):
        raise NotImplementedError

    def load(self, name):
        return None


def moves(matrix):
    """The moves seen, as {"01": 2} for two from current to 30 days late."""
    marks = {state: mark for mark, state in STATES.items()}
    seen = matrix.filter(pl.col("n") > 0).select("from_state", "to_state", "n")
    return {marks[start] + marks[end]: n for start, end, n in seen.rows()}
