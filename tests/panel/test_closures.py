"""Loans that leave the tape, and the charge-offs, recoveries and reversals that explain them."""

import polars as pl
import pytest

from rollrate.initialise import initialise
from rollrate.report.page import headline
from tests.support import book_in, remarks
from tests.tapes import lenders
from tests.tapes.books import assert_same, counts, month, refusal, tape, write

COLUMNS = {"loan_id": "Loan", "balance": "Balance", "days_late": "Days"}
KINDS = {
    "charge_off": "CO",
    "write_down": "WD",
    "recovery": "REC",
    "reversal": "REV",
    "payoff": "PO",
    "sale": "SALE",
}
EVENTS = {
    "files": "losses*",
    "columns": {"loan_id": "Loan", "date": "Date", "kind": "Kind", "amount": "Amount"},
    "kind": KINDS,
}


def book_of(folder, reports, events=None, vanished="closed", more=(), **settings):
    """`reports` are each month's lines from January 2024 on, with None for a missing file."""
    files = {
        f"2024-{n:02d}.csv": "\n".join(["Loan,Balance,Days", *rows])
        for n, rows in enumerate(reports, 1)
        if rows
    }
    if events is not None:
        files["losses.csv"] = "\n".join(["Loan,Date,Kind,Amount", *events])
        settings["events"] = EVENTS
    mapping = {"columns": COLUMNS, "vanished": vanished} | dict(more)
    return book_in(write(folder, files), mapping=mapping, **settings)


def ends(book):
    return {
        loan: tuple(end)
        for loan, *end in book["loans"]["loan_id", "state", "exit_balance", "net_loss"].rows()
    }


def loans(count, balance=100):
    return [f"L{n},{balance},0" for n in range(count)]


THREE = [["1,1000,0", "2,2000,0", "3,3000,120"], ["1,900,0"]]


def test_a_loan_that_leaves_is_liquidated_by_its_charge_off_and_otherwise_repaid(tmp_path):
    book = book_of(tmp_path, THREE, ["3,2024-02-25,CO,3000"])
    assert ends(book) == {
        "1": ("current", None, None),
        "2": ("prepaid", 2000, None),
        "3": ("liquidated", 3000, 3000),
    }
    assert book["loans"]["exit_month"].to_list() == [None, month("2024-02"), month("2024-02")]
    assert not book.facts.withheld("exits")


def test_until_vanishing_is_explained_its_rates_are_withheld_everywhere(tmp_path):
    book = book_of(tmp_path, THREE, vanished="unknown")
    assert book["loans"]["standing"].to_list() == ["live", "censored", "censored"]
    tiles = {tile.label: tile.value for tile in headline(book)}
    assert (
        tiles.items()
        >= {
            "Balance": "900",
            "CPR": "withheld",
            "CDR": "withheld",
            "Allowance and capital": "withheld",
        }.items()
    )
    for table in ("transitions", "pool_months", "severity", "projection", "allowance", "capital"):
        assert book[table].is_empty()
    assert book["book_months"]["prepaid"].count() == 0
    assert len(book["report"]) and b"CDR is withheld: 2 loans left the tape" in book.file(
        "report", "index.html"
    )
    assert 'mapping.vanished = "closed"' in remarks(book, "warning")


def test_one_that_leaves_seriously_late_is_named_with_its_balance(tmp_path):
    book = book_of(tmp_path / "unexplained", THREE)
    assert ends(book)["3"] == ("prepaid", 3000, None) and book.facts.withheld("exits")
    assert "They count as repaid" in remarks(book, "warning") and "(loan 3: 3,000.00)" in remarks(
        book, "warning"
    )
    told = book_of(tmp_path / "told", THREE, ["3,2024-02-02,PO,", "2,2024-02-02,SALE,"])
    assert [end[0] for end in ends(told).values()] == [
        "current",
        "removed",
        "prepaid",
    ] and not told.facts.withheld("exits")


