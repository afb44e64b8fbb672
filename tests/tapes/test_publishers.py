"""Each publisher's quirks, on lines written out here."""

import polars as pl
import pytest

from rollrate.regions import places
from tests.support import book_in, remarks
from tests.tapes.books import counts, line, month, refusal, write

LOAN = "F07Q10000001"
ORIGINATION = {1: 700, 2: 200703, 3: "N", 4: 203702, 6: 0, 7: 1, 8: "P", 9: 99, 10: 999, 11: 100000, 12: 99}
ORIGINATION |= {13: 6.5, 14: "R", 16: "FRM", 17: "ND", 18: "SF", 20: LOAN, 21: "P", 22: 360, 24: "Some Bank"}
ACQUISITION = {1: "000000000123", 2: "R", 3: "Some Bank", 4: 6, 5: 100000, 6: 360, 7: "01/2007", 8: "03/2007"}
ACQUISITION |= {9: 80, 19: "TX", 22: "FRM", 25: "N"}


def book_of(folder, **files):
    return book_in(write(folder, files))


def freddie(folder, width, closing):
    row = {1: LOAN, 2: 201001, 3: 90000, 4: "RA", 5: 35, 6: 325, 11: 6.5}
    lines = line(width, row) + line(width, row | {2: 201002, 3: 0, 5: 36, 9: "09", 10: 201002} | closing)
    return book_of(folder, perf=lines, orig=line(32, ORIGINATION))


@pytest.mark.parametrize(("width", "sign"), [(32, 1), (35, -1)])
@pytest.mark.parametrize(
    ("owed", "interest", "parts", "loss"),
    [
        (96_721.02, 32_272.58, {15: 37_348.78, 14: 27_843.41, 16: 0, 17: -15_139.83}, 78_941.24),
        (125_811.69, 13_021.51, {15: 99_575.03, 14: 0, 16: 1_733.83, 17: -21_753.40}, 59_277.74),
    ],
)
def test_freddie_losses_under_both_signs(tmp_path, width, sign, owed, interest, parts, loss):
    cells = {at: sign * value for at, value in (parts | {22: -loss}).items()} | {27: owed, 28: interest}
    book = freddie(tmp_path, width, cells)
    assert book["loans"].select("exit_balance", "net_loss").row(0) == pytest.approx((owed, loss))
    assert "loss_mismatch" not in counts(book)


@pytest.mark.parametrize(
    ("closing", "loss", "rule"),
    [
        ({15: "U", 22: 0}, None, "unknown_loss"),
        ({15: "C"}, 0, None),
        ({7: "Y", 15: 50_000, 22: 0}, None, "unknown_loss"),
        ({7: "None", 15: 50_000, 22: -40_000, 27: 90_000, 28: 0}, 40_000, None),
        ({15: 95_000, 22: 5_000, 27: 90_000, 28: 0}, -5_000, None),
        ({15: 50_000, 22: -1, 27: 90_000, 28: 0}, 40_000, "loss_mismatch"),
    ],
)
def test_freddie_losses_that_are_withheld_covered_gains_or_wrong(tmp_path, closing, loss, rule):
    book = freddie(tmp_path, 30, closing)
    assert book["loans"]["net_loss"].item() == loss
    assert set(counts(book)) - {"blank_balance"} == {rule} - {None}


def test_freddie_sentinels_belong_to_a_column_and_nd_is_a_state(tmp_path):
    loans = freddie(tmp_path, 32, {})["loans"]
    assert loans.select("ltv", "dti", "region").row(0) == (0.99, None, "ND")


@pytest.mark.parametrize("ending", [{30: 2, 31: "Y"}, {30: "Y", 31: 9999}])
def test_freddie_has_two_origination_layouts_of_31_columns(tmp_path, ending):
    row = line(32, {1: LOAN, 2: 200703, 3: 100000, 4: 0, 11: 6.5})
    book = book_of(tmp_path, perf=row, orig=line(31, ORIGINATION | ending))
    assert book["loans"]["repayment"].to_list() == ["interest_only"]


def test_a_second_modification_in_an_old_freddie_file(tmp_path):
    rows = [{1: LOAN, 2: 201001 + n, 3: 90000, 4: 0, 8: flag, 11: 5} for n, flag in enumerate(" Y Y")]
    book = book_of(tmp_path, perf="".join(line(23, row) for row in rows))
    assert book["panel"]["modification"].to_list() == [False, True, False, True]
    assert counts(book)["no_origination"] == 1


