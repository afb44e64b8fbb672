"""Each tape, read by its publisher's rules, gives the truth."""

import numpy as np
import polars as pl
import pytest
from polars import col

LOANS = 300
LIVE = pl.lit(pl.Series(["current", "dpd30", "dpd60", "dpd90"]))


def amount(*names):
    return pl.sum_horizontal(col(name).cast(pl.Float64, strict=False) for name in names)


def live_state(behind):
    return LIVE.gather(behind.cast(pl.Int64, strict=False).fill_null(3).clip(0, 3))


def agency_state(status, code):
    exits = {"01": "paid"} | dict.fromkeys(["02", "03", "09", "15"], "liquidated")
    exits |= dict.fromkeys(["06", "16", "96"], "removed")
    return col(code).replace_strict(exits).fill_null(live_state(col(status)))


def assert_states(book, tape, state):
    truth = book.months["state"].replace({"prepaid": "paid", "matured": "paid"})
    assert tape.select(state).to_series().to_list() == truth.to_list()


def assert_losses(book, closing_rows, loss):
    truth = book.loans["net_loss"].drop_nulls()
    assert len(truth) >= 5
    assert np.allclose(closing_rows.select(loss).to_series(), truth, rtol=0, atol=0.0051)


def assert_same_book(book, other):
    assert book.loans["loan_id"].is_sorted()
    assert book.loans["loan_id"].is_unique().all()
    assert book.loans.drop("loan_id").equals(other.loans.drop("loan_id"))
    assert book.months.drop("loan_id").equals(other.months.drop("loan_id"))


@pytest.mark.parametrize(
    ("layout", "origination", "performance"),
    [
        ("freddie", 31, 35),
        ("freddie-32", 32, 32),
        ("freddie-30", 31, 30),
        ("freddie-28", 27, 28),
        ("freddie-26", 27, 26),
        ("freddie-25", 27, 25),
        ("freddie-24", 27, 24),
        ("freddie-23", 26, 23),
        ("freddie-22", 26, 22),
        ("freddie-17", 25, 17),
    ],
)
def test_freddie(synthetic_book, layout, origination, performance):
    book = synthetic_book(layout, LOANS)
    loans, rows = book.pipes("sample_orig_*"), book.pipes("sample_[ps]*")
    assert (loans.width, rows.width) == (origination, performance)
    assert loans["c20"].equals(book.loans["loan_id"])
    assert set(loans["c20"].str.len_chars()) == {12}
    assert_same_book(book, synthetic_book("freddie", LOANS))
    assert_states(book, rows, agency_state("c4", "c9"))

    rows = rows.with_columns(owed=amount("c27") if performance >= 27 else amount("c3").shift())
    assert rows.drop_nulls("c9")["owed"].equals(book.loans["exit_balance"].drop_nulls())
    sign = 1 if layout == "freddie" else -1
    lost = rows.drop_nulls("c15")
    if performance >= 22:
        assert_losses(book, lost, sign * amount("c22"))
    if performance >= 28:
        assert_losses(book, lost, amount("c27", "c28") + sign * amount("c14", "c15", "c16", "c17"))


@pytest.mark.parametrize("width", [113, 108, 110, 112, 114])
def test_fannie(synthetic_book, width):
    book = synthetic_book("fannie" if width == 113 else f"fannie-{width}", LOANS)
    rows = book.pipes("*.csv").with_columns(rate=col("c9").cast(pl.Float64).forward_fill())
    assert rows.width - 1 == width
    assert_same_book(book, synthetic_book("freddie", LOANS))
    assert_states(book, rows, agency_state("c40", "c44"))
    assert set(rows.group_by("c2").head(6)["c12"]) == {"0.00"}
    assert set(rows.drop_nulls("c44")["c40"]) == {"XX"}

    def month(name):
        return col(name).cast(pl.Int64) % 10_000 * 12 + col(name).cast(pl.Int64) // 10_000

    interest = (month("c53") - month("c51")) * (col("rate") - 0.35) / 1200 * (amount("c46") - amount("c63"))
    owed = amount("c46", "c54", "c55", "c56", "c57", "c58", "c64")
    assert_losses(book, rows.drop_nulls("c53"), owed + interest - amount("c59", "c60", "c61", "c62"))


def test_fannie_scores_move_to_column_111(synthetic_book):
    book = synthetic_book("fannie", LOANS)
    rows = book.pipes("*.csv")
    assert rows.filter(c3="032026")["c24"].is_null().all()
    assert rows.filter(c3="112025")["c111"].is_null().all()
    score = pl.min_horizontal("c24", "c25").fill_null(col("c111")).cast(pl.Int64)
    assert (
        rows.select("c2", score).unique(maintain_order=True).rows() == book.loans["loan_id", "score"].rows()
    )


@pytest.mark.parametrize(("acquisition", "performance"), [(25, 31), (24, 29), (24, 28), (23, 15)])
def test_fannie_legacy(synthetic_book, acquisition, performance):
    book = synthetic_book("fannie-legacy" if performance == 31 else f"fannie-legacy-{performance}", LOANS)
    loans, rows = book.pipes("Acquisition_*"), book.pipes("Performance_*")
    assert (loans.width, rows.width) == (acquisition, performance)
    assert_same_book(book, synthetic_book("freddie", LOANS))
    assert_states(book, rows, agency_state("c11", "c13"))
    assert rows.drop_nulls("c13")["c5"].cast(pl.Float64).equals(book.loans["exit_balance"].drop_nulls())


