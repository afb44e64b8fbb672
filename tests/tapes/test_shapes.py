"""The shapes that lenders' own exports have."""

from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rollrate.tapes.mapping.periods import find_dates
from tests.support import book_in, remarks
from tests.tapes.books import counts, month, refusal, write

COLUMNS = {"loan_id": "Loan", "balance": "Balance", "days_late": "Days"}
HEAD = "Loan,Balance,Days\n"


def book_of(folder, files, columns=None, **more):
    mapping = {"columns": COLUMNS | (columns or {})} | more.pop("mapping", {})
    mapping["columns"] = {name: at for name, at in mapping["columns"].items() if at}
    return book_in(write(folder, files), mapping=mapping, **more)


def test_a_key_of_several_columns(tmp_path):
    files = {"2024-01.csv": "Loan,Suffix,Balance,Days\n1,01,20000,0\n1,02,500,0\n1-0,1,7,0\n1,0-1,2000,0"}
    loans = book_of(tmp_path, files, {"loan_id": ["Loan", "Suffix"]})["loans"]
    assert dict(loans["loan_id", "balance"].rows()) == {
        "1-01": 20_000,
        "1-02": 500,
        "1-0:1": 7,
        "1-0-1": 2_000,
    }


@pytest.mark.parametrize("flow", [{}, {"paid": "Paid"}])
def test_a_key_that_is_not_unique_withholds_the_balance(tmp_path, flow):
    files = {"2024-01.csv": "Loan,Suffix,Balance,Days,Paid\n1,01,20000,0,90\n1,02,500,0,9\n2,01,2000,0,9"}
    book = book_of(tmp_path, files, flow)
    assert "20,000.00" in book.facts.withheld_balances and "column Suffix" in book.facts.withheld_balances
    assert book["book_months"]["balance"].to_list() == [None]


def test_many_shared_ids_blame_the_key_and_not_the_limit(tmp_path):
    rows = "".join(f"{n // 2},{n % 2},{100 + n},0\n" for n in range(40))
    message = refusal(book_of(tmp_path, {"2024-01.csv": f"Loan,Suffix,Balance,Days\n{rows}"}))
    assert "column Suffix" in message and "max_rejected" not in message


def test_two_lenders_with_the_same_ids(tmp_path):
    head = "Lender,Loan,Balance,Days\n"
    files = {
        "a-2024-01.csv": f"{head}a,1,1000,0\na,2,1000,0",
        "b-2024-01.csv": f"{head}b,2,9000,95\nb,3,9000,95",
    }
    assert "collide" in book_of(tmp_path, files, {"seller": "Lender"}).facts.withheld_balances
    for part in ("Lender", "{file}"):
        loans = book_of(tmp_path, files, {"loan_id": [part, "Loan"]})["loans"]
        assert (loans["loan_id"].to_list(), loans["balance"].sum()) == (["a-1", "a-2", "b-2", "b-3"], 20_000)


def test_colliding_ids_show_in_the_balances_alone(tmp_path):
    def lender(size):
        return HEAD + "".join(f"{n},{size + n},0\n" for n in range(30))

    assert (
        "collide"
        in book_of(
            tmp_path, {"a-2024-01.csv": lender(900), "b-2024-01.csv": lender(5_000)}
        ).facts.withheld_balances
    )
    assert not book_of(tmp_path, {"b-2024-01.csv": lender(910)}).facts.withheld_balances


def test_the_latest_date_of_a_month_counts(tmp_path):
    days = {
        "01-08": 0,
        "01-31": 11,
        "02-05": 16,
        "02-29": 40,
        "03-04": 44,
        "03-31": 71,
        "04-01": 72,
        "04-30": 101,
    }
    rows = "".join(f"D,5000,{late},2024-{day},1\n" for day, late in reversed(days.items()))
    book = book_of(
        tmp_path, {"t.csv": f"Loan,Balance,Days,Date,Paid\n{rows}"}, {"month": "Date", "paid": "Paid"}
    )
    assert book["panel"]["state"].to_list() == ["current", "dpd30", "dpd60", "dpd90"]
    assert counts(book)["earlier_date"] == 4 and book["rejects"].is_empty()


def test_a_loan_that_leaves_between_two_reports_of_a_month(tmp_path):
    both = f"{HEAD}A,5,0\nB,7,0\nC,1,0"
    files = {
        "2024-01-15.csv": both,
        "2024-01-31.csv": both,
        "2024-02-15.csv": both,
        "2024-02-29.csv": f"{HEAD}A,4,0\nC,1,0",
    }
    loans = book_of(tmp_path, files, mapping={"vanished": "closed"})["loans"]
    assert loans["state", "balance", "exit_month"].row(1) == ("prepaid", 0, month("2024-02"))


