"""The plain methods, adjustments and single assessments, against cases worked by hand and published ones."""

import numpy as np
import polars as pl
import pytest

from rollrate.allowance.methods import chain_ladder
from rollrate.errors import InputError
from rollrate.months import shift_month
from tests.allowance.books import SPEEDS, book_of, by, each_loan, history
from tests.risk.books import NOW
from tests.support import remarks

pytestmark = pytest.mark.xdist_group("risk")
STILL = {"cpr": 0, "cdr": 0, "severity": 0.5}
# The Reinsurance Association of America's triangle, as in Mack (1994).
RAA = [
    [5012, 8269, 10907, 11805, 13539, 16181, 18009, 18608, 18662, 18834],
    [106, 4285, 5396, 10666, 13782, 15599, 15496, 16169, 16704],
    [3410, 8992, 13873, 16141, 18735, 22214, 22863, 23466],
    [5655, 11555, 15766, 21266, 23425, 26083, 27067],
    [1092, 9565, 15836, 22169, 25955, 26180],
    [1513, 6445, 11702, 12935, 15852],
    [557, 4020, 10946, 12314],
    [1351, 6947, 13112],
    [3133, 5395],
    [2063],
]


def methods(book):
    return dict(book["allowance_methods"]["method", "allowance"].rows())


def repaid(name, months, **terms):
    rows = history(name, [0] * (months + 1), **terms)
    return [*rows[:-1], rows[-1] | {"balance": 0.0, "exit": "prepaid"}]


def test_the_chain_ladder_gives_the_reserves_of_the_chainladder_package():
    reserves = chain_ladder(np.array([row + [np.nan] * (10 - len(row)) for row in RAA], float))
    assert reserves.round().tolist() == [0, 154, 617, 1636, 2747, 3649, 5435, 10907, 10650, 16339]


def test_an_open_pool_with_an_adjustment(tmp_path):
    book = book_of(
        tmp_path,
        repaid("repaid", 20, end=-4, balance=960_000.0),
        history("lost", [0] * 10, end=-15, balance=50_000.0, loss=20_700.0),
        history("lost, but made later", [0] * 3, end=-5, loss=999.0),
        history("new", [0], balance=1_650_000.0),
        assumptions=SPEEDS,
        ecl={
            "methods": {"mortgage": "open_pool"},
            "open_pool_month": shift_month(NOW, -24),
            "adjustments": [{"rate": 0.0014, "reason": "Local jobs"}],
        },
    )
    row = (
        book["allowance_summary"].filter(standard="cecl").select("adjustments", "allowance", "method").row(0)
    )
    assert row == (pytest.approx(2310), pytest.approx(36_126.83, abs=0.005), "open_pool")


@pytest.mark.parametrize(("life", "years"), [("months", 25 / 24), ("years", 1.5)])
def test_remaining_life(tmp_path, life, years):
    """The mean balance of two years was 20,000, and 600 was lost. What is left runs off evenly over 24 months."""
    book = book_of(
        tmp_path,
        history("lost", [0] * 24, end=-1, loss=600.0),
        history("a", [0] * 25, kind="linear", left=24),
        assumptions=STILL,
        ecl={"warm_life": life, "methods": {"mortgage": "warm"}},
    )
    expected = 600 / 2 / 20_000 * years * 10_000
    assert (methods(book)["warm"], each_loan(book, "allowance_cecl")["a"]) == pytest.approx(
        (expected, expected)
    )


@pytest.mark.parametrize(
    ("lost", "to_come"), [([80], 80 * (750 / 300 * 1.1 - 1)), ([], 100 * (450 / 50_200 + 30 / 30_100))]
)
def test_vintages(tmp_path, lost, to_come):
    """The oldest lost 100, 300 and 330 by each year's end, and the next 200 and 450. They lent 30,100 and 20,100."""
    losses = {2: [100, 200, 30], 1: [200, 250], 0: lost}
    loans = [history(f"open {age}", [0] * (12 * age + 6), balance=100.0) for age in losses]
    for age, amounts in losses.items():
        for year, amount in enumerate(amounts):
            loans.append(
                history(f"{age} {year}", [0] * (12 * year + 2), end=12 * (year - age) - 4, loss=float(amount))
            )
    expected = 450 * 0.1 + to_come
    assert methods(book_of(tmp_path, *loans, assumptions=STILL))["vintage"] == pytest.approx(expected)


def test_roll_rates(tmp_path):
    """One current loan in 8 rolls, and is liquidated a month later."""
    book = book_of(
        tmp_path,
        history("lost", [0, 1], end=-2, loss=1.0),
        history("a", [0] * 8, left=5),
        history("late", [1], left=1, balance=300.0),
        assumptions=STILL,
    )
    assert methods(book)["roll_rate"] == pytest.approx((10_000 * (1 - (7 / 8) ** 4) + 300) * 0.5)


