"""Figures from real tapes, worked out independently of these readers."""

import polars as pl
import pytest
from python_calamine import CalamineWorkbook

from rollrate.inspection import inspect_path
from rollrate.panel.states import CHAIN, LIVE
from tests.support import book_in, sample
from tests.tapes.books import counts, month

c = pl.col


def states(book):
    return dict(book["loans"]["state"].value_counts().rows())


def test_fannie_legacy_pair():
    book = book_in(sample("fannie-2007q3"))
    assert (len(book["loans"]), len(book["panel"])) == (177, 10_000)
    assert counts(book)["no_history"] == 10_000 - 177
    outcomes = dict(book["labels"]["outcome"].value_counts().rows())
    assert outcomes == {"performing": 6_742, "arrears": 313, "default": 462, "prepaid": 1_517}
    assert book["loans"]["net_loss"].count() == 12
    assert book["loans"]["net_loss"].sum() == pytest.approx(1_344_061.48, abs=0.005)
    after = book["panel"].select("loan_id", c("month").dt.offset_by("-1mo"), to="state")
    moves = book["panel"].join(after, on=["loan_id", "month"])
    assert [[len(moves.filter(state=start, to=end)) for end in CHAIN] for start in LIVE] == [
        [8702, 118, 0, 0, 133, 0],
        [73, 134, 58, 1, 2, 0],
        [6, 16, 48, 43, 0, 0],
        [19, 2, 7, 443, 1, 12],
    ]


def test_fannie_single_files():
    book = book_in(sample("fannie-2017q1"))
    assert (len(book["loans"]), states(book)["prepaid"]) == (438, 282)
    losses = book_in(sample("fannie-sample"))["loans"]["net_loss"]
    assert losses.sum() == pytest.approx(84_545.83, abs=0.005)


def test_freddie_saved_from_a_spreadsheet():
    book = book_in(sample("freddie-2016"))
    assert (len(book["loans"]), len(book["panel"]), states(book)["prepaid"]) == (12_474, 83_491, 424)
    assert book["rejects"].is_empty()


def test_lending_club_snapshot(lending_club):
    loans = lending_club["loans"]
    assert (len(loans), states(lending_club)["liquidated"]) == (42_535, 6_431)
    lost = loans.filter(c("state") == "liquidated", c("exit_month") <= month("2015-07"))
    millions = dict(lost.group_by(c("origination_month").dt.year()).agg(c("exit_balance").sum() / 1e6).rows())
    assert (round(millions[2010], 2), round(millions[2011], 2)) == (11.45, 27.28)
    assert lending_club.facts.reconstructed


def test_esma_with_swapped_file_names():
    book = book_in(sample("esma-2025-09"))
    loans = book["loans"]
    assert (len(loans), loans["state"].is_in(LIVE[1:]).sum()) == (1_295, 12)
    assert loans["balance"].sum() == pytest.approx(279_018_846.10, abs=0.005)
    assert loans["ltv"].null_count() == 0
    assert book.facts.currency == "EUR"


def test_a_servicers_tape_needs_only_its_codes_added_to_the_draft(tmp_path):
    folder = sample("cmbs-servicer")
    draft = list(inspect_path(folder))[-1].text
    statuses, exits = draft.split("[mapping.exit]")
    statuses = statuses.replace('current = ["0"]', 'current = ["0", "B"]')
    exits = exits.replace("prepaid = []", "prepaid = [2, 9]").replace("liquidated = []", "liquidated = [3]")
    (tmp_path / "book.toml").write_text(f"{statuses}[mapping.exit]{exits}")
    (tmp_path / "tape.csv").symlink_to(folder / "loan_sample.csv")
    book = book_in(tmp_path)

    raw = pl.read_csv(folder / "loan_sample.csv", infer_schema=False)
    disposals = raw.filter(liquidationPrepaymentCode="3").unique("loanID", keep="last")
    assert len(book["loans"]) == 58
    assert len(book["panel"]) + len(book["rejects"]) == 6_090
    assert states(book)["liquidated"] == len(disposals)
    lost = disposals["realizedLossToTrustAmount"].cast(pl.Float64).sum()
    assert book["loans"]["net_loss"].sum() == pytest.approx(lost)


def test_a_deferral_bears_no_interest_and_is_no_prepayment():
    rows = book_in(sample("fannie-2017q1"))["panel"].filter(loan_id="100190062229")
    deferred = rows.filter(c("deferred_balance") > 0)
    assert deferred["deferred_balance"].unique().to_list() == [55_961.93]
    assert deferred["prepaid"].sum() == 0 and rows["forbearance"].any()


def test_cards_with_their_months_across_the_columns():
    statuses = ("PAY_0", "PAY_2", "PAY_3", "PAY_4", "PAY_5", "PAY_6")
    months = {
        f"2005-0{9 - n}": {"months_late": name, "balance": f"BILL_AMT{n + 1}"}
        for n, name in enumerate(statuses)
    }
    columns = {"loan_id": "ID", "max_balance": "LIMIT_BAL"}
    panel = book_in(sample("taiwan-cards"), mapping={"columns": columns, "months": months})["panel"]
    august = panel.filter(month=month("2005-08"), state="current")
    moved = panel.filter(month=month("2005-09")).join(august, on="loan_id", how="semi")
    assert dict(moved["state"].value_counts().rows()) == {"current": 22_735, "dpd30": 1_836, "dpd60": 991}


def test_abs_ee_rows_in_a_workbook():
    folder = sample("absee-auto")
    loans = book_in(folder, tape={"ignore": ["Clean*"]})["loans"]
    names, *rows = CalamineWorkbook.from_path(next(folder.glob("*.xlsx"))).get_sheet_by_index(0).to_python()
    lines = [dict(zip(names, row, strict=True)) for row in rows]
    assert len(loans) == len({line["assetNumber"] for line in lines})
    assert len(loans.filter(state="liquidated")) == len(
        {n["assetNumber"] for n in lines if n["zeroBalanceCode"] == 4}
    )
