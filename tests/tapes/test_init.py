"""`rollrate init`: what it settles, what it leaves open, and that its file gives the truth."""

import os
import pty
import tomllib
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rollrate.errors import InputError
from rollrate.initialise import initialise
from rollrate.inspection import inspect_path
from rollrate.tapes.drafting import meanings
from rollrate.tapes.drafting.document import Draft
from rollrate.tapes.drafting.vocabulary import rank
from tests.support import book_in, rollrate
from tests.tapes import lenders
from tests.tapes.books import delimited, write


def drafted(folder, files, ask=None):
    outcome = initialise(write(folder, files), ask)
    return tomllib.loads((folder / "book.toml").read_text()), outcome


@pytest.mark.parametrize("lender", lenders.LENDERS)
def test_a_lenders_exports_give_their_truth_with_no_edits(tmp_path, lender):
    loans = lender(tmp_path)
    assert initialise(tmp_path).open == []
    book = book_in(tmp_path)
    assert lenders.found(book) == lenders.truth(loans)
    assert book["panel"]["prepaid"].sum() == pytest.approx(sum(loan.prepaid for loan in loans), abs=0.5)
    assert [text for text in book.manifest.steps["panel"].notes if text.kind == "warning"] == []
    assert len((tmp_path / "book.toml").read_text().splitlines()) < 50


def test_headings_that_mean_nothing_are_settled_by_their_values(tmp_path):
    loans = lenders.simulate({"Personal": (5_000, 0.12, 36)})
    rows = [
        [f"X{loan.number}", lenders.day_in(month), loan.lent, loan.days_late(month), loan.rows[month][0]]
        for loan in loans
        for month in loan.rows
    ]
    found, _ = drafted(tmp_path, {"tape.csv": delimited([["F1", "F2", "F3", "F4", "F5"], *rows])})
    assert found["mapping"]["columns"] == {"loan_id": "F1", "month": "F2", "days_late": "F4", "balance": "F5"}


@pytest.mark.parametrize(
    ("heading", "field", "matches"),
    [
        ("CURR_PRIN_BAL", "balance", True),
        ("currbal", "balance", True),
        ("Balloon", "balance", False),
        ("Escrow Balance", "balance", False),
        ("Original Balance", "balance", False),
        ("Corporate", "rate", False),
        ("Termination", "term", False),
        ("Statement", "region", False),
        ("Max DPD 12m", "days_late", False),
        ("No. of Days in Arrears", "days_late", True),
        ("Last Payment", "instalment", False),
        ("Agreement Status", "status", True),
        ("Contract Date", "month", False),
        ("Agreement Date", "origination_month", True),
    ],
)
def test_a_heading_matches_as_a_whole(heading, field, matches):
    assert (rank(heading, field) is not None) == matches


@pytest.mark.parametrize(
    ("code", "state"),
    [
        ("Past Due (16-30 days)", "current"),
        ("1-29", "current"),
        ("Past Due (31-60 days)", "dpd30"),
        ("30-59 DPD", "dpd30"),
        ("61 to 90 days", "dpd60"),
        ("2M", "dpd60"),
        ("91-120", "dpd90"),
        ("Over 90 days", "dpd90"),
        ("3+ payments behind", "dpd90"),
        ("Closed - Paid Off", "prepaid"),
        ("Charged-Off", "liquidated"),
        *(
            (code, None)
            for code in ("Late (31-120 days)", "60+", "Unpaid", "Partially paid", "Not charged off", "Sold")
        ),
    ],
)
def test_what_a_status_means(code, state):
    assert meanings.status(code) == state


DOUBTFUL = {"tape.csv": "loan_id,report_date,balance,status\nA,2024-01-31,5,Current\nB,2024-01-31,5,Unpaid\n"}


def test_a_doubtful_code_is_left_open_and_stops_the_run(tmp_path):
    result = rollrate("init", write(tmp_path, DOUBTFUL), "--yes")
    assert result.returncode == 2 and '"Unpaid"' in result.stderr
    assert '# OPEN: What does the code "Unpaid"' in (tmp_path / "book.toml").read_text()
    with pytest.raises(InputError, match="UNPAID"):
        book_in(tmp_path)["panel"]


