"""States, exits, the schedule, the cut-off, labels and shards."""

import polars as pl
import pytest

from rollrate.panel.samples import samples_of
from rollrate.synthetic import write_book
from tests.support import book_in
from tests.tapes.books import assert_same, history, month, refusal, tape

TERMS = "rate original_balance origination_month term"


def test_a_payoff_is_matured_from_its_maturity_month_on(tmp_path):
    rows = ["A,2024-01,9,C,2024-02", "A,2024-02,0,P,", "B,2024-01,8,C,2024-03", "B,2024-02,0,P,2024-02"]
    loans = tape(tmp_path, rows, "maturity_month")["loans"]
    assert loans.select("state", "exit_balance", "balance").rows() == [("matured", 9, 0), ("prepaid", 8, 0)]


@pytest.mark.parametrize(("later", "loss"), [("", 40), ("0", 40), ("35", 35)])
def test_a_loss_reported_after_the_exit(tmp_path, later, loss):
    book = tape(tmp_path, ["A,2024-01,90,90,", "A,2024-02,0,L,40", f"A,2024-03,0,L,{later}"], "net_loss")
    assert book["loans"].select("exit_month", "net_loss").row(0) == (month("2024-02"), loss)


def test_prepayment_is_principal_beyond_the_schedule(tmp_path):
    # 100,000 at 6% over 360 months costs 599.55 a month.
    steps = [
        (100_000, "C"),
        (99_900.45, "C"),
        (94_800.40, "C"),
        (94_800.40, "30"),
        (94_548.68, "C"),
        (0, "P"),
    ]
    rows = [f"A,2024-0{n},{owed},{status},6,100000,2024-01,360" for n, (owed, status) in enumerate(steps, 1)]
    panel = tape(tmp_path, rows, TERMS)["panel"]
    assert panel["instalment"].unique().to_list() == [599.55]
    assert panel["scheduled_principal"].to_list() == [None, 99.55, 100.05, 0, 251.72, 126.81]
    assert panel["prepaid"].to_list() == [None, 0, 5_000, 0, 0, 94_421.87]


def test_a_modification_resets_the_schedule_and_forgiveness_is_no_prepayment(tmp_path):
    rows = [
        "A,2024-01,100000,90,6,2044-02,N",
        "A,2024-02,60000,C,0,2044-02,Y",
        "A,2024-03,59750,C,0,2044-02,Y",
    ]
    panel = tape(tmp_path, [*rows, "A,2024-04,0,L,0,,Y"], "rate maturity_month modified")["panel"]
    assert panel["prepaid"].to_list() == [None, 0, 0, 0]
    assert panel["scheduled_principal"][2] == 250


def test_as_of_hides_all_that_follows(tmp_path):
    rows = history("A", "2024-01", "C 30 60 L") + history("B", "2024-03", "C C")
    book = tape(tmp_path, rows, as_of="2024-02")
    assert book.facts.cut_off == month("2024-02")
    assert book["loans"].select("loan_id", "state", "standing").rows() == [("A", "dpd30", "live")]
    assert "later as_of" in refusal(tape(tmp_path, rows, as_of="2023-12"))
    assert tape(tmp_path, rows, as_of="2030-01").facts.cut_off == month("2024-04")


def test_labels(tmp_path):
    year = "C " * 11
    cases = {
        "cured": ("C 30 " + year, "performing"),
        "late": (f"C {year} 60", "arrears"),
        "first event": ("C 90 C P", "default"),
        "paid": (f"C {year} P", "prepaid"),
        "too late": (f"C {year} C L", "performing"),
        "matured": ("C M", "performing"),
        "gap": ("C - - - - - - - - - - - C", "performing"),
        "removed": ("C R", None),
        "missing": (f"C {year} - C", None),
        "unknown": (f"C {year} ?", None),
        "in default": ("90 C " + year, None),
    }
    rows = [row for loan, (statuses, _) in cases.items() for row in history(loan, "2020-01", statuses)]
    labels = tape(tmp_path, rows)["labels"]
    found = dict(labels.filter(month=month("2020-01")).select("loan_id", "outcome").rows())
    assert found == {loan: outcome for loan, (_, outcome) in cases.items() if outcome}
    assert labels["month"].max() == month("2020-02")


def test_samples_follow_the_hash_of_the_id():
    # The MD5 digests start 0cc175b9 and 8277e091, which leave 77 and 53.
    assert samples_of(pl.Series(["a", "d"])).to_list() == ["validation", "train"]
    shares = samples_of(pl.Series(map(str, range(5_000)))).value_counts(normalize=True)
    assert dict(shares.rows()) == pytest.approx({"train": 0.65, "validation": 0.15, "test": 0.2}, abs=0.02)


@pytest.mark.parametrize(
    ("layout", "loans", "months"), [("freddie", 30, 24), ("esma", 90, 3), ("loanstats", 6, 30)]
)
def test_several_shards_give_the_same_tables_as_one(tmp_path, layout, loans, months):
    write_book(tmp_path, layout, loans, seed=3, months=months)
    one, several = (
        book_in(tmp_path / "tapes", tmp_path / "macro", shard_rows=rows, pools={"min_loans": 3})
        for rows in (10**6, 100)
    )
    assert len(several.parts("panel")) > 2
    tables = ("panel", "loans", "loan_terms", "flags", "quality", "line_counts", "book_facts", "book_months")
    assert_same(one, several, (*tables, "labels", "features", "pool_loans"))
    pools = [book["pool_months"].select(pl.exclude("^.*_std$")) for book in (one, several)]
    assert_same({"pools": pools[0]}, {"pools": pools[1]}, ["pools"])


def test_a_shard_may_be_empty(tmp_path):
    book = tape(tmp_path, history("A", "2000-01", "C " * 300), shard_rows=100)
    assert [len(book[table]) for table in ("panel", "labels", "features", "pool_months")] == [
        300,
        288,
        300,
        299,
    ]
