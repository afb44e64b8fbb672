"""The roll-forward and its causes. Each cause is brought about alone, and must show alone."""

import pickle
from datetime import date

import polars as pl
import pytest

from rollrate.allowance.provision import CAUSES
from rollrate.months import shift_month
from rollrate.report.sections.risk import accounts
from rollrate.synthetic import write_book
from tests.allowance.books import SPEEDS, book_of, by, closed, each_loan, history
from tests.risk.books import NOW, crown, variant, without_models
from tests.support import book_in, given, put, remarks

pytestmark = pytest.mark.xdist_group("risk")
c = pl.col
THEN = shift_month(NOW, -3)
STEADY = history("steady", [0] * 9)


def after_a_close(folder, before, after=None, now=None, **settings):
    """The book at `THEN`, and at `NOW` once that was closed."""
    first = book_of(folder / "then", *before, as_of=THEN, **settings)
    closes = closed(first, folder / "home")
    return first, book_of(folder / "now", *(after or before), closes=closes, **settings | (now or {}))


def causes(book, standard="cecl"):
    """Those that are not zero. They must add up to the provision."""
    found = by(book["provision"].filter(standard=standard), "cause", "amount")
    assert sorted(found) == sorted(CAUSES)
    assert sum(found.values()) == pytest.approx(lines(book, standard)["provision"], abs=0.005)
    return {cause: amount for cause, amount in found.items() if abs(amount) > 0.005}


def lines(book, standard="cecl"):
    return by(book["roll_forward"].filter(standard=standard), "line", "amount")


def test_exits_new_loans_and_changes_of_state(tmp_path):
    loans = [STEADY, history("lost", [0, 1, 2, 3], end=-2, loss=4000.0), history("new", [0])]
    loans += [history("defaults", [0] * 6 + [1, 2, 3]), history("slips", [0] * 8 + [1])]
    first, book = after_a_close(tmp_path, loans, assumptions=SPEEDS)
    for standard, column in (("cecl", "allowance_cecl"), ("ifrs9", "allowance")):
        was, now = each_loan(first, column), each_loan(book, column)
        expected = {
            "exits_and_payments": 4000 - was["lost"] + 3 * (now["steady"] - was["steady"]),
            "new_loans": now["new"],
            "state_and_stage": now["defaults"] + now["slips"] - 2 * now["steady"],
        }
        assert causes(book, standard) == pytest.approx(expected)
        assert lines(book, standard) == pytest.approx(
            {"opening": sum(was.values()), "provision": sum(expected.values()), "charge_offs": -4000}
            | {"recoveries": 0, "closing": sum(now.values())}
        )


@pytest.mark.parametrize(
    "change",
    [
        {"assumptions": SPEEDS | {"cdr": 0.05}},
        {"assumptions": SPEEDS | {"severity": 0.5}},
        {"ecl": {"discounted": False}},
        {"ecl": {"adjustments": [{"amount": 70, "reason": "x"}]}},
        {"ecl": {"individual": [{"loan_id": "steady", "amount": 70, "reason": "x"}]}},
    ],
)
def test_settings_and_adjustments(tmp_path, change):
    _, book = after_a_close(tmp_path, [STEADY], now=change, assumptions=SPEEDS)
    unchanged = book_of(tmp_path / "same", STEADY, assumptions=SPEEDS)["allowance"]["allowance_cecl"].item()
    found = causes(book)
    assert set(found) == {"exits_and_payments", "settings_and_adjustments"}
    assert found["settings_and_adjustments"] == pytest.approx(lines(book)["closing"] - unchanged)


def test_the_revaluations_can_be_sent_to_workers(tmp_path, monkeypatch):
    def sent(calls):
        return (pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(call))())) for call in calls)

    monkeypatch.setattr("rollrate.steps.memory.in_turn", sent)
    _, book = after_a_close(tmp_path, [STEADY], assumptions=SPEEDS)
    assert set(causes(book)) == {"exits_and_payments"}


def test_a_plain_methods_new_rate_is_a_change_of_model(tmp_path):
    loans = [history("a", [0] * 20), history("lost", [0] * 9, end=-9, loss=500.0)]
    _, book = after_a_close(tmp_path, loans, assumptions=SPEEDS, ecl={"methods": {"mortgage": "warm"}})
    assert set(causes(book)) == {"exits_and_payments", "model"}


def test_restated_rows_and_late_charge_offs_fall_in_the_open_period(tmp_path):
    before = [STEADY, history("sudden", [0] * 9), history("lost", [3], end=-5, loss=4000.0)]
    after = [STEADY, history("sudden", [0] * 5 + [3] * 4), history("lost", [3], end=-5, loss=4600.0)]
    first, book = after_a_close(tmp_path, before, after, assumptions=SPEEDS)
    assert (lines(book)["opening"], lines(book)["charge_offs"]) == (
        first["allowance"]["allowance_cecl"].sum(),
        -600,
    )
    in_default, was = 10_000 - 7000 / 1.01, each_loan(first, "allowance_cecl")["sudden"]
    assert causes(book)["restated_data"] == pytest.approx(in_default - was + 600)
    assert set(causes(book)) == {"exits_and_payments", "restated_data"}
    assert book["restatements"]["loan_id", "field", "was", "now"].rows() == [
        ("lost", "charged_off", "4000.0", "4600.0"),
        ("sudden", "state", "current", "dpd90"),
    ]
    assert "The tapes now restate 2024-03" in remarks(book, "warning")