def test_at_a_terminal_it_asks(tmp_path):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"x\n2\n")
    result = rollrate("init", write(tmp_path, DOUBTFUL), stdin=terminal, timeout=120)
    os.close(keyboard)
    os.close(terminal)
    assert result.returncode == 0, result.stderr
    assert book_in(tmp_path)["loans"]["state"].to_list() == ["current", "dpd30"]


def test_vanishing_is_the_users_to_explain_if_no_file_lists_losses(tmp_path):
    files = {"a-2024-01.csv": "id,balance,dpd\n1,5,0\n2,5,0\n", "a-2024-02.csv": "id,balance,dpd\n1,4,0\n"}
    found, outcome = drafted(tmp_path / "silent", files)
    assert "vanished" not in found["mapping"] and "Have they closed?" in outcome.open[0]
    found, outcome = drafted(tmp_path / "asked", files, lambda question: question.choices[0])
    assert found["mapping"]["vanished"] == "closed" and outcome.open == []


def test_a_file_with_loans_is_never_set_aside_unasked(tmp_path):
    files = {
        "tape-2024-01.csv": "id,balance,dpd\n1,5,0\n2,5,0\n",
        "cards-2024-01.csv": "Card No,Owed,Cycle,Limit\n7,5,0,9\n",
        "phones [old].csv": "Office,Extension\nNorth,12\n",
    }
    found, outcome = drafted(tmp_path, files)
    assert found["tape"]["ignore"] == ["phones [[]old].csv"]
    assert "cards-2024-01.csv seems to hold loans" in outcome.open[0]


def test_headings_on_two_rows_blanks_for_current_and_minus_signs(tmp_path):
    rows = "".join(f"{n},-{100 * n},9,{45 if n == 1 else ''}\n" for n in range(1, 7))
    head = "Loan,Current,Escrow,Days\nNumber,Balance,Balance,Delinquent\n"
    assert drafted(tmp_path, {"2024-01.csv": head + rows})[1].open == []
    loans = book_in(tmp_path)["loans"]
    assert (loans["balance"].sum(), loans["state"].to_list()) == (2_100, ["dpd30", *["current"] * 5])


def test_a_list_of_losses_in_other_words_is_asked_about(tmp_path):
    files = {"2024-01.csv": "id,balance,dpd\n1,5,0\n2,7,95\n", "2024-02.csv": "id,balance,dpd\n1,4,0\n"}
    files["buchungen.csv"] = "id,Tag,Art,Betrag\n2,2024-02-20,Abschreibung,7\n"
    _, outcome = drafted(tmp_path, files, lambda question: question.choices[0])
    assert outcome.summary.endswith("1 were liquidated, at a net loss of 7.00.")


def test_codes_for_missing_values_and_a_second_key(tmp_path):
    rows = ["A,1,5,0,700,50000,1", "A,2,5,0,650,40000,0", "B,1,5,0,720,60000,2", "B,2,5,0,99999,-1,99"]
    found, _ = drafted(
        tmp_path, {"2024-01.csv": "\n".join(["lender,loan_no,balance,dpd,fico,income,inquiries", *rows])}
    )
    assert found["mapping"]["missing"] == {"score": [99999], "income": [-1], "inquiries": [99]}
    assert found["mapping"]["columns"]["loan_id"] == ["lender", "loan_no"]


def test_coded_products_take_their_class_from_their_description(tmp_path):
    lenders.credit_union(tmp_path)
    initialise(tmp_path)
    classes = dict(book_in(tmp_path)["products"]["product", "asset_class"].rows())
    assert classes == {"used_auto": "auto", "signature": "consumer", "home_equity": "home_equity"}


def test_a_home_equity_loan_is_told_from_a_line_by_its_name(tmp_path):
    names = ["Fixed Home Equity", "HELOC", "Home Equity Line (fixed rate)", "2nd Mortgage", "Home Equity"]
    rows = "".join(f"{n},5,0,{name}\n" for n, name in enumerate(names, 1))
    drafted(tmp_path, {"2024-01.csv": "id,balance,dpd,Product\n" + rows})
    assert book_in(tmp_path)["loans"]["revolving"].to_list() == [False, True, True, False, True]


