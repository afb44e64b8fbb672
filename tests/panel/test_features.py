"""Features and pools against cases worked by hand, and against the future."""

import math

import polars as pl
import pytest

from rollrate.synthetic import write_book
from tests.support import book_in, remarks
from tests.tapes.books import assert_same, history, month, tape, write

c = pl.col
FIELDS = "rate original_balance origination_month term ltv income region instalment modified max_balance birth_year"
MACRO = {
    "fred.csv": "DATE,MORTGAGE30US,UNRATE,CAUR,CSUSHPISA\n"
    "2020-01-01,4,3,5,100\n2020-02-01,3.5,4,6,110\n2020-03-01,3,5,7,125\n2020-04-01,9,9,9,999\n"
}


def test_features_worked_by_hand(tmp_path):
    steps = [(1, 100_000, "C", "N"), (2, 90_000, "30", "Y"), (3, 90_000, "30", "Y")]
    rows = [
        f"{state},2020-0{n},{owed},{status},5,100000,2020-01,100,80,60000,{state},1000,{modified},120000,1980"
        for state in ("CA", "TX")
        for n, owed, status, modified in steps
    ]
    features = tape(tmp_path, rows, FIELDS, MACRO)["features"].filter(month=month("2020-03"))
    expected = {
        **{"age": 2, "months_to_maturity": 98, "term_elapsed": 0.02, "balance_repaid": 0.1, "headroom": 0.25},
        **{"arrears_to_balance": 1 / 90, "arrears_to_income": 1 / 60, "instalment_to_income": 0.2},
        **{
            "months_in_state": 1,
            "recent_delinquencies": 1,
            "months_since_modification": 1,
            "borrower_age": 40,
        },
        **{"valuation_ltv": 0.72, "indexed_ltv": 0.72 / 1.25, "house_price_change": 0.25, "valuations": 1},
        **{"incentive": 0.02, "mean_incentive": 0.015, "sato": 0.01, "month_sin": 1, "month_cos": 0},
    }
    assert features.select(*expected).row(0, named=True) == pytest.approx(expected)
    assert features["unemployment"].to_list() == pytest.approx([0.07, 0.05])


def test_a_revaluation_restarts_the_index(tmp_path):
    rows = [f"A,2020-0{n},90,C,2020-01,100,{value},CA" for n, value in ((1, 100), (2, 180), (3, 180))]
    features = tape(tmp_path, rows, "origination_month original_valuation valuation region", MACRO)[
        "features"
    ]
    assert features["indexed_ltv"].to_list() == pytest.approx([0.9, 0.5, 0.5 * 110 / 125])
    assert features.select("valuations", "months_since_valuation").row(2) == (2, 1)


def test_recent_delinquencies_go_by_the_calendar(tmp_path):
    features = tape(tmp_path, history("A", "2020-01", "30 60 - - - - - - - - - - C C C"))["features"]
    assert features["recent_delinquencies"].to_list() == [0, 1, 2, 1, 0]


def test_a_missing_macro_value_drops_no_row(tmp_path):
    book = tape(tmp_path, ["A,2020-04,5,C,TX", "A,2021-04,5,C,TX"], "region", MACRO)
    assert book["features"]["unemployment"].to_list() == [0.09, None]
    assert "unemployment is blank on 50%" in remarks(book, "warning")


def test_without_a_rate_series_the_books_own_new_loans_set_it(tmp_path):
    rows = ["A,2020-01,5,C,6,2020-01", "A,2020-07,5,C,6,2020-01", "B,2020-07,5,C,4,2020-07"]
    features = tape(tmp_path, rows, "rate origination_month")["features"]
    assert features["incentive"].to_list() == pytest.approx([0, 0.02, 0])


def test_declared_inputs_are_taken_month_by_month(tmp_path):
    inputs = {"usage": {"column": "usage"}, "branch": {"column": "branch", "type": "category"}}
    book = tape(tmp_path, ["A,2020-01,5,C,1.5,x", "A,2020-02,5,C,2,"], "usage branch", inputs=inputs)
    assert book["features"].select("extra_usage", "extra_branch").rows() == [(1.5, "X"), (2, None)]


def cut(source, target, is_later):
    """Copy a folder without the lines that `is_later` picks."""
    for path in source.glob("*.[ct][sx][vt]"):
        kept = [row for row in path.read_text().splitlines(True) if not is_later(row)]
        if any(row[0].isdigit() or "|" in row or row[0] == "L" for row in kept):
            write(target, {path.name: "".join(kept)})
    return target


@pytest.mark.parametrize(
    ("layout", "months", "is_later"),
    [
        ("fannie", 9, lambda row: row.split("|")[2].endswith("2026")),
        ("freddie", 30, lambda row: row.startswith("F") and row.split("|")[1].startswith("2026")),
        ("lendingclub", 30, lambda row: row.split(",")[9].endswith("2026")),
        ("ecb", 8, lambda row: row.startswith("2026")),
    ],
)
def test_cutting_tape_and_macro_changes_no_earlier_feature(tmp_path, layout, months, is_later):
    write_book(tmp_path, layout, loans=80, seed=4, months=months)
    tapes, macro = tmp_path / "tapes", tmp_path / "macro"
    earlier = {"features": book_in(tapes, macro)["features"].filter(c("month") <= month("2025-12"))}
    assert earlier["features"]["unemployment"].count() > 10
    short_macro = cut(macro, tmp_path / "short macro", lambda row: "2026" in row.split(",")[0])
    assert_same(book_in(cut(tapes, tmp_path / "short", is_later), short_macro), earlier, ["features"])
    assert_same(book_in(tapes, macro, as_of="2025-12"), earlier, ["features"])


def test_a_pool_worked_by_hand(tmp_path):
    # With no interest and 100 months left, 1% of each balance is scheduled.
    loans = {"A": (1000, 0, "P", 700), "B": (3000, 2870, "C", 720), "C": (4000, 0, "L", 730)}
    rows = [
        row
        for loan, (before, after, status, score) in loans.items()
        for row in (
            f"{loan},2020-01,{before},C,0,2028-05,{score}",
            f"{loan},2020-02,{after},{status},0,2028-05,{score}",
        )
    ]
    pool = tape(tmp_path, rows, "rate maturity_month score")["pool_months"]
    smm = (990 + 100) / 8000
    expected = {"begin_balance": 8000, "prepaid": 1090, "smm": smm, "cpr": 1 - (1 - smm) ** 12, "loans": 3}
    # Inputs come from the month before, weighted by opening balance.
    expected |= {"score": 722.5, "balance": 3250, "balance_std": math.sqrt(26e6 / 3 - (8000 / 3) ** 2)}
    assert pool.select(*expected).rows(named=True) == [pytest.approx(expected)]


def test_bands_widen_until_pools_are_large_enough(tmp_path):
    loans = [("CA", 700, 2019), ("WA", 710, 2019), ("TX", 650, 2019), ("FL", 790, 2019), ("NY", 700, 2018)]
    rows = [
        f"{state},2020-0{n},5,C,4.2,{state},{score},{year}-06" for state, score, year in loans for n in (1, 2)
    ]
    book = tape(tmp_path, rows, "rate region score origination_month", pools={"min_loans": 2})
    assert dict(book["pool_loans"].rows()) == {
        **dict.fromkeys(("CA", "WA"), "2019, West, rate from 4.0%, score from 700"),
        **dict.fromkeys(("TX", "FL"), "2019, South, rate from 4.0%, others"),
        "NY": "others",
    }