@pytest.mark.parametrize(("layout", "suffix"), [("lendingclub", ""), ("lendingclub-investor", "_INVESTORS")])
def test_lending_club_cash_adds_up(synthetic_book, layout, suffix):
    book = synthetic_book(layout, LOANS)
    rows = book.csvs("PMTHIST_*").rename(lambda name: name.removesuffix(suffix).upper())
    assert rows.width == 40
    for total, parts in [
        ("PBAL_BEG_PERIOD", ["PRNCP_PAID", "COAMT", "PBAL_END_PERIOD"]),
        ("RECEIVED_AMT", ["PRNCP_PAID", "INT_PAID", "FEE_PAID"]),
    ]:
        assert rows.select((amount(total) - amount(*parts)).abs().max()).item() < 0.001
    assert rows.select(
        (col("PBAL_BEG_PERIOD") == col("PBAL_END_PERIOD").shift().over("LOAN_ID")).all()
    ).item()

    months = rows.unique(["LOAN_ID", "MONTH"], keep="last", maintain_order=True)
    assert months.height < rows.height
    assert months["PBAL_END_PERIOD"].cast(pl.Float64).equals(book.months["balance"])
    assert_losses(book, rows.filter(CO="1"), amount("COAMT", "PCO_COLLECTION_FEE") - amount("PCO_RECOVERY"))


def test_loanstats(synthetic_book):
    book = synthetic_book("loanstats", LOANS)
    assert_same_book(book, synthetic_book("lendingclub", LOANS))
    lines = next(book.tapes.glob("LoanStats*")).read_text().splitlines()
    assert lines[0].startswith("Notes offered by Prospectus")
    assert "Loans that do not meet the credit policy" in lines
    assert lines[-1].startswith("Total amount funded in policy code 2:")

    data = "\n".join(line for line in lines if line.startswith('"'))
    loans = pl.read_csv(data.encode(), infer_schema=False).sort("id")
    assert loans["id"].equals(book.loans["loan_id"])
    lost = loans.filter(col("loan_status").str.ends_with("Charged Off"))
    recovered = amount("total_rec_prncp", "recoveries") - amount("collection_recovery_fee")
    assert_losses(book, lost, amount("funded_amnt") - recovered)
    last_paid = col("last_pymnt_d").replace("", None).fill_null(col("issue_d")).str.to_date("%b-%Y")
    charged_off = book.loans.filter(exit_state="liquidated")["exit_month"]
    assert lost.select(last_paid.dt.offset_by("5mo")).to_series().equals(charged_off)


def until_exit(reports, loan, balance):
    """Each loan's rows, without the repeats of its closing one."""
    was_open = (amount(balance).shift().over(loan) > 0).fill_null(True)
    return reports.sort(loan, maintain_order=True).filter(was_open)


@pytest.mark.parametrize("layout", ["ecb", "boe"])
def test_ecb_template(synthetic_book, layout):
    book = synthetic_book(layout, 1500, months=72)
    reports = book.csvs("*.csv")
    rows = until_exit(reports, "AR3", "AR67")
    assert rows.height < reports.height
    lost = ~col("AR180").str.starts_with("ND")
    closing = (
        pl.when(lost)
        .then(pl.lit("liquidated"))
        .otherwise(col("AR166").replace({"4": "paid", "5": "removed"}))
    )
    assert_states(book, rows, pl.when(amount("AR67") > 0).then(live_state(col("AR170"))).otherwise(closing))
    assert_losses(book, rows.filter(lost), amount("AR180"))
    assert {region[:2] for region in rows["AR128"].unique()} == {"TL" if layout == "boe" else "UK"}


def test_quarterly_files_are_every_third_monthly_one(synthetic_book):
    monthly, quarterly = (synthetic_book(layout, 1500, months=72) for layout in ("ecb", "ecb-quarterly"))
    expected = sorted(monthly.tapes.glob("*.csv"))[2::3]
    assert [path.read_bytes() for path in sorted(quarterly.tapes.glob("*.csv"))] == [
        path.read_bytes() for path in expected
    ]


def test_esma(synthetic_book):
    book = synthetic_book("esma", 1500, months=72)
    assert_same_book(book, synthetic_book("ecb", 1500, months=72))
    rows = until_exit(book.csvs("loans_*"), "RREL3", "RREL30")
    exits = {"RDMD": "paid", "REBR": "removed", "RERE": "removed"}
    closing = (
        pl.when(col("RREL72") != "ND5").then(pl.lit("liquidated")).otherwise(col("RREL69").replace(exits))
    )
    assert_states(
        book, rows, pl.when(amount("RREL30") > 0).then(live_state(amount("RREL68") // 30)).otherwise(closing)
    )
    assert_losses(book, rows.filter(col("RREL72") != "ND5"), amount("RREL73"))

    collateral = book.csvs("collaterals_2026-06.csv")
    assert collateral.height > book.loans.height
    values = collateral.group_by("RREC2", maintain_order=True).agg(value=amount("RREC17").sum())["value"]
    assert np.allclose(values, book.loans["original_balance"] / book.loans["ltv"], rtol=0, atol=0.01)
