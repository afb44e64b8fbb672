import numpy as np
import polars as pl
import pytest

from rollrate.allowance.ecl import weighted
from rollrate.allowance.staging import with_stage
from rollrate.months import shift_month
from rollrate.settings.allowance import EclSettings
from tests.allowance.books import OWN_RATES, SPEEDS, book_of, closed, each_loan, history
from tests.risk.books import NOW, write_tape
from tests.support import book_in, remarks

pytestmark = pytest.mark.xdist_group("risk")


def test_a_rise_in_the_weighted_lifetime_pd_by_hand():
    rows = [
        # The loan, its reference PD, its PD in the baseline and the adverse scenario, and its reason.
        ("a steady", 0.01, 0.01, 0.02, "performing"),
        ("b risen only once weighted", 0.01, 0.02, 0.08, "risen_pd"),
        ("c risen but low", 0.0001, 0.002, 0.002, "performing"),
        ("d risen only in adverse", 0.01, 0.02, 0.04, "performing"),
        ("e cannot triple, but its hazard has", 0.5, 0.88, 0.88, "risen_pd"),
        ("f not quite", 0.5, 0.87, 0.87, "performing"),
    ]
    names = ["loan_id", "reference_pd_lifetime", "baseline", "adverse", "expected"]
    loans = pl.DataFrame(rows, schema=names, orient="row").with_columns(
        state=pl.lit("current"), watch=False, forbearance=False, since_default=99, since_concern=99
    )
    projected = pl.concat(
        loans.with_columns(
            scenario=pl.lit(name),
            pd_lifetime=name,
            pd_12m=pl.col(name) / 4,
            ecl_12m=1,
            ecl_lifetime=life,
            ecl_undiscounted=0,
        ).reverse()
        for name, life in (("baseline", 40.0), ("adverse", 100.0))
    )
    weights = pl.DataFrame({"scenario": ["baseline", "adverse"], "weight": [0.75, 0.25]})
    found = with_stage(weighted(projected, weights), EclSettings())
    assert found["reason"].to_list() == found["expected"].to_list()
    assert set(found["ecl_lifetime"]) == {55}


def test_flags_maturity_and_probation(tmp_path):
    def flagged(name, field, back):
        return [
            row | {field: "Y" if row["month"] <= shift_month(NOW, -back) else "N"}
            for row in history(name, [0] * 9)
        ]

    expected = {
        "performing": [
            history("clean", [0] * 9),
            history("long cured", [3, *[0] * 7]),
            history("slip", [1, *[0] * 4]),
        ],
        "late": [history("late", [0, 2])],
        "watch": [flagged("watched", "watch", 0)],
        "forbearance": [flagged("forborne", "forbearance", 0)],
        "probation": [
            history("slipped", [1, 0, 0, 0]),
            history("cured", [3, *[0] * 6]),
            flagged("was", "watch", 3),
        ],
        "default_probation": [history("just cured", [3, 0, 0, 0]), history("paid some", [3, 1])],
        "default": [history("default", [3]), history("overdue", [0] * 9, left=-3)],
    }
    loans = [rows for group in expected.values() for rows in group]
    book = book_of(tmp_path, *loans, assumptions=SPEEDS)
    assert each_loan(book, "reason") == {
        rows[0]["loan_id"]: why for why, group in expected.items() for rows in group
    }
    for row in book["allowance"].to_dicts():
        assert row["allowance"] == row["ecl_12m" if row["stage"] == 1 else "ecl_lifetime"]
    assert each_loan(book, "allowance")["overdue"] == pytest.approx(10_000 - 7000 / 1.01)
    assert "loan overdue: 10,000.00" in remarks(book, "warning")
    assert book["allowance_by_stage"]["stage", "loans"].rows() == [(1, 3), (2, 6), (3, 4)]
    assert dict(book["ageing"]["state", "balance"].rows()) == {
        "current": 9e4,
        "dpd30": 1e4,
        "dpd60": 1e4,
        "dpd90": 2e4,
    }

    at_once = book_of(
        tmp_path, *loans, assumptions=SPEEDS, ecl={"stage2_probation": 0, "stage3_probation": 0}
    )
    assert not [why for why in at_once["allowance"]["reason"] if "probation" in why]


@pytest.mark.slow
def test_a_declared_input_that_raises_the_pd_moves_a_loan_to_stage_2_until_its_probation_ends(tmp_path):
    random, rows = np.random.default_rng(0), []
    for number in range(700):
        weak_from, lates = random.integers(3, 24) if number % 2 else 99, [0]
        while len(lates) < 26 and lates[-1] < 3:
            chance = 0.6 if lates[-1] else 0.1 if len(lates) > weak_from else 0.004
            lates.append((lates[-1] + 1) * int(random.random() < chance))
        own = history(str(number), lates, end=len(lates) - 25, loss=6000.0 if len(lates) < 26 else None)
        # Every loan is sound again in the last month.
        rows += [row | {"income": int(weak_from <= month < 25)} for month, row in enumerate(own)]
    write_tape(tmp_path, rows)
    mapping = (tmp_path / "book.toml").read_text().replace('income = "income"', "")
    (tmp_path / "book.toml").write_text(f'{mapping}[inputs.weak]\ncolumn = "income"')
    quick = OWN_RATES | {
        "models": {"monthly_network": {"epochs": 1}},
        "projection": {"paths": 0, "balloon_failure": 0},
    }

    book = book_in(tmp_path, as_of=NOW, **quick)
    loans = book["allowance"].filter(state="current").join(book["panel"].filter(month=NOW), on="loan_id")
    weak, sound = loans.filter(extra_weak=1), loans.filter(extra_weak=0)
    assert len(weak) > 50 and (weak["stage"] > 1).all()
    assert "risen_pd" not in sound["reason"]

    later = book_in(tmp_path, **quick)
    later.closes = closed(book, tmp_path / ".home")
    still = (
        later["allowance"]
        .filter(state="current")
        .join(weak.filter(reason="risen_pd"), on="loan_id", how="semi")
    )
    assert set(still["reason"]) == {"probation"}