def test_a_partial_last_file_is_no_mass_payoff(tmp_path):
    reports = [loans(100), loans(99), loans(97), loans(60)]
    book = book_of(tmp_path, reports)
    assert dict(book["loans"]["standing"].value_counts().rows()) == {"live": 60, "carried": 37, "closed": 3}
    assert "37 of 97 loans are gone" in book.facts.withheld_balances
    assert not book_of(tmp_path, reports, as_of="2024-03").facts.withheld_balances
    whole = book_of(tmp_path, reports, more={"complete": ["2024-04"]})
    assert len(whole["loans"].filter(state="prepaid")) == 40 and not whole.facts.withheld_balances


@pytest.mark.parametrize("february", [None, loans(30)])
def test_a_missing_or_partial_month_closes_only_the_loans_that_stay_away(tmp_path, february):
    book = book_of(tmp_path, [loans(100), february, loans(98), loans(97), loans(96)])
    closed = book["loans"].filter(state="prepaid")["exit_month"].sort().to_list()
    assert closed == [month("2024-03"), month("2024-03"), month("2024-04"), month("2024-05")]


def test_a_product_whose_file_is_missing_has_not_been_repaid(tmp_path):
    head, cars, homes = (
        "Loan,Balance,Days\n",
        "\n".join(loans(400)),
        "\n".join(f"H{n},900,0" for n in range(6)),
    )
    files = {f"cars 2024-0{n}.csv": head + cars for n in (1, 2, 3)} | {
        f"homes 2024-0{n}.csv": head + homes for n in (1, 2)
    }
    book = book_in(
        write(tmp_path, files), mapping={"columns": COLUMNS | {"product": "{file}"}, "vanished": "closed"}
    )
    assert counts(book)["partial_report"] == 6 and "6 of 6 HOMES loans" in book.facts.withheld_balances


def test_a_file_that_lost_its_last_lines_is_partial_although_few_leave(tmp_path):
    january = loans(600)
    february = [row for n, row in enumerate(january) if n % 50]
    assert not book_of(
        tmp_path / "whole", [january, february, february[::2] + february[21::2]]
    ).facts.withheld_balances
    assert (
        "10 of 588 loans"
        in book_of(tmp_path / "cut", [january, february, february[:-10]]).facts.withheld_balances
    )


def test_a_line_with_no_id_is_no_payoff(tmp_path):
    book = book_of(tmp_path, [["1,100,0", "2,500,0", "3,900,0"], ["1,90,0", ",490,0"]])
    assert book["loans"]["standing"].to_list() == ["live", "carried", "closed"]


def test_a_list_of_events_may_lose_no_line_but_its_total(tmp_path):
    assert ends(book_of(tmp_path, THREE, ["3,2024-02-25,CO,3000", ",,,3000"]))["3"] == (
        "liquidated",
        3000,
        3000,
    )
    assert "losses.csv, line 3" in refusal(
        book_of(tmp_path, THREE, ["3,2024-02-25,CO,3000", ",2024-02-25,CO,9"])
    )


def test_a_last_report_with_no_states(tmp_path):
    book = book_of(tmp_path, [loans(30), [row.removesuffix("0") for row in loans(30)]])
    assert "30 of the 30 live loans have no state" in book.facts.withheld_balances


def test_a_rejected_line_is_no_payoff(tmp_path):
    book = book_of(tmp_path, [loans(4), [*loans(2), "L2,oops,0", "L3,1,0,0"]])
    assert book["loans"]["standing"].to_list() == ["live", "live", "carried", "carried"]


