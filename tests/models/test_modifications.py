from datetime import date

import numpy as np
import polars as pl
import pytest

from rollrate.models.chains.markov import wilson_interval
from rollrate.models.chains.redefault import incidence
from rollrate.synthetic import write_book
from tests.models.histories import histories, history, moves
from tests.support import book_in, remarks

LATER = date(2060, 1, 1)


def studied(*loans, **options):
    book = histories(*loans, **options)
    book["modification_study"]
    return book


@pytest.mark.parametrize(
    ("loan", "unmodified", "modifying", "modified"),
    [
        ("123*001", {"12": 1, "23": 1}, {"30": 1}, {"00": 1, "01": 1}),
        ("230*00", {"23": 1}, {"30": 1, "00": 1}, {"00": 1}),
        (history("233*00", rate=(2, 0.04)), {"23": 1}, {"33": 1, "30": 1}, {"00": 1}),
        ("23*300", {"23": 1}, {"33": 1, "30": 1}, {"00": 1}),
        ("3*012*00", {}, {"30": 1, "20": 1}, {"01": 1, "12": 1, "00": 1}),
        ("*01", {}, {}, {"01": 1}),
    ],
    ids=["on the flag", "cured early", "rate cut early", "cured late", "twice", "before the tape"],
)
def test_moves_caused_by_a_modification_are_set_apart(loan, unmodified, modifying, modified):
    table = studied(loan)["transitions_by_modification"]
    found = [moves(table.filter(status=status)) for status in ("unmodified", "modifying", "modified")]
    assert found == [unmodified, modifying, modified]


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"rate": (2, 0.04)}, "rate"),
        ({"rate": (3, 0.04)}, "rate"),
        ({"rate": (4, 0.04)}, "rate"),
        ({"rate": (5, 0.04)}, "other"),
        ({"rate": (1, 0.04)}, "other"),
        ({"maturity_month": (3, LATER)}, "term"),
        ({"maturity_month": (3, LATER), "rate": (3, 0.04)}, "rate"),
        ({"deferred_balance": (2, 20.0), "rate": (3, 0.04)}, "principal"),
        ({"balance": (3, 80.0)}, "principal"),
        ({"balance": (3, 99.0)}, "other"),
    ],
)
def test_kinds_come_from_the_terms_on_either_side(changes, kind):
    assert studied(history("333*000", **changes))["modifications"]["kind"].item() == kind


def test_outcomes_with_gaps_and_competing_exits():
    loans = ["3*0123L", "3*00P", "3*0M", "3*00.3", "3*00?3", "3*00R", "3*0", "3*33", "3*0L", "3.*03"]
    book = studied(*loans)
    assert book["modifications"].select("outcome", "months").rows() == [
        ("redefaulted", 3),
        ("paid_off", 2),
        ("paid_off", 1),
        *[("censored", 1)] * 3,
        ("censored", 0),
        *[("redefaulted", 1)] * 2,
    ]
    assert "leave out 1 of 10 modified loans" in remarks(book)
    assert "Redefault curves were skipped: 9 dated modifications; needs 10." in remarks(book)


def test_a_curve_worked_by_hand():
    curve = studied(*["3*03"] * 2, *["3*0P"] * 2, *["3*00"] * 2, "3*003", *["3*000"] * 3)["redefault_curves"]
    assert curve["at_risk"].to_list() == [10, 10, 4]
    assert curve["cumulative_redefault"].to_list() == pytest.approx([0, 0.2, 0.2 + 0.6 / 4])
    assert curve["cumulative_paid_off"].to_list() == pytest.approx([0, 0.2, 0.2])


def test_without_censoring_the_interval_is_wilsons():
    outcomes = ["redefaulted", "paid_off", "redefaulted", "paid_off", "redefaulted", "censored"]
    curve = incidence(pl.DataFrame({"outcome": outcomes, "months": [1, 1, 2, 2, 3, 3]}), 1, 60)
    assert curve.select("low", "high").row(-1) == pytest.approx(wilson_interval(3, 6))


def test_intervals_cover_the_truth_under_censoring():
    rng, covered = np.random.default_rng(0), 0
    truth = 0.4 * (1 - 0.95**12)
    for _ in range(300):
        leaves, seen = rng.geometric(0.05, 200), rng.integers(0, 24, 200)
        outcome = np.where(
            leaves > seen, "censored", np.where(rng.random(200) < 0.4, "redefaulted", "paid_off")
        )
        curve = incidence(pl.DataFrame({"outcome": outcome, "months": np.minimum(leaves, seen)}), 1, 12)
        covered += curve["low"][-1] <= truth <= curve["high"][-1]
    assert 0.92 < covered / 300 < 0.98


def test_thin_books_say_why():
    assert "no loan as modified" in remarks(studied("001"), "skipped")
    book = studied("03*00")
    assert book["modification_study"].is_empty()
    assert "1 modified loans; needs 10" in remarks(book)


def test_the_planted_effect_and_kinds_are_found(mortgages):
    current = mortgages["modification_study"].filter(from_state="current")
    assert (current["worse_modified"] > 2.5 * current["worse_unmodified"]).all()
    assert current["p_holm"].max() < 0.05
    truth = pl.read_parquet(mortgages.truth / "loans.parquet").drop_nulls("modification_month")
    planted = truth.select("loan_id", "modification_month", "modification_kind")
    assert set(mortgages["modifications"].select("loan_id", "month", "kind").rows()) == set(planted.rows())


def test_no_effect_is_found_when_none_is_planted(tmp_path):
    write_book(tmp_path, "freddie", loans=4_000, seed=0, modification_effect=0)
    study = book_in(tmp_path / "tapes")["modification_study"]
    assert study.filter(segment="all", from_state="current")["n_modified"].item() > 3_000
    assert study["p_holm"].min() > 0.05
