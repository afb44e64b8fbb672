"""Lending Club's payment history, in both versions, and its LoanStats snapshot."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from rollrate.synthetic.months import CUTOFF, spell
from rollrate.synthetic.process import Chunk
from rollrate.synthetic.writers.text import (
    CLOSED,
    IS_LIQUIDATED,
    MONTH,
    Field,
    append_csv,
    choose,
    decimals,
    named,
    one_in,
    padded,
    whole,
)

LOAN_ID = (pl.col("number") * 7 + 100_000_003).cast(pl.String)

_STAMP = pl.select(spell(pl.lit(CUTOFF), "%Y%m")).item()
_ISSUED = pl.col("origination_month")
_RUNG = whole((pl.col("rate") - 0.05) / 0.006).clip(0, 34)
_GRADE = pl.lit(pl.Series(list("ABCDEFG"))).gather(_RUNG // 5)
_EMPLOYMENT = (
    pl.lit(pl.Series(["< 1 year", "1 year", *(f"{years} years" for years in range(2, 10)), "10+ years"]))
    .gather(pl.col("employment_years"))
    .fill_null("n/a")
)
_REVOLVING_BALANCE = whole(pl.col("utilisation") * pl.col("income") / 4)
_LATE_FEE = choose((pl.col("interest") > 0) & (pl.col("behind").shift() > 0), pl.lit(15.0), pl.lit(0.0))
_STATUS = (
    pl.when(CLOSED)
    .then(choose(IS_LIQUIDATED, "Charged Off", "Fully Paid"))
    .when(pl.col("behind") > 0)
    .then(choose(pl.col("behind") > 3, "Default", "Late (31-120 days)"))
    .when(pl.col("age") == 0)
    .then(pl.lit("Issued"))
    .otherwise(choose(one_in(97, rows=True), "In Grace Period", "Current"))
)

_AMOUNTS = (
    "PBAL_BEG_PERIOD", "PRNCP_PAID", "INT_PAID", "FEE_PAID", "DUE_AMT", "RECEIVED_AMT",
    "PBAL_END_PERIOD", "COAMT", "PCO_RECOVERY", "PCO_COLLECTION_FEE",
)  # fmt: skip
_INVESTOR_NAMES = {name: f"{name}_INVESTORS" for name in _AMOUNTS} | {
    "MONTHLYCONTRACTAMT": "MONTHLYPAYMENT_INVESTORS",
    "MONTH": "Month",
}
_INVESTOR_LEADS = ("LOAN_ID", "RECEIVED_D", "PERIOD_END_LSTAT", "MONTH", "MOB", "CO")


def write_history(folder: Path, chunks: Iterable[Chunk], *, investor: bool = False) -> None:
    path = folder / f"PMTHIST_{'INVESTOR' if investor else 'ALL'}_{_STAMP}.csv"
    columns = named(_history())
    for chunk in chunks:
        table = _payments(chunk).select(columns).collect()
        if investor:
            table = table.select(*_INVESTOR_LEADS, pl.exclude(_INVESTOR_LEADS)).rename(_INVESTOR_NAMES)
        append_csv(path, table)


def write_snapshot(folder: Path, chunks: Iterable[Chunk]) -> None:
    """The loans as they stand at the cut-off, with the publisher's title, divider and footer lines."""
    path = folder / f"LoanStats_{_STAMP[:4]}Q{CUTOFF % 12 // 3 + 1}.csv"
    off_policy, funded = [], 0
    with path.open("wb") as file:
        file.write(b"Notes offered by Prospectus (synthetic loans)\n")
        for part, chunk in enumerate(chunks):
            table = _latest(chunk).select(*named(_snapshot()), off_policy=CLOSED & one_in(25)).collect()
            within = table.filter(~pl.col("off_policy")).drop("off_policy")
            within.write_csv(file, include_header=part == 0, float_precision=2, quote_style="always")
            off_policy.append(table.filter("off_policy").drop("off_policy"))
            funded += int(table["funded_amnt"].sum())

        file.write(b"\n\nLoans that do not meet the credit policy\n")
        pl.concat(off_policy).with_columns(
            loan_status="Does not meet the credit policy. Status:" + pl.col("loan_status")
        ).write_csv(file, include_header=False, float_precision=2, quote_style="always")
        file.write(f"\n\nTotal amount funded in policy code 1: {funded}\n".encode())
        file.write(b"Total amount funded in policy code 2: 0\n")


def _payments(chunk: Chunk) -> pl.LazyFrame:
    """A row for each payment: a partial prepayment follows the month's instalment on a row of its own."""
    extra = pl.col("partial_prepayment")
    rows = chunk.joined().with_columns(fee=_LATE_FEE)
    instalments = rows.with_columns(principal=pl.col("principal") - extra, balance=pl.col("balance") + extra)
    extras = rows.filter(extra > 0).with_columns(
        opening=pl.col("balance") + extra, principal=extra, interest=0.0, due=0.0, fee=0.0
    )
    return pl.concat([instalments, extras]).sort("number", "month", maintain_order=True)


