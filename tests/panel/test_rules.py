"""Each quality rule, tripped."""

import pytest

from rollrate.panel.audit import RULES
from tests.support import book_in, remarks
from tests.tapes.books import HEAD, counts, history, mapping, month, tape, write

FLOWS = "opening_balance paid principal_paid interest_paid charged_off"
# The further fields of a tape, and rows that trip the rule once.
CASES = {
    "unparsable_line": ("", ["A,2024-01,5,C", "A,2024-02"]),
    "no_key": ("", ["A,2024-01,5,C", "#N/A,2024-01,5,C"]),
    "duplicate": ("", ["A,2024-01,5,C", "A,2024-01,5.0,c"]),
    "conflicting_rows": ("", ["A,2024-01,5,C", "A,2024-01,6,C"]),
    "after_exit": ("", history("A", "2024-01", "P P")),
    "reopened": ("", history("A", "2024-01", "C P C C")),
    "exit_undone": ("", history("A", "2024-01", "C P C C")),
    "after_exit_balance": ("", ["A,2024-01,5,L", "A,2024-02,5,90"]),
    "impossible_value": ("income", ["A,2024-01,5,C,-1"]),
    "loss_unclear": ("net_loss", ["A,2024-01,0,L,90", "A,2024-02,0,L,9"]),
    "paid_with_loss": ("net_loss", ["A,2024-01,90,C,", "A,2024-02,0,P,30"]),
    "states_differ": ("days_late", ["A,2024-01,5,C,40"]),
    "arrears_while_current": ("arrears instalment", ["A,2024-01,50,C,9,3"]),
    "dates_disagree": ("origination_month maturity_month term", ["A,2024-01,5,C,2020-01,2050-01,30"]),
    "above_amount_lent": ("original_balance", ["A,2024-01,5000,C,5"]),
    "flat_balance": ("rate instalment", [f"{row},6,100" for row in history("A", "2024-01", "C C C C")]),
    "interest_only_ends": (
        "repayment amortisation_start_month maturity_month",
        ["A,2024-01,5,C,IO,2025-01,2040-01"],
    ),
    "several_payments": (FLOWS, ["A,2024-01,90,C,100,11,10,1,0", "A,2024-01,70,C,90,20,20,0,0"]),
    "unreadable_value": ("term", ["A,2024-01,5,C,99999"]),
    "negative_balance": ("", ["A,2024-01,-0.01,C"]),
    "zero_balance": ("", ["A,2024-01,0,C"]),
    "implausible_rate": ("rate", ["A,2024-01,5,C,4.5", "B,2024-01,5,C,4.5", "C,2024-01,5,C,0.045"]),
    "negative_arrears": ("arrears", ["A,2024-01,5,C,-1"]),
    "negative_payment": ("paid", ["A,2024-01,5,C,(1.00)"]),
    "balance_roll": (FLOWS, ["A,2024-01,95,C,100,11,10,1,0"]),
    "payment_split": (FLOWS, ["A,2024-01,90,C,100,15,10,1,0"]),
    "charge_off_unmarked": (FLOWS, ["A,2024-01,90,C,100,0,0,0,10"]),
    "paid_with_balance": ("", ["A,2024-01,5,P"]),
    "age_mismatch": (
        "origination_month reported_age",
        ["A,2024-01,5,C,2023-01,12", "A,2024-02,5,C,2023-01,3"],
    ),
    "static_changed": ("score", ["A,2024-01,5,C,700", "A,2024-02,5,C,650"]),
    "gap": ("", history("A", "2024-01", "C C - C")),
    "no_origination": ("score", ["A,2024-01,5,C,700", "B,2024-01,5,C,"]),
    "balance_filled": ("", ["A,2024-01,5,C", "A,2024-02,,C"]),
    "blank_balance": ("", ["A,2024-01,5,C", "A,2024-02,,C"]),
    "no_schedule": ("", history("A", "2024-01", "C C C")),
    "unknown_balance": ("", ["A,2024-01,,C"]),
    "unknown_state": ("", history("A", "2024-01", "?")),
    "unknown_loss": ("", history("A", "2024-01", "L")),
    "carried": ("", history("A", "2024-01", "C C") + history("B", "2024-01", "C")),
    "censored": ("", history("A", "2024-01", "C C C") + history("B", "2024-01", "C")),
}
# These need several files, a setting or a publisher's layout.
ELSEWHERE = {"repeated", "restated", "no_history", "after_cut_off", "loss_mismatch", "no_collateral"}
# These are in the tests of shapes, closures and conventions.
OF_LENDERS = {
    *(
        "earlier_date",
        "missing_code",
        "shared_id",
        "restated_far",
        "left_late",
        "vanished",
        "partial_report",
        "rate_per_month",
    ),
    *(
        "term_in_years",
        "frequency_inferred",
        "schedule_inferred",
        "balloon_unknown",
        "behind_schedule",
        "ahead_of_schedule",
    ),
}


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule not in ELSEWHERE | OF_LENDERS])
def test_a_rule(tmp_path, rule):
    fields, rows = CASES[rule]
    book = tape(
        tmp_path, rows, fields, also={"repayment": {"interest_only": "IO"}} if "repayment" in fields else {}
    )
    assert counts(book)[rule] == 1
    assert (RULES[rule].description in remarks(book, RULES[rule].kind)) == bool(RULES[rule].effect)
    if RULES[rule].action == "reject":
        assert book["rejects"]["rule"].to_list() == [rule]


def test_rules_across_files(tmp_path):
    files = {
        "a.csv": f"{HEAD}\nA,2024-01,5,C\nA,2024-02,5,C",
        "b.csv": f"{HEAD}\nA,2024-01,5,C\nA,2024-02,4,C\nA,2024-03,3,C",
        "loans.csv": "loan_id,score\nA,700\nB,700",
    }
    book = book_in(write(tmp_path, files), mapping=mapping("score"), as_of="2024-02")
    assert counts(book).items() >= dict.fromkeys(ELSEWHERE - {"loss_mismatch", "no_collateral"}, 1).items()
    assert book["line_counts"].sort("file").select("kept", "merged", "left_out").rows() == [
        (0, 2, 0),
        (2, 0, 1),
        (1, 0, 1),
    ]


def test_payments_in_one_month_are_added_whatever_their_order(tmp_path):
    book = tape(tmp_path, CASES["several_payments"][1][::-1], FLOWS)
    assert book["panel"]["balance"].to_list() == [70]
    assert not {"balance_roll", "payment_split"} & set(counts(book))


def test_a_static_field_keeps_its_first_value(tmp_path):
    assert tape(tmp_path, CASES["static_changed"][1][::-1], "score")["loans"]["score"].item() == 700


def test_a_gap_is_never_filled(tmp_path):
    panel = tape(tmp_path, CASES["gap"][1])["panel"]
    assert panel.select("month", "begin_balance").rows() == [
        (month("2024-01"), None),
        (month("2024-02"), 1000),
        (month("2024-04"), None),
    ]