def test_a_method_that_the_history_cannot_support_is_withheld_and_so_is_an_allowance_on_it(tmp_path):
    book = book_of(tmp_path, history("a", [0] * 14), assumptions=SPEEDS)
    assert [name for name, amount in methods(book).items() if amount is not None] == ["model"]
    chosen = book_of(
        tmp_path, history("a", [0] * 14), assumptions=SPEEDS, ecl={"methods": {"mortgage": "warm"}}
    )
    assert chosen["allowance_summary"].is_empty()
    assert "chooses warm for mortgage, but the history that it reads shows no net charge-off" in remarks(
        chosen
    )


def test_a_chosen_method_is_spread_by_risk_and_never_past_a_balance(tmp_path):
    loans = [
        history("lost", [0] * 12, end=-1, loss=9000.0),
        history("a", [0] * 13),
        history("bad", [3], balance=100.0),
    ]
    book = book_of(
        tmp_path,
        *loans,
        assumptions={"cpr": 0.5, "cdr": 0.02, "severity": 0.3},
        ecl={"methods": {"mortgage": "warm"}},
    )
    cecl, ifrs9 = each_loan(book, "allowance_cecl"), each_loan(book, "allowance")
    assert sum(cecl.values()) == pytest.approx(methods(book)["warm"])
    assert cecl["bad"] == ifrs9["bad"] == 100 and 0 < ifrs9["a"] < cecl["a"]


def test_judgements_stand_apart_and_leave_the_model_alone(tmp_path):
    loans = [history(name, [0]) for name in ("pooled", "set", "secured", "7")]
    plain = book_of(tmp_path, *loans, assumptions=SPEEDS)
    individual = [
        {"loan_id": "set", "amount": 50_000, "reason": "Fraud"},
        {"loan_id": "secured", "collateral": 8000, "costs": 500, "reason": "Appraisal"},
        {"loan_id": 7, "collateral": 20_000, "reason": "Well secured"},
    ]
    adjustments = [
        {"product": "mortgage", "rate": 0.01, "reason": "Floods"},
        {"amount": -25, "standard": "cecl", "reason": "Guarantee"},
        {"amount": 1e6, "last_month": "2024-05", "reason": "Lapsed"},
    ]
    book = book_of(
        tmp_path, *loans, assumptions=SPEEDS, ecl={"individual": individual, "adjustments": adjustments}
    )
    assert book["ecl"].equals(plain["ecl"])
    summary, pooled = book["allowance_summary"], plain["allowance"].filter(loan_id="pooled")
    assert summary["modelled"].to_list() == pytest.approx(pooled["allowance_cecl", "allowance"].row(0))
    assert summary["individual", "adjustments"].rows() == [(12_500, 12_575), (12_500, 12_600)]
    assert summary.select((pl.col("modelled") + pl.col("adjustments") == pl.col("allowance")).all()).item()
    reasons = by(book["allowance_adjustments"].filter(standard="ifrs9"), "reason", "amount")
    assert reasons == {"Fraud": 10_000, "Appraisal": 2500, "Well secured": 0, "Floods": 100}


@pytest.mark.parametrize(
    ("ecl", "message"),
    [
        ({"methods": {"mortage": "warm"}}, "Did you mean mortgage"),
        ({"individual": [{"loan_id": "b", "amount": 1, "reason": "x"}]}, "there is no loan b"),
        ({"individual": [{"loan_id": "a", "amount": 1, "reason": "x"}] * 2}, "2 times"),
        ({"adjustments": [{"rate": -0.5, "reason": "x"}]}, "take the CECL allowance of mortgage to -"),
    ],
)
def test_judgements_that_cannot_be_meant_are_refused(tmp_path, ecl, message):
    with pytest.raises(InputError, match=message):
        book_of(tmp_path, history("a", [0]), assumptions=SPEEDS, ecl=ecl)["allowance"]


def test_credit_quality_has_the_years_gross_charge_offs_by_vintage(tmp_path):
    book = book_of(
        tmp_path,
        history("a", [0] * 9, grade="A"),
        history("old", [0] * 9, grade="A", age=80),
        history("lost", [0] * 3, end=-2, loss=700.0, grade="C", age=20),
        history("lost last year", [0], end=-7, loss=900.0, grade="C", age=20),
        assumptions=SPEEDS,
    )
    assert book["credit_quality"]["grade", "vintage", "balance", "charged_off"].rows() == [
        ("A", "2023", 10_000, 0),
        ("A", "prior", 10_000, 0),
        ("C", "2022", 0, 700),
    ]