def test_days_late_from_the_next_due_date(tmp_path):
    rows = "A,5,2024-04-01\nB,5,2024-03-02\nC,5,2024-03-01\nD,5,2024-01-01\nE,0,2020-01-01\nF,5,1900-01-01"
    book = book_of(
        tmp_path, {"2024-03.csv": f"Loan,Balance,Due\n{rows}"}, {"days_late": None, "next_due_date": "Due"}
    )
    assert book["panel"]["state"].to_list() == ["current", "current", "dpd30", "dpd90", "current", None]


@pytest.mark.parametrize(("meaning", "contradictions"), [("current", 1), ("open", None)])
def test_a_status_does_not_hide_days_late(tmp_path, meaning, contradictions):
    files = {"2024-03.csv": "Loan,Balance,Days,Status\nA,5,155,Active\nB,5,0,Active"}
    book = book_of(tmp_path, files, {"status": "Status"}, mapping={"status": {meaning: "Active"}})
    assert book["panel"]["state", "months_late"].rows() == [("dpd90", 5), ("current", 0)]
    assert counts(book).get("states_differ") == contradictions


@pytest.mark.parametrize(
    "name",
    [
        *("Trial Balance 01-31-2024", "tb_31.01.2024", "tb01312024", "tb_013124", "tb 1-31-24", "tb_240131"),
        *("31 January 2024", "January 31, 2024", "Jan-24 loans", "2024 Jan", "2024M01", "tb_20240131235959"),
        *("2024/01", "2024/January", "branch 12 2024_01 v2"),
    ],
)
def test_the_month_in_any_usual_name(tmp_path, name):
    assert book_of(tmp_path, {f"{name}.csv": f"{HEAD}A,5,0"}).facts.cut_off == month("2024-01")


@pytest.mark.parametrize(
    "title",
    [
        "As of 01/31/2024",
        "Run 02/03/2024 for period ending 31 Jan 2024",
        "Loans\nJanuary 2024\nPrinted 2024-02-03",
        "As at:,2024-01-31",
    ],
)
def test_the_month_in_a_title(tmp_path, title):
    assert book_of(tmp_path, {"t.csv": f"{title}\n\n{HEAD}A,5,0"}).facts.cut_off == month("2024-01")


@pytest.mark.parametrize("name", ["loans Jan 31", "02-01-2024", "01-31-2024_10_15", "export 104729"])
def test_a_name_that_could_mean_another_month_is_refused(tmp_path, name):
    assert "has no month" in refusal(book_of(tmp_path, {f"{name}.csv": f"{HEAD}A,5,0"}))


def test_a_title_that_contradicts_the_name(tmp_path):
    book = book_of(tmp_path, {"export 2024-02-01.csv": f"As of 01/31/2024\n{HEAD}A,5,0"})
    assert book.facts.cut_off == month("2024-01") and "is named for 2024-02" in remarks(book, "warning")