@pytest.mark.parametrize("sign", ["", "-"])
def test_write_downs_recoveries_and_reversals_add_up(tmp_path, sign):
    reports = [["A,1000,90", "B,500,120", "Z,1,0"], ["A,600,120", "Z,1,0"], ["B,500,0", "Z,1,0"], ["Z,1,0"]]
    events = [
        *(
            "A,2024-02-10,WD,400",
            "A,2024-03-10,CO,600",
            f"A,2024-04-01,REC,{sign}50",
            f"A,2024-04-01,REC,{sign}50",
        ),
        *("B,2024-02-10,CO,500", f"B,2024-03-05,REV,{sign}500", f"A,2024-05-01,REC,{sign}9"),
    ]
    book = book_of(tmp_path, reports, events)
    assert (ends(book)["A"], ends(book)["B"]) == (("liquidated", 600, 900), ("prepaid", 500, None))
    assert book["loans"]["written_down"].to_list() == [400, 0, 0]
    assert ends(book_of(tmp_path, reports, events, as_of="2024-03"))["A"] == ("liquidated", 600, 1000)


def test_lists_that_overlap_count_each_entry_once(tmp_path):
    write(
        tmp_path,
        {"losses so far.csv": "Loan,Date,Kind,Amount\n003,2024-02-25,CO,3000\n003,2024-02-26,REC,10"},
    )
    book = book_of(tmp_path, THREE, ["3,2024-02-25,CO,3000"])
    assert book["loans"]["net_loss"].sum() == 2990 and counts(book)["repeated"] == 1


@pytest.mark.parametrize("listed", ["0,0", "3000,150"])
def test_a_loan_that_stays_listed_after_its_charge_off(tmp_path, listed):
    book = book_of(
        tmp_path, [["3,3000,120"], [f"3,{listed}"], [f"3,{listed}"]], ["3,2024-02-25,CO,3000"], "unknown"
    )
    assert ends(book) == {"3": ("liquidated", 3000, 3000)} and book["loans"]["exit_month"].item() == month(
        "2024-02"
    )


def test_charge_offs_that_match_no_loan(tmp_path):
    assert (
        "1 charge-offs match no loan"
        in book_of(tmp_path, THREE, ["3-01,2024-02-25,CO,3000"]).facts.withheld_exits
    )


def test_recoveries_on_loans_from_before_the_first_tape_are_named(tmp_path):
    book = book_of(tmp_path, THREE, ["3,2024-02-25,CO,3000", "9,2023-05-01,CO,80", "9,2024-02-01,REC,25"])
    assert book["loans"]["net_loss"].sum() == 3000 and not book.facts.withheld("exits")
    assert "recoveries of 25.00 are for loans that no tape lists" in remarks(book, "warning")


def test_a_sale_of_many_loans_must_be_listed(tmp_path):
    reports = [loans(100), loans(99), loans(60), loans(59)]
    assert "2024-03 seems partial" in book_of(tmp_path / "unlisted", reports).facts.withheld_balances
    book = book_of(tmp_path / "listed", reports, [f"L{n},2024-03-09,SALE," for n in range(60, 99)])
    assert len(book["loans"].filter(state="removed")) == 39 and not book.facts.withheld_balances


def test_a_missing_list_of_events_stops_the_run(tmp_path):
    book = book_of(tmp_path, THREE, [])
    (tmp_path / "losses.csv").unlink()
    assert "events.files" in refusal(book)


@pytest.mark.parametrize(("written_off", "state"), [(900, "liquidated"), (3, "prepaid")])
def test_one_code_for_closed_covers_charge_offs_too(tmp_path, written_off, state):
    book = tape(tmp_path, ["A,2024-01,900,C,0", f"A,2024-02,0,P,{written_off}"], "charged_off")
    assert book["loans"]["state"].item() == state


@pytest.mark.parametrize(("made", "loans_found"), [("2020-01", ["A"]), ("2024-02", ["A", "B"])])
def test_a_renumbered_loan_is_no_payoff_but_a_refinanced_one_is(tmp_path, made, loans_found):
    rows = ["A,2024-01,900,C,2020-01,2000", f"B,2024-02,880,C,{made},2000"]
    book = tape(tmp_path, rows, "origination_month original_balance", also={"vanished": "closed"})
    assert book["loans"]["loan_id"].to_list() == loans_found
    assert ("such as B for A" in remarks(book, "assumed")) == (loans_found == ["A"])