def test_unquoted_commas_in_names_shift_nothing(tmp_path):
    names = ["Big Bank, N.A.", "Big Bank, N.A.", "Lender"]
    ids = [f"F07Q1000000{n}" for n in range(3)]
    ending = {25: "Servicer", 30: 2, 31: "N", 32: 7}
    orig = "".join(line(32, ORIGINATION | ending | {20: i, 24: n}) for i, n in zip(ids, names, strict=True))
    perf = "".join(line(32, {1: i, 2: 200703, 3: 100000, 4: 0, 11: 6.5}) for i in ids)
    loans = book_of(tmp_path, orig=orig.replace("|", ","), perf=perf)["loans"]
    assert loans.select("seller", "repayment").rows() == [(name, "annuity") for name in names]


def test_an_exit_far_down_a_file_without_trailing_separators(tmp_path):
    months = pl.date_range(month("2007-03"), month("2027-02"), "1mo", eager=True)
    rows = [{1: 123, 2: f"{m:%m/01/%Y}", 4: 6, 5: 9000, 6: 1, 9: "02/2037", 11: 0, 12: "N"} for m in months]
    rows[-1] |= {13: "09", 15: "02/01/2027", 17: "02/01/2027", 23: 5000}
    perf = "".join(line(31, row).rstrip("|\n") + "\n" for row in rows)
    loans = book_of(tmp_path, perf=perf, acq=line(25, ACQUISITION))["loans"]
    assert loans.select("loan_id", "state", "net_loss").rows() == [("000000000123", "liquidated", 4000)]


def test_fannie_masked_balance_later_score_and_a_file_of_one_row(tmp_path):
    row = {2: "000000000123", 3: "052026", 4: "R", 8: 6, 9: 6, 10: 100000, 12: "0.00", 13: 360, 14: "032026"}
    row |= {15: "052026", 19: "042056", 31: "TX", 35: "FRM", 40: "00", 111: 720}
    book = book_of(tmp_path, tape=line(113, row))
    assert book["panel"].select("state", "balance", "balance_basis").rows() == [
        ("current", 99_900.45, "filled")
    ]
    assert book["loans"]["score"].item() == 720
    assert not remarks(book, "warning")


def test_lending_club_history_sizes_arrears_and_takes_later_recoveries(tmp_path):
    late = "Late (31-120 days)"
    statuses = ["Current", late, late, late, "Default", "Charged Off"]
    rows = [
        f"7,{name}2015,{status},900,900,0,100,36,0,"
        for name, status in zip(["JAN", "FEB", "MAR", "APR", "MAY", "JUN"], statuses, strict=True)
    ]
    head = (
        "LOAN_ID,Month,PERIOD_END_LSTAT,PBAL_BEG_PERIOD,PBAL_END_PERIOD,RECEIVED_AMT,MONTHLYCONTRACTAMT,term"
    )
    text = "\n".join([f"{head},COAMT,PCO_RECOVERY", *rows, "7,JUL2015,Charged Off,0,0,0,100,36,0,150"])
    book = book_of(tmp_path, tape=text)
    assert book["panel"]["state"].to_list() == ["current", "dpd30", "dpd60", "dpd90", "dpd90", "liquidated"]
    assert book["loans"].select("exit_balance", "net_loss").row(0) == (900, 750)


SNAPSHOT = """Notes offered by Prospectus
id,funded_amnt,term,int_rate,issue_d,loan_status,last_pymnt_d,total_rec_prncp,recoveries,emp_length,is_inc_v
1,3600, 36 months, 12.00%,Jan-2015,Charged Off,Feb-2015,100,500,nan,Verified

Loans that do not meet the credit policy
2,3600, 36 months, 12.00%,Jan-15,Does not meet the credit policy. Status:Fully Paid,15-Jan,3600,0,< 1 year,
3,3600, 36 months, 12.00%,Jul-2015,Current,Sep-2015,200,0,10+ years,
4,3600, 36 months, 12.00%,Jul-2015,Late (31-120 days),,0,0,n/a,
Total amount funded in policy code 1: 14400,,,,,,,,,,
"""


def test_a_snapshot_is_rebuilt_into_histories(tmp_path):
    book = book_of(tmp_path, tape=SNAPSHOT)
    assert book["panel"].group_by("loan_id", maintain_order=True).agg("state")["state"].to_list() == [
        ["current", "current", "dpd30", "dpd60", "dpd90", "dpd90", "liquidated"],
        ["current", "prepaid"],
        ["current", "current", "current"],
        ["current", "dpd30", "dpd60"],
    ]
    assert book["panel"]["balance"][:4].to_list() == [3600, 3516.43, 3516.43, 3516.43]
    loans = book["loans"]
    assert loans.select("exit_balance", "net_loss", "income_verification").row(0) == (3500, 3000, "VERIFIED")
    assert loans["employment_years"].to_list() == [None, 0, 10, None]
    assert book["line_counts"].select("kept", "not_data").row(0) == (4, 5)


