from datetime import date

import polars as pl
import pytest

from rollrate.allowance.ecl import measure, order_faults
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, build_movement, movement
from rollrate.months import shift_month
from rollrate.report.sections.risk import allowance
from rollrate.settings.risk import EclSettings
from tests.risk.books import NOW, loan, write_tape
from tests.support import given, put

pytestmark = pytest.mark.xdist_group("risk")


def test_stages_and_the_weighted_allowance_by_hand():
    rows = [
        # The loan, its state and reference PD, and its PD in the baseline and the adverse scenario.
        ("a steady", "current", 0.01, 0.01, 0.02),
        ("b risen only once weighted", "current", 0.01, 0.02, 0.08),
        ("c risen but low", "current", 0.0001, 0.002, 0.002),
        ("d risen only in adverse", "current", 0.01, 0.02, 0.04),
        ("e late", "dpd30", 0.5, 0.2, 0.2),
        ("f later", "dpd60", 0.5, 0.2, 0.2),
        ("g in default", "dpd90", 0.01, 1.0, 1.0),
    ]
    loans = pl.DataFrame(
        rows, schema=["loan_id", "state", "reference_pd", "baseline", "adverse"], orient="row"
    )
    projected = pl.concat(
        loans.with_columns(scenario=pl.lit(name), pd_12m=name, ecl_12m=year, ecl_lifetime=life).reverse()
        for name, year, life in (("baseline", 4.0, 40.0), ("adverse", 8.0, 100.0))
    )
    frames = measure(projected, {"baseline": 0.75, "adverse": 0.25}, EclSettings())
    assert frames["allowance"].select("stage", "allowance").rows() == [
        *((1, 5), (2, 55), (1, 5), (1, 5)),
        *((2, 55), (2, 55), (3, 55)),
    ]
    assert frames["ecl"].filter(scenario="adverse")["allowance"].to_list() == [8, 100, 8, 8, 100, 100, 100]
    assert not order_faults(frames["ecl"])
    assert "7 loans" in order_faults(frames["ecl"].with_columns(ecl_lifetime=5.0))[0]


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
        snapshots, frames = build_movement(book["allowance"], given(book, "panel"), snapshots)
        books.append(
            put(book, allowance_movement=frames.get("allowance_movement", ALLOWANCE_MOVEMENT.empty()))
        )
    since = [book["allowance_movement"]["since"].first() for book in books]
    assert since == [None, months[0], months[0], months[1], None, months[1]]
    moves = books[1]["allowance_movement"]
    assert moves["loans"].to_list() == [1, 1, 0, 1, 1]
    assert moves.filter(cause="liquidations")["change"].item() == pytest.approx(-600 / 1.01)
    opening, closing = (book["allowance"]["allowance"].sum() for book in books[:2])
    assert opening + moves["change"].sum() == pytest.approx(closing)
    assert any("Movement" in getattr(block, "title", "") for block in allowance.SECTION.blocks(books[1]))
