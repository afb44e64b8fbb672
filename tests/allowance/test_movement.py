from datetime import date

import polars as pl
import pytest

from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, build_movement, movement
from rollrate.months import shift_month
from rollrate.report.sections.risk import accounts
from tests.risk.books import NOW, loan, write_tape
from tests.support import given, put

pytestmark = pytest.mark.xdist_group("risk")


def test_the_movement_by_hand():
    def snapshot(month, rows, assumed):
        frame = pl.DataFrame(rows, schema=["loan_id", "stage", "allowance"], orient="row")
        return frame.with_columns(month=month, assumed=pl.lit(assumed, pl.String))

    before = [("lost", 3, 50.0), ("paid", 1, 2.0), ("worse", 1, 3.0), ("cured", 2, 20.0), ("same", 1, 4.0)]
    after = [("new", 1, 1.0), ("worse", 2, 30.0), ("cured", 1, 5.0), ("same", 1, 4.5)]
    found = movement(
        snapshot(date(2024, 1, 1), before, "severity"),
        snapshot(date(2024, 2, 1), after, None),
        pl.Series(["lost"]),
    )
    assert found.select("cause", "loans", "change").rows() == [
        ("new_loans", 1, 1),
        ("liquidations", 1, -50),
        ("other_exits", 1, -2),
        ("stage_changes", 2, 12),
        ("remeasurement", 1, 0.5),
    ]
    assert set(found["assumed"]) == {"severity"}


def test_each_run_is_compared_with_the_latest_earlier_cut_off(tmp_path):
    months = [shift_month(NOW, ahead) for ahead in range(3)]
    rows = [loan("stays", left=60, month=month) for month in months]
    rows += [loan("slips", left=60, month=month, late=late) for late, month in enumerate(months)]
    rows += [loan("new", left=60, month=month, age=-1) for month in months[1:]]
    rows += [
        loan("lost", left=60, late=4, age=9),
        loan("lost", 0.0, month=months[1], age=9, exit="liquidated"),
    ]
    snapshots, books = None, []
    for month in (months[0], months[1], months[1], months[2], months[0], months[2]):
        book = write_tape(tmp_path, rows, as_of=month, assumptions={"cpr": 0.1, "cdr": 0.02, "severity": 0.5})
        snapshots, frames = build_movement(book["allowance"].lazy(), given(book, "panel"), snapshots)
        books.append(
            put(book, allowance_movement=frames.get("allowance_movement", ALLOWANCE_MOVEMENT.empty()))
        )
    since = [book["allowance_movement"]["since"].first() for book in books]
    assert since == [None, months[0], months[0], months[1], None, months[1]]
    moves = books[1]["allowance_movement"]
    assert moves["loans"].to_list() == [1, 1, 0, 1, 1]
    assert moves.filter(cause="liquidations")["change"].item() == pytest.approx(-(1200 - 600 / 1.01))
    opening, closing = (book["allowance"]["allowance"].sum() for book in books[:2])
    assert opening + moves["change"].sum() == pytest.approx(closing)
    before, after = (book["allowance"]["allowance_cecl"].sum() for book in books[:2])
    assert after != pytest.approx(closing)
    (shown,) = accounts.movement(books[1], "EUR")
    cecl = [row[shown.headings.index("CECL")] for row in shown.values]
    assert (cecl[0], sum(cecl[:-1]), cecl[-1]) == pytest.approx((before, after, after))

    # The first release kept only the IFRS 9 allowance.
    old = snapshots.filter(month=months[1]).drop("allowance_cecl")
    moves = build_movement(book["allowance"].lazy(), given(book, "panel"), old)[1]["allowance_movement"]
    assert (moves["change"].count(), moves["change_cecl"].count()) == (5, 0)