def _history() -> dict[str, Field]:
    def date(month: pl.Expr) -> pl.Expr:
        return spell(month, "%b%Y").str.to_uppercase()

    received = pl.col("principal") + pl.col("interest") + pl.col("fee")
    score = pl.col("score")
    band = choose(score >= 845, "845-HIGH", pl.format("{}-{}", score, score + 4)).fill_null("MISSING")
    return {
        "LOAN_ID": pl.col("loan_id"),
        "PBAL_BEG_PERIOD": pl.col("opening"),
        "PRNCP_PAID": pl.col("principal"),
        "INT_PAID": pl.col("interest"),
        "FEE_PAID": pl.col("fee"),
        "DUE_AMT": pl.col("due"),
        "RECEIVED_AMT": received,
        "RECEIVED_D": choose(received > 0, date(MONTH)),
        "PERIOD_END_LSTAT": _STATUS,
        "MONTH": date(MONTH),
        "PBAL_END_PERIOD": pl.col("balance"),
        "MOB": pl.col("age"),
        "CO": IS_LIQUIDATED.cast(pl.Int8),
        "COAMT": pl.col("opening") * IS_LIQUIDATED,
        "InterestRate": decimals(pl.col("rate"), 4),
        "IssuedDate": date(_ISSUED),
        "MONTHLYCONTRACTAMT": pl.col("instalment"),
        "dti": pl.col("dti") * 100,
        "State": pl.col("region"),
        "HomeOwnership": pl.col("home_ownership"),
        "MonthlyIncome": pl.col("income") / 12,
        "EarliestCREDITLine": date(pl.col("first_credit_month")),
        "OpenCREDITLines": pl.col("open_accounts"),
        "TotalCREDITLines": pl.col("total_accounts"),
        "RevolvingCREDITBalance": choose(one_in(211), "*", _REVOLVING_BALANCE.cast(pl.String)),
        "RevolvingLineUtilization": decimals(pl.col("utilisation"), 3),
        "Inquiries6M": pl.col("inquiries"),
        "DQ2yrs": one_in(9).cast(pl.Int8),
        "MonthsSinceDQ": choose(one_in(9), pl.col("number") % 23 + 1),
        "PublicRec": one_in(19).cast(pl.Int8),
        "MonthsSinceLastRec": choose(one_in(19), pl.col("number") % 83 + 24),
        "EmploymentLength": _EMPLOYMENT,
        "currentpolicy": "1",
        "grade": _GRADE,
        "term": pl.col("term"),
        "APPL_FICO_BAND": band,
        "Last_FICO_BAND": band,
        "VINTAGE": pl.format("{}Q{}", spell(_ISSUED, "%y"), _ISSUED % 12 // 3 + 1),
        "PCO_RECOVERY": choose(IS_LIQUIDATED, pl.col("recoveries")),
        "PCO_COLLECTION_FEE": choose(IS_LIQUIDATED, pl.col("collection_fee")),
    }


def _latest(chunk: Chunk) -> pl.LazyFrame:
    """Each loan's last row, with totals over its life."""
    received = pl.col("principal") + pl.col("interest") + pl.col("fee")
    latest = (
        chunk.months.with_columns(fee=_LATE_FEE)
        .group_by("number", maintain_order=True)
        .agg(
            pl.col("month", "state", "behind", "age", "balance", "last_paid").last(),
            pl.col("instalment").first(),
            pl.col("principal", "interest", "fee").sum().round(2),
            last_payment=received.filter(received > 0).last(),
        )
    )
    return Chunk(chunk.loans, latest).joined()


def _snapshot() -> dict[str, Field]:
    def date(month: pl.Expr) -> pl.Expr:
        return spell(month, "%b-%Y")

    amount, recoveries = whole(pl.col("original_balance")), pl.col("recoveries").fill_null(0)
    return {
        "id": pl.col("loan_id"),
        "member_id": None,
        "loan_amnt": amount,
        "funded_amnt": amount,
        "funded_amnt_inv": amount,
        "term": pl.format(" {} months", "term"),
        "int_rate": decimals(pl.col("rate") * 100).str.pad_start(6) + "%",
        "installment": pl.col("instalment"),
        "grade": _GRADE,
        "sub_grade": pl.format("{}{}", _GRADE, _RUNG % 5 + 1),
        "emp_title": choose(one_in(5), "Clerk, night shift", "Technician"),
        "emp_length": _EMPLOYMENT,
        "home_ownership": pl.col("home_ownership"),
        "annual_inc": whole(pl.col("income")),
        "verification_status": choose(one_in(3), "Not Verified", "Verified"),
        "issue_d": date(_ISSUED),
        "loan_status": _STATUS,
        "desc": choose(one_in(13), 'To clear two cards, and a "small" overdraft.<br>'),
        "purpose": pl.col("purpose"),
        "zip_code": padded(pl.col("region_row") * 110 + 21, 3) + "xx",
        "addr_state": pl.col("region"),
        "dti": pl.col("dti") * 100,
        "delinq_2yrs": one_in(9).cast(pl.Int8),
        "earliest_cr_line": date(pl.col("first_credit_month")),
        "fico_range_low": pl.col("score"),
        "fico_range_high": pl.col("score") + 4,
        "inq_last_6mths": pl.col("inquiries"),
        "open_acc": pl.col("open_accounts"),
        "pub_rec": one_in(19).cast(pl.Int8),
        "revol_bal": _REVOLVING_BALANCE,
        "revol_util": decimals(pl.col("utilisation") * 100, 1) + "%",
        "total_acc": pl.col("total_accounts"),
        "initial_list_status": "f",
        "out_prncp": pl.col("balance"),
        "total_pymnt": pl.col("principal") + pl.col("interest") + pl.col("fee") + recoveries,
        "total_rec_prncp": pl.col("principal"),
        "total_rec_int": pl.col("interest"),
        "total_rec_late_fee": pl.col("fee"),
        "recoveries": recoveries,
        "collection_recovery_fee": pl.col("collection_fee").fill_null(0),
        "last_pymnt_d": choose(pl.col("last_paid") > _ISSUED, date(pl.col("last_paid"))),
        "last_pymnt_amnt": pl.col("last_payment").fill_null(0),
        "next_pymnt_d": choose(~CLOSED, date(MONTH + 1)),
        "last_credit_pull_d": date(MONTH),
        "policy_code": "1",
        "application_type": "Individual",
    }