@settings(derandomize=True, max_examples=300)
@given(
    st.dates(date(1990, 1, 1), date(2060, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m-%d-%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y"]),
    st.sampled_from(["{}", "tape_{}_final", "Loans ({})"]),
)
def test_a_date_is_found_among_other_words(day, pattern, name):
    assert find_dates(name.format(day.strftime(pattern)), pattern.startswith("%d"))[0] == {day}


GROUPS = (
    "Loan,Name,Balance,Days\nBranch: North,,,\nK-1,Total "
    "Fitness,1000,0\nK-2,b,2000,45\n{},,3000,45\nBranch: "
    "South,,,\nK-3,c,4000,0\nK-4,d,500,100\n{},,4500,100\n{},,{},145\n"
)


@pytest.mark.parametrize(
    "labels", [("North Total", "South Total", "Grand Total"), ("", "", ""), ("North", "South", "All")]
)
def test_subtotals_and_group_headings_are_no_loans(tmp_path, labels):
    book = book_of(tmp_path, {"2024-03.csv": GROUPS.format(*labels, 7500)}, {"product": "{group}"})
    assert book["loans"]["product", "balance"].rows() == [
        ("NORTH", 1000),
        ("NORTH", 2000),
        ("SOUTH", 4000),
        ("SOUTH", 500),
    ]
    assert book["rejects"].is_empty() and not remarks(book, "warning")


def test_loans_that_do_not_add_up_to_their_total(tmp_path):
    files = {"2024-03.csv": GROUPS.format("Total", "Total", "Grand Total", 9000)}
    book = book_of(tmp_path, files)
    assert "does not add up" in book.facts.withheld_balances
    assert "the total is 9,000.00, but the loans add up to 7,500.00" in remarks(book, "warning")
    assert not book_of(tmp_path, files, mapping={"complete": ["2024-03"]}).facts.withheld_balances


def test_impossible_values_and_codes_for_missing_ones_are_blank(tmp_path):
    files = {
        "2024-01.csv": "Loan,Balance,Days,Score,Income,Asked\nA,5,0,700,9,1\nB,7,0,99999,-1,99\nC,1,99999,650,9,0"
    }
    columns = {"score": "Score", "income": "Income", "inquiries": "Asked"}
    book = book_of(tmp_path, files, columns, mapping={"missing": {"inquiries": 99}})
    assert book["loans"]["score", "income", "inquiries", "state"].rows() == [
        (700, 9, 1, "current"),
        (None, None, None, "current"),
        (650, 9, 0, None),
    ]
    assert (counts(book)["impossible_value"], counts(book)["missing_code"]) == (2, 1)
    assert book["quality"].filter(rule="impossible_value")["balance"].item() == 8


@pytest.mark.parametrize(("zero", "cut_off"), [({}, "1946-12"), ({"month_zero": "2024-06"}, "2024-06")])
def test_offsets_and_no_balances_give_roll_rates_by_count(tmp_path, zero, cut_off):
    rows = "1,0,60\n1,-1,30\n1,-2,0\n1,-3,0\n2,0,0\n2,-1,0\n2,-2,0\n2,-3,0"
    book = book_of(
        tmp_path, {"t.csv": f"Loan,Ago,Days\n{rows}"}, {"balance": None, "month": "Ago"}, mapping=zero
    )
    moves = book["transitions"].filter(pl.col("n") > 0, segment="all")
    assert moves["from_state", "to_state", "n", "balance_probability"].rows() == [
        ("current", "current", 4, None),
        ("current", "dpd30", 1, None),
        ("dpd30", "dpd60", 1, None),
    ]
    assert book.facts.cut_off == month(cut_off)


def test_month_numbers_need_their_year(tmp_path):
    files = {"t.csv": "Loan,Balance,Days,Year,Month\nA,5,0,2023,12\nA,5,0,2024,1"}
    assert "month_zero" in refusal(book_of(tmp_path, files, {"month": "Month"}))
    assert book_of(tmp_path, files, {"month": ["Year", "Month"]})["panel"]["month"].to_list() == [
        month("2023-12"),
        month("2024-01"),
    ]


def test_months_across_the_columns(tmp_path):
    files = {"t.csv": "Loan,B1,B2,B3,S1,S2,S3\nA,7,8,9,60,30,0\nB,5,NULL,,0,,\nC,x,x,x,0,0,0"}
    months = {f"2024-0{4 - n}": {"balance": f"B{n}", "days_late": f"S{n}"} for n in (1, 2, 3)}
    book = book_of(
        tmp_path,
        files,
        {"balance": None, "days_late": None},
        mapping={"months": months},
        tape={"max_rejected": 1},
    )
    assert book["panel"]["loan_id", "balance", "state", "line"].rows() == [
        ("A", 9, "current", 2),
        ("A", 8, "dpd30", 2),
        ("A", 7, "dpd60", 2),
        ("B", 5, "current", 3),
    ]
    assert book["rejects"]["line"].to_list() == [4]


PRODUCTS = {"cars": {"class": "auto", "codes": ["Used", "New"]}, "visa": {"class": "card", "codes": "Visa"}}


def test_a_product_can_say_whether_it_revolves(tmp_path):
    files = {"2024-01.csv": "Loan,Balance,Days,Type\nA,900,0,Fixed\nB,500,0,Line\nC,70,0,Reserve"}
    products = {
        "fixed": {"class": "home_equity", "codes": "Fixed", "revolving": False},
        "line": {"class": "home_equity", "codes": "Line"},
        "reserve": {"class": "consumer", "codes": "Reserve", "revolving": True},
    }
    book = book_of(tmp_path, files, {"product": "Type"}, products=products)
    assert book["loans"]["revolving"].to_list() == [False, True, True]


def test_products_and_a_line_of_credit(tmp_path):
    head = "Loan,Balance,Days,Type,Rate,Due\n"
    files = {
        "2024-01.csv": f"{head}A,900,0,new,0,100\nB,5000,0,Visa,15,100",
        "2024-02.csv": f"{head}A,700,0,new,0,100\nB,0,0,Visa,15,0",
    }
    columns = {"product": "Type", "rate": "Rate", "instalment": "Due"}
    book = book_of(tmp_path, files, columns, mapping={"vanished": "closed"}, products=PRODUCTS)
    assert book["loans"]["product", "revolving", "standing"].rows() == [
        ("cars", False, "live"),
        ("visa", True, "live"),
    ]
    assert book["panel"]["prepaid"].to_list() == [None, 100, None, 0] and book.facts.asset_class == "consumer"
    assert 'code "BOAT"' in refusal(
        book_of(tmp_path, {"2024-03.csv": f"{head}C,1,0,Boat,9,1"}, columns, products=PRODUCTS)
    )


def test_a_book_with_no_products_has_one_named_for_its_class(tmp_path):
    assert (
        book_of(tmp_path, {"2024-01.csv": f"{HEAD}A,5,0"}, mapping={"asset_class": "consumer"})["loans"][
            "product"
        ].item()
        == "consumer"
    )
