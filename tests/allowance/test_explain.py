"""An explained loan's workbook, recalculated by LibreOffice."""

import io
import shutil
import subprocess

import openpyxl
import polars as pl
import pytest

from pipelines.explain import explained_loan
from rollrate.errors import InputError
from rollrate.report.loan_workbook import loan_workbook
from tests.allowance.books import SPEEDS, book_of, history
from tests.risk.books import variant

pytestmark = pytest.mark.xdist_group("risk")


def recalculated(folder, workbooks):
    """Each workbook's allowances. Saving with openpyxl drops the stored values, so every formula is worked afresh."""
    office = shutil.which("soffice") or pytest.skip("LibreOffice is not installed")
    files = [folder / f"{number}.xlsx" for number in range(len(workbooks))]
    for workbook, file in zip(workbooks, files, strict=True):
        workbook.save(file)
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "out", *files]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    sheets = (
        openpyxl.load_workbook(folder / "out" / file.name, True, data_only=True).active for file in files
    )
    cells = ({row[0]: row[1] for row in sheet.values if len(row) > 1} for sheet in sheets)
    return [(each["Allowance, CECL"], each["Allowance, IFRS 9"]) for each in cells]


def sheet_of(book, loan_id):
    stored = book["allowance"].filter(loan_id=loan_id)["allowance_cecl", "allowance"].row(0)
    data = loan_workbook("book", explained_loan(book, loan_id))
    return openpyxl.load_workbook(io.BytesIO(data)), pytest.approx(stored, abs=0.005)


@pytest.mark.slow
def test_the_formulas_give_the_allowance_to_the_cent(mortgages, tmp_path):
    mortgages["monthly_model"]
    modelled = variant(mortgages, projection={"paths": 0})
    loans = modelled["allowance"].sort("allowance")
    cases = [sheet_of(modelled, loans.filter(stage=stage)["loan_id"][-1]) for stage in (1, 3)]

    past = [
        history(str(n), [0, 0, 0, 1, 0] * 3 + [1, 2, 3, 4], end=-1, loss=4000.0, left=20) for n in range(10)
    ]
    live = [
        history("=1+1", [0], left=18, kind="annuity"),
        history("late", [1, 2], left=6, deferred_balance=900.0),
    ]
    alone = [{"loan_id": "late", "collateral": 9000, "costs": 250, "reason": "Appraised"}]
    for number, (ecl, loan_id) in enumerate(
        [
            ({}, "=1+1"),
            ({"discounted": False}, "late"),
            ({"methods": {"mortgage": "warm"}}, "=1+1"),
            ({"individual": alone}, "late"),
        ]
    ):
        book = book_of(tmp_path / f"book {number}", *past, *live, ecl=ecl, assumptions={"recovery_lag": 4})
        cases.append(sheet_of(book, loan_id))
    assert cases[2][0].active["B3"].data_type == "s"

    # The formulas are live: with twice the severity, the undiscounted loss doubles.
    book = book_of(tmp_path / "plain", *past, *live, ecl={"discounted": False})
    doubled, stored = sheet_of(book, "late")
    for sheet in doubled.worksheets[1:3]:
        [column] = (column for column in sheet.iter_cols(min_row=7) if column[0].value == "Severity")
        for cell in column[2:]:
            cell.value *= 2
    *found, changed = recalculated(tmp_path, [*(workbook for workbook, _ in cases), doubled])
    assert found == [expected for _, expected in cases]
    assert changed[0] == pytest.approx(2 * stored.expected[0])


def test_the_months_add_up_to_the_projection(tmp_path):
    book = book_of(tmp_path, history("a", [0, 1, 2, 3, 0, 0, 1, 0], kind="annuity", left=30))
    sheet, flows = (
        explained_loan(book, "a").sheets["baseline"],
        book["projection"].filter(scenario="baseline"),
    )
    flows = flows.with_columns(principal=pl.col("scheduled_principal") + pl.col("prepaid"))[:40]
    assert len(flows) > 30
    for heading, column in (
        ("Principal paid", "principal"),
        ("Interest paid", "interest"),
        ("Net loss", "loss"),
    ):
        assert [sheet.value(month, heading) for month in range(1, len(flows) + 1)] == pytest.approx(
            flows[column].to_list()
        )
    chances = [name for name in sheet.columns if name.startswith("Chance of")]
    assert [sum(sheet.value(month, name) for name in chances) for month in (0, 9, 50)] == pytest.approx(
        [1] * 3
    )


def test_a_loan_with_no_allowance_is_told_why(tmp_path):
    book = book_of(
        tmp_path, history("A-17", [0] * 3), history("gone", [3], end=-2, loss=1.0), assumptions=SPEEDS
    )
    for loan_id, message in (("gone", "closed as liquidated in 2024-05"), ("a-1", "such as A-17")):
        with pytest.raises(InputError, match=message):
            explained_loan(book, loan_id)