def test_a_column_that_cuts_across_the_products_does_not_describe_them(tmp_path):
    rows = "1,5,0,10,Car\n2,5,0,10,Boat\n3,5,0,20,Car\n"
    found, _ = drafted(tmp_path, {"2024-01.csv": "id,balance,dpd,Loan Type,Security\n" + rows})
    assert found["mapping"]["columns"]["product"] == "Loan Type"


@pytest.mark.parametrize(
    "none", ["--/--/----", "/  /", "00/00/0000", "0", "12/31/9999", "01/01/1900", "1900-01-01 00:00:00"]
)
def test_a_placeholder_is_no_date(tmp_path, none):
    rows = f"1,9,5,0,03/15/2030\n2,9,5,0,{none}\n3,9,5,0,{none}\n"
    _, outcome = drafted(tmp_path, {"2024-01.csv": "id,Loan Amount,balance,dpd,Maturity Date\n" + rows})
    assert [note for note in outcome.notes if note.kind == "warning"] == []
    assert book_in(tmp_path)["panel"]["maturity_month"].to_list() == [date(2030, 3, 1), None, None]


def test_a_known_heading_with_strange_values_is_not_dropped_in_silence(tmp_path):
    _, outcome = drafted(
        tmp_path, {"2024-01.csv": "id,balance,dpd,Maturity Date\n1,5,0,1300315\n2,5,0,soon\n"}
    )
    assert outcome.notes[0].text.startswith("Maturity Date is not mapped, because its values cannot be read")


def test_an_open_class_of_lending_does_not_hold_up_the_trial(tmp_path):
    head = "id,balance,dpd,product,written off\n1,5,0,Car,0\n"
    found, outcome = drafted(tmp_path, {"a-2024-01.csv": head + "2,7,0,Flexi,0\n", "a-2024-02.csv": head})
    assert found["mapping"]["vanished"] == "closed" and "class" not in found["products"]["flexi"]
    assert "1 are live and owe 5.00" in outcome.summary
    assert len(outcome.open) == 1 and '"Flexi"' in outcome.open[0]


def test_a_warning_that_many_files_share_is_given_once(tmp_path):
    files = {f"2024-0{n}.csv": "id,balance (€),dpd\n1,5,0\n2,5,0\n".encode("cp1252") for n in (1, 2, 3)}
    (said,) = (note.text for note in drafted(tmp_path, files)[1].notes if "UTF-8" in note.text)
    assert said.startswith("2024-01.csv (and 2 more like it) is not")


def test_settings_that_exist_are_kept(tmp_path):
    with pytest.raises(InputError, match="exists already"):
        initialise(write(tmp_path, DOUBTFUL | {"book.toml": "seed = 1"}))
    assert (tmp_path / "book.toml").read_text() == "seed = 1"


def test_a_publishers_files_need_no_settings(tmp_path):
    outcome = initialise(write(tmp_path, {"ecb.csv": "AR1,AR3,AR67,AR166\n2024-01-31,A,5,1"}))
    assert outcome.text is None and "owe 5.00" in outcome.summary


@settings(derandomize=True, max_examples=100)
@given(st.text())
def test_text_from_a_tape_stays_text_in_the_settings(text):
    draft = Draft({})
    draft.set("mapping.columns", "loan_id", text, text)
    draft.ask("mapping", "question", text, ())
    draft.remarks.append(text)
    assert tomllib.loads(draft.text()) == {"mapping": {"columns": {"loan_id": text}}}


def test_inspect_prints_like_files_once(tmp_path):
    lenders.building_society(tmp_path)
    unmapped = list(inspect_path(tmp_path))
    assert len(unmapped) == 2 and "11 more" in unmapped[0].text
    write(tmp_path, {"book.toml": unmapped[1].text})
    assert sum("mapped tape" in finding.text for finding in inspect_path(tmp_path)) == 1
