"""A servicer's own tape, and `rollrate inspect`."""

import re
import tomllib
from pathlib import Path

import pytest

from rollrate.inspection import inspect_path
from rollrate.panel.audit import RULES
from rollrate.tapes.mapping.mapped import MAPPABLE
from tests.support import book_in, remarks
from tests.tapes.books import HEAD, STATUSES, mapping, month, refusal, tape, write

DOCS = Path(__file__).parents[2] / "docs"


def example(language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / "exports.md").read_text(), re.DOTALL)[1]


def test_the_manuals_example(tmp_path):
    book = book_in(write(tmp_path, {"tape.csv": example("csv"), "book.toml": example("toml")}))
    assert book["panel"]["state"].to_list() == [
        "current",
        "current",
        "prepaid",
        "dpd60",
        "dpd90",
        "liquidated",
    ]
    assert book["loans"].select("original_rate", "net_loss").rows() == [(0.045, None), (0.0525, 21_500)]
    assert book["features"]["extra_branch"].to_list() == ["LEEDS", "LEEDS", "YORK", "YORK"]
    assert book.facts.currency == "GBP"
    assert not remarks(book, "warning")


@pytest.mark.parametrize(("page", "names"), [("exports.md", MAPPABLE), ("panel.md", RULES)])
def test_the_manual_lists_every_field_and_rule(page, names):
    text = (DOCS / page).read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"columns": mapping("ballance")["columns"]}, "Did you mean balance"),
        ({"columns": {"loan_id": "loan_id", "balance": "balance"}}, "holds status"),
        ({"columns": mapping()["columns"] | {"balance": "balances"}}, "no column balances"),
        ({"columns": mapping("score")["columns"]}, "mapping.columns.score"),
        ({"status": {}}, "[mapping.status]"),
        ({"status": {"current": "C", "dpd30": "c"}}, "two meanings"),
    ],
)
def test_a_faulty_mapping(tmp_path, change, cause):
    assert cause in refusal(tape(tmp_path, ["A,2024-01,5,C"], mapping=mapping() | change))


def test_a_blank_status_can_have_a_meaning(tmp_path):
    rows = ["A,2024-01,5,", "B,2024-01,5,NULL", "C,2024-01,5,30"]
    book = tape(tmp_path, rows, mapping=mapping(status=STATUSES | {"current": [""]}))
    assert book["panel"]["state"].to_list() == ["current", "current", "dpd30"]


MONTHLESS = {"columns": {"loan_id": "Loan No", "balance": "UPB", "days_late": "DPD", "score": "FICO"}}


@pytest.mark.parametrize("name", ["tape-2024-03.csv", "20240331.csv", "tapeMar2024.csv", "03-2024/tape.csv"])
def test_the_month_in_a_name_and_a_separate_list_of_loans(tmp_path, name):
    files = {name: "loan no,upb,dpd\nA,5,61", "loans.csv": "LOAN_NO,FICO\nA,710"}
    book = book_in(write(tmp_path, files), mapping=MONTHLESS)
    assert book["loans"].select("last_month", "state", "score").rows() == [(month("2024-03"), "dpd60", 710)]


@pytest.mark.parametrize("name", ["tape.csv", "trust 2017-01 at 2024-03.csv", "01-03-2024.csv"])
def test_a_name_that_settles_no_month(tmp_path, name):
    book = book_in(write(tmp_path, {name: "Loan No,UPB,DPD,FICO\nA,5,0,710"}), mapping=MONTHLESS)
    assert "mapping.columns.month" in refusal(book)


def test_inspect_drafts_a_mapping_that_runs(tmp_path):
    rows = "DATE,LOAN_ID,BALANCE,STATUS,RATE\n2024-01-31,A,5,Current,4.5\n2024-01-31,B,0,Paid off,4.5"
    findings = list(inspect_path(write(tmp_path, {"tape.csv": rows})))
    assert not any(finding.sound for finding in findings)
    book = book_in(tmp_path, **tomllib.loads(findings[-1].text))
    assert book["panel"].select("state", "rate").rows() == [("current", 0.045), ("prepaid", 0.045)]


def test_inspect_names_layouts_and_faults_and_writes_nothing(tmp_path):
    write(tmp_path, {"ecb.csv": "AR1,AR3,AR67,AR166\n2024-01-31,A,5,1\n2024-01-31,,5,1"})
    report = "\n".join(finding.text for finding in inspect_path(tmp_path))
    assert "ECB or Bank of England" in report and "ecb.csv, line 3: no loan id" in report
    assert [path.name for path in tmp_path.iterdir()] == ["ecb.csv"]


def test_inspect_knows_a_macro_file(tmp_path):
    (finding,) = inspect_path(write(tmp_path, {"u.csv": "DATE,UNRATE\n2024-01-01,4"}) / "u.csv")
    assert "FRED series; unemployment" in finding.text


def test_an_input_that_no_file_has(tmp_path):
    write(tmp_path, {"tape.csv": f"{HEAD},branch\nA,2024-01,5,C,x"})
    book = book_in(tmp_path, mapping=mapping(), inputs={"office": {"column": "brunch"}})
    assert "Did you mean branch" in refusal(book)