def test_a_snapshot_line_with_no_status_is_rejected(tmp_path):
    book = book_of(tmp_path, tape=SNAPSHOT.replace("Current", ""))
    assert book["rejects"]["detail"].to_list() == ["column loan_status cannot be read: it is blank"]


def test_a_missing_column_is_named(tmp_path):
    assert "no column recoveries" in refusal(book_of(tmp_path, tape=SNAPSHOT.replace("recoveries", "other")))


def test_an_outcome_cannot_be_declared_an_input(tmp_path):
    book = book_in(write(tmp_path, {"tape": SNAPSHOT}), inputs={"leak": {"column": "recoveries"}})
    assert "known only after" in refusal(book)


def test_ecb_statuses_changed_ids_and_unquoted_no_data_codes(tmp_path):
    head = "AR1,AR3_Loan_Identifier,AR67,AR128,AR166,AR170,AR180\n"
    first = "2024-01-31,A,900,ND,5,2,1.9,ND,5\n2024-01-31,B,800,ND,4,2025-01,3,0,ND,5\n2024-01-31,C,700,ND,1,0,0\n"
    second = '2024-02-29,"A,Z",900,ND,2,2,ND\n2024-02-29,B,0,ND,4,0,250\n2024-02-29,C,0,ND,5,0,0\n'
    book = book_of(tmp_path, a=head + first, b=head + second, c=head + "2024-03-31,Z,0,ND,4,0,0\n")
    assert book["panel"]["state"].to_list() == [
        *("dpd30", "dpd60", "prepaid"),
        *("dpd90", "liquidated"),
        *("current", "removed"),
    ]
    assert book["loans"].select("net_loss", "region").rows() == [(None, None), (250, None), (None, None)]


def test_esma_counts_days_and_a_second_property_repeats_no_balance(tmp_path):
    loans = "RREL3,RREL6,RREL30,RREL30 Currency,RREL68,RREL69\n" + "".join(
        f"{n},2024-01-31,100,EUR,{days},{status}\n"
        for n, (days, status) in enumerate([(29, "ARRE"), (60, "ARRE"), (0, "NDFT"), (0, "REDF")], 1)
    )
    collateral = "RREC2,RREC3,RREC6,RREC17\n1,a,NL326,150\n1,b,NL326,50\n"
    found = book_of(tmp_path, loans=loans, collateral=collateral)["loans"]
    assert found["state"].to_list() == ["current", "dpd60", "dpd90", "liquidated"]
    assert (found["balance"].sum(), found["original_valuation"][0]) == (300, 200)


def test_collateral_is_matched_across_thousands_marks_and_missed_with_a_warning(tmp_path):
    loans = "RREL3,RREL6,RREL30,RREL68,RREL69\n1234567,2024-01-31,100,0,PERF\n7654321,2024-01-31,100,0,PERF\n"
    collateral = 'RREC2,RREC3,RREC6,RREC17\n"1,234,567",a,NL326,150\nX7654321,b,NL326,50\n'
    book = book_of(tmp_path, loans=loans, collateral=collateral)
    assert book["loans"]["loan_id", "original_valuation"].rows() == [("1234567", 150), ("7654321", None)]
    assert book["flags"].filter(rule="no_collateral")["loan_id"].to_list() == ["7654321"]
    assert "Loans that the collateral files lack: 1." in remarks(book, "warning")


def test_units_are_settled_for_each_tape(tmp_path):
    head = "AR1,AR3,AR67,AR109,AR166\n"
    write(
        tmp_path,
        {"deal-a.csv": head + "2024-01-31,A,900,4.5,1", "deal-b.csv": head + "2024-01-31,B,9,0.045,1"},
    )
    message = refusal(book_in(tmp_path))
    assert "deal-b.csv" in message and "tape.rate_unit" in message
    book = book_in(tmp_path, tape={"files": {"deal-b*": {"rate_unit": "fraction"}}})
    assert book["panel"]["rate"].to_list() == [0.045, 0.045]


def fannie_months(folder, months, **fixed):
    """A loan of 100,000 at 6% in the single file. Each month from January 2020 gives the cells that differ."""
    loan = {2: "000000000123", 4: "R", 8: 6, 9: 6, 10: 100000, 13: 360, 14: 112019, 15: "012020", 19: 122049}
    loan |= {31: "TX", 35: "FRM", 37: "N", 40: "00", 42: "N"} | {int(at[1:]): v for at, v in fixed.items()}
    lines = (line(108, loan | {3: f"0{n}2020"} | cells) for n, cells in enumerate(months, 1))
    return book_of(folder, tape="".join(lines))["panel"]