def test_an_id_that_a_new_loan_takes_over(tmp_path):
    rows = ["A,2024-01,90,C,2020-01", "A,2024-02,0,P,2020-01", "A,2024-04,500,C,2024-03"]
    assert ends(tape(tmp_path, rows, "origination_month")) == {
        "A": ("prepaid", 90, None),
        "A (2024-03)": ("current", None, None),
    }


def test_a_reversed_charge_off_leaves_the_loan_live(tmp_path):
    rows = ["R,2024-01,900,C,", "R,2024-02,0,L,900", "R,2024-03,900,C,0", "R,2024-04,800,C,0"]
    assert tape(tmp_path, rows, "net_loss")["loans"]["standing", "balance", "net_loss"].rows() == [
        ("live", 800, None)
    ]


@pytest.mark.parametrize(
    ("later", "cumulative", "loss"),
    [
        (["10000,0", "0,3000", "0,1000"], None, 6000),
        (["10000,0", "10000,3000", "10000,3000", "10000,4000"], None, 6000),
        (["10000,0", "0,3000", "0,3000"], [], 4000),
        (["10000,0", "0,-3000", "-500,0"], None, 6500),
    ],
)
def test_recoveries_on_later_rows(tmp_path, later, cumulative, loss):
    rows = ["V,2024-01,10000,90,0,0", *(f"V,2024-0{n},0,L,{amounts}" for n, amounts in enumerate(later, 2))]
    book = tape(tmp_path, rows, "charged_off recovered", also={"cumulative": cumulative})
    assert ends(book) == {"V": ("liquidated", 10_000, loss)}


@pytest.mark.parametrize(
    ("later", "cumulative", "loss"),
    [(-500, None, 9500), (-500, ["net_loss"], -500), (300, None, None), (300, [], 10_300)],
)
def test_a_second_amount_in_the_loss_column(tmp_path, later, cumulative, loss):
    rows = ["H,2024-01,10000,90,", "H,2024-02,0,L,10000", f"H,2024-05,0,L,{later}"]
    book = tape(tmp_path, rows, "net_loss", also={"cumulative": cumulative})
    assert book["loans"]["net_loss"].item() == loss
    assert ("mapping.cumulative" in remarks(book, "warning")) == (loss is None)


def test_recoveries_after_a_reported_loss_reduce_it(tmp_path):
    rows = ["V,2024-01,10000,90,0,0", "V,2024-02,0,L,10000,0", "V,2024-03,0,L,0,3000", "V,2024-04,0,L,0,1000"]
    assert tape(tmp_path, rows, "net_loss recovered")["loans"]["net_loss"].item() == 6000


@pytest.mark.parametrize("reported", [45_000, 5_000, ""])
def test_severity_is_over_what_was_owed_before_the_write_down(tmp_path, reported):
    steps = ["01,100000,90,,0", "02,60000,90,,40000", f"03,0,L,{reported},5000"]
    rows = [f"H{n},2024-{step}" for n in range(10) for step in steps]
    book = tape(tmp_path, rows, "net_loss charged_off", reference={"levels": False})
    assert book["severity"]["exit_balance", "severity"].row(0) == (1_000_000, pytest.approx(0.45))


def test_shards_do_not_change_a_lenders_book(tmp_path):
    lenders.community_lender(tmp_path, seed=4)
    initialise(tmp_path)
    one, several = book_in(tmp_path), book_in(tmp_path, shard_rows=300)
    assert len(several.parts("panel")) > 2 and one["loans"].select(pl.col("net_loss").count()).item() > 5
    assert_same(one, several, ("panel", "loans", "flags", "quality", "line_counts", "book_facts"))