def test_a_restated_month_within_a_closed_period_is_reported(tmp_path):
    _, book = after_a_close(tmp_path, [STEADY], [history("steady", [0, 1, *[0] * 7])], assumptions=SPEEDS)
    assert book["restatements"].is_empty()
    assert "The totals by state differ in 2023-11." in remarks(book, "warning")


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        ([STEADY[-2:]], "the tapes begin after 2024-03"),
        ([STEADY, [*STEADY[:-1], STEADY[-1] | {"balance": 0.0, "exit": "liquidated"}]], "give no loss"),
    ],
)
def test_a_roll_forward_whose_charge_offs_are_unknown_is_withheld(tmp_path, after, cause):
    after = [[row | {"loan_id": str(number)} for row in rows] for number, rows in enumerate(after)]
    _, book = after_a_close(tmp_path, [STEADY], after, assumptions=SPEEDS)
    assert book["roll_forward"].is_empty() and len(book["allowance"])
    assert cause in remarks(book, "warning")


def test_recoveries_on_loans_that_left_before_the_first_tape_count(tmp_path):
    _, book = after_a_close(tmp_path, [STEADY], assumptions=SPEEDS)
    (tmp_path / "now" / "ledger.csv").write_text(
        "id,date,back\nlong gone,2024-05-20,75\nlong gone,2024-03-20,40\n"
    )
    events = {"files": "ledger*", "columns": {"loan_id": "id", "date": "date", "recovery": "back"}}
    closes = closed(
        book_of(tmp_path / "now", STEADY, as_of=THEN, assumptions=SPEEDS, events=events), tmp_path / "2"
    )
    book = book_of(tmp_path / "now", STEADY, closes=closes, assumptions=SPEEDS, events=events)
    assert lines(book)["recoveries"] == 75


@pytest.mark.slow
def test_the_economy_the_model_and_a_waiting_challenger(mortgages, tmp_path):
    quick = {"projection": {"paths": 0}}
    training = given(mortgages, "monthly_training")
    first = without_models(
        book_in(mortgages.folders.tapes, mortgages.folders.macro, as_of="2025-12", **quick)
    )
    crown(first, "monthly", "logit", training.models["logit"])
    closes = closed(first, tmp_path)

    def now(model, **settings):
        book = variant(mortgages, **quick | settings)
        crown(book, "monthly", model, training.models[model])
        book.closes = closes
        return book

    same, worse, other = (
        now("logit"),
        now("logit", shocks={"adverse": {"house_prices": -0.5}}),
        now("matrix"),
    )
    for book, cause in ((worse, "economy"), (other, "model")):
        change = lines(book)["closing"] - lines(same)["closing"]
        assert abs(change) > 1000 and "settings_and_adjustments" not in causes(book)
        assert causes(book)[cause] - causes(same)[cause] == pytest.approx(
            change, rel=0.2 * (cause == "economy"), abs=0.01
        )
    assert any("provision by cause" in getattr(block, "title", "") for block in accounts.SECTION.blocks(same))

    put(same, monthly_training=training.model_copy(update={"waiting": given(other, "monthly_champion")}))
    found = same["challenger_allowance"]
    assert found["with_challenger"].to_list() == pytest.approx(
        other["allowance_summary"]["allowance"].to_list()
    )
    assert "if approved, would take the CECL allowance" in remarks(same, "warning")


@pytest.mark.slow
def test_a_lenders_exports_closed_at_each_quarter_end_tie_to_its_ledger(tmp_path):
    write_book(tmp_path, "lender", loans=900, seed=0, months=24)
    ledger = pl.read_csv(tmp_path / "tapes" / "Charge-offs and recoveries.csv").with_columns(
        month=c("Date").str.to_date("%m/%d/%Y").dt.month_start()
    )
    closes, reported = (), None
    for month in (shift_month(date(2026, 6, 1), -back) for back in (12, 9, 6, 3, 0)):
        book = without_models(book_in(tmp_path / "tapes", as_of=month, projection={"paths": 0}))
        book.closes = closes
        closes = closed(book, tmp_path)
        booked = by(
            ledger.filter(c("month").is_between(shift_month(month, -2), month)), "Transaction", "Amount"
        )
        for standard in reported or ():
            found = lines(book, standard)
            assert (found["opening"], found["charge_offs"], found["recoveries"]) == pytest.approx(
                (reported[standard], -booked["Charge-off"], booked["Recovery"]), abs=0.005
            )
            assert found.pop("closing") == pytest.approx(sum(found.values()), abs=0.005)
            # The last cause is what the revaluations leave over, so it shows any that do not join up.
            assert not {"restated_data", "settings_and_adjustments"} & set(causes(book, standard))
        reported = by(book["allowance_summary"], "standard", "allowance")