def test_fannie_deferrals_bear_no_interest_and_forbearance_is_kept(tmp_path):
    # Interest on the 90,000 that bears it is 450, so 149.55 of the instalment is principal.
    months = [{12: 100000, 40: "03", 102: "F"}, {12: 100000, 63: 4000, 108: 6000, 102: 7}]
    panel = fannie_months(tmp_path, [*months, {12: 99850.45, 63: 4000, 108: 6000, 102: 9}])
    assert panel["deferred_balance", "scheduled_principal", "prepaid", "forbearance"].rows() == [
        (None, None, None, True),
        (10_000, 0, 0, False),
        (10_000, 149.55, 0, None),
    ]


def test_a_fannie_loan_amortises_once_its_interest_only_period_ends(tmp_path):
    # 100,000 over the 358 months that are left costs 600.75 a month.
    panel = fannie_months(tmp_path, [{12: 100000}, {12: 100000}, {12: 99899.25}], _37="Y", _38="032020")
    assert panel["instalment", "prepaid"].rows() == [(500, None), (600.75, 0), (600.75, 0)]


def test_a_masked_first_balance_still_gets_a_schedule(tmp_path):
    balances = ["", "", 100000, 99900.45, 89800.40]
    rows = (
        {1: "000000000123", 2: f"0{n}/01/2017", 4: 6, 5: owed, 6: n, 9: "03/2047", 11: 0, 12: "N"}
        for n, owed in enumerate(balances, 1)
    )
    book = book_of(tmp_path, performance="".join(line(31, row) for row in rows))
    assert book["panel"]["prepaid"].to_list()[-2:] == [0, 10_000] and "no_schedule" not in counts(book)


@pytest.mark.parametrize(("plan", "forborne"), [("F", True), ("T", False), ("", False)])
def test_freddie_forbearance(tmp_path, plan, forborne):
    lines = "".join(line(32, {1: LOAN, 2: when, 3: 9, 4: 0, 11: 6.5, 30: plan}) for when in (201312, 202006))
    assert book_of(tmp_path, performance=lines)["panel"]["forbearance"].to_list() == [None, forborne]


def test_ecb_repayment_frequency_and_currency_codes(tmp_path):
    codes = ["2,1,1", "2,2,2", "3,1,1", "7,4,1", "2,1,6", "2,5,ND"]
    lines = "".join(f"2024-01-31,{n},900,1,2,300,{each}\n" for n, each in enumerate(codes))
    book = book_of(tmp_path, tape=f"AR1,AR3,AR67,AR166,AR65,AR71,AR69,AR70,AR72\n{lines}")
    assert book["loans"]["repayment", "payment_frequency"].rows() == [
        *(("annuity", "monthly"), ("linear", "quarterly"), ("interest_only", "monthly")),
        *(("balloon", "annual"), ("interest_only", "monthly"), ("interest_only", None)),
    ]
    assert (
        book["panel"]["instalment"].to_list() == [300, 100, 300, 25, 300, None]
        and book.facts.currency == "GBP"
    )


@pytest.mark.parametrize(
    ("code", "found"),
    [("NLZZZ", (None, "NL")), ("EL303", ("GR3", "GR")), ("TLI", ("UKI", "UK")), ("DEA", ("DEA", "DE"))],
)
def test_european_region_codes(code, found):
    assert places(code, "EUR") == found


def test_a_late_lending_club_loan_that_paid_this_month_is_still_late(tmp_path):
    head = "id,funded_amnt,term,int_rate,issue_d,loan_status,total_rec_prncp,recoveries,last_pymnt_d\n"
    # Seven instalments were due by August. These have paid seven, five and two.
    loans = [("Current", 1674.74), ("Late (31-120 days)", 1184.17), ("Default", 466.61)]
    lines = "".join(
        f"{n},10000,36,12%,Jan-2016,{status},{repaid},0,Aug-2016\n"
        for n, (status, repaid) in enumerate(loans)
    )
    last = book_of(tmp_path, tape=head + lines)["panel"].filter(month=month("2016-08"))
    assert last["months_late", "balance"].rows() == [(0, 8325.26), (2, 8815.83), (5, 9533.39)]


def test_amounts_in_two_currencies_are_not_added(tmp_path):
    book = book_of(tmp_path, tape="AR1,AR3,AR67,AR166,AR65\n2024-01-31,A,9,1,EUR\n2024-01-31,B,9,1,GBP")
    assert "mix EUR and GBP" in book.facts.withheld_balances and book["book_months"]["balance"].item() is None
