"""Lending Club's payment history, and its LoanStats snapshots."""

import re
from dataclasses import replace
from functools import partial

import polars as pl

from rollrate.tapes.formats.grids import Grid, Header
from rollrate.tapes.formats.layout import Cell, Kind, Layout, code_form, yes_no
from rollrate.tapes.formats.values import is_blank

_NOT_DATA = "notes offered by prospectus|loans that do not meet the credit policy"
_POLICY = "Does not meet the credit policy. Status:"
# Months behind.
_LATENESS = {"Issued": 0, "Current": 0, "In Grace Period": 0, "Late (16-30 days)": 0, "Default": 4}
_UNSIZED = "Late (31-120 days)"
_CLOSED = {"Fully Paid": "paid", "Charged Off": "liquidated"}
_KNOWN_LATER = (
    *("loanstatus", "outprncp", "totalpymnt", "totalrec", "recoveries", "collectionrecovery", "last", "next"),
    *("hardship", "debtsettlement", "settlement", "pymntplan", "paymentplan", "deferralterm"),
)

_layout = partial(Layout, asset_class="consumer", currency="USD", lowest_rate=0.02, not_data=_NOT_DATA)


def recognise(grid: Grid) -> Layout | None:
    history = (
        "LOAN_ID",
        "PERIOD_END_LSTAT",
        "PBAL_END_PERIOD",
        "PBAL_END_PERIOD_INVESTORS",
        "MOB",
        "IssuedDate",
    )
    if header := grid.header(history, 3):
        return _history(header)
    if header := grid.header(
        ("funded_amnt", "int_rate", "issue_d", "loan_status", "last_pymnt_d", "emp_length"), 4
    ):
        return _snapshot(header)
    return None


def _status(at: str) -> Cell:
    statuses = [*_LATENESS, _UNSIZED, *_CLOSED]
    known = {
        code_form(prefix + status).replace(" ", ""): status for status in statuses for prefix in ("", _POLICY)
    }
    return Cell(at, "code", read=lambda code: known[code.replace(" ", "")], essential=True, required=True)


def _leading_number(code: str) -> int:
    """The number in "36 MONTHS", "10+ YEARS" or "675-679"."""
    found = re.fullmatch(r"(\d{1,3})(\+? ?(MONTHS|YEARS?)?|-\w+)", code)
    if not found:
        raise ValueError(code)
    return int(found[1])


def _employment_years(code: str) -> float:
    return 0.0 if re.match(r"< ?1", code) else float(_leading_number(code))


def _band_floor(code: str) -> float | None:
    return None if code == "MISSING" else 495.0 if code.startswith("LOW") else float(_leading_number(code))


def _purpose(code: str) -> str | None:
    return None if is_blank(code) else code.lower().replace("_", " ")


def _borrower(**headings: str | tuple[str, ...]) -> dict[str, Cell]:
    """The fields that both kinds of file have, under each one's own headings."""
    kinds: dict[str, Kind] = {
        "origination_month": "month",
        "credit_start_month": "month",
        "original_rate": "rate",
    }
    kinds |= {"region": "label", "home_ownership": "label", "revolving_balance": "money"}
    kinds |= {"revolving_utilisation": "ratio"}
    cells = {name: Cell(at, kinds.get(name, "number")) for name, at in headings.items()}
    return cells | {
        "term": Cell("term", "code", read=_leading_number, dtype=pl.Int64(), required=True),
        "grade": Cell(("sub_grade", "grade"), "label"),
        "dti": Cell("dti", "percent", missing=(-1, 999, 9999)),
        "employment_years": Cell(
            ("emp_length", "EmploymentLength"), "code", read=_employment_years, dtype=pl.Float64()
        ),
    }


def _shape_terms(frame: pl.DataFrame) -> pl.DataFrame:
    start = pl.col("credit_start_month")
    # A two-digit year can land in the wrong century.
    return frame.with_columns(
        credit_start_month=pl.when(start > pl.col("origination_month"))
        .then(start.dt.offset_by("-100y"))
        .otherwise(start)
    )


def _history(header: Header) -> Layout:
    def amount(name: str, required: bool = False) -> Cell:
        return Cell((name, f"{name}_INVESTORS"), "money", essential=True, required=required)

    terms = _borrower(
        origination_month="IssuedDate",
        original_rate="InterestRate",
        region="State",
        home_ownership="HomeOwnership",
        credit_start_month="EarliestCREDITLine",
        open_accounts="OpenCREDITLines",
        total_accounts="TotalCREDITLines",
        revolving_balance="RevolvingCREDITBalance",
        revolving_utilisation="RevolvingLineUtilization",
        inquiries="Inquiries6M",
        past_delinquencies="DQ2yrs",
        months_since_delinquency="MonthsSinceDQ",
        public_records="PublicRec",
        months_since_record="MonthsSinceLastRec",
    )
    terms |= {
        "monthly_income": Cell("MonthlyIncome", "money"),
        "score": Cell("APPL_FICO_BAND", "code", read=_band_floor, dtype=pl.Float64()),
    }
    monthly = {
        "status": _status("PERIOD_END_LSTAT"),
        "reported_age": Cell("MOB", "count"),
        "rate": Cell("InterestRate", "rate"),
        "instalment": Cell(
            ("MONTHLYCONTRACTAMT", "MONTHLYPAYMENT_INVESTORS", "MONTHLYCONTRACTAMT_INVESTORS"), "money"
        ),
        "opening_balance": amount("PBAL_BEG_PERIOD"),
        "balance": amount("PBAL_END_PERIOD", required=True),
        "paid": amount("RECEIVED_AMT"),
        "principal_paid": amount("PRNCP_PAID"),
        "interest_paid": amount("INT_PAID"),
        "fees_paid": amount("FEE_PAID"),
        "charged_off": amount("COAMT"),
        "charge_off_marked": yes_no("CO"),
        "recoveries": amount("PCO_RECOVERY"),
        "collection_fee": amount("PCO_COLLECTION_FEE"),
    }
    investor = header.position("PBAL_END_PERIOD_INVESTORS")
    return _layout(
        f"Lending Club payment history{', investor amounts' if investor else ''}",
        loan_id=Cell("LOAN_ID", "id", required=True),
        month=Cell("MONTH", "month", required=True),
        width=len(header.names),
        header=header,
        monthly=monthly,
        terms=terms,
        shape_monthly=_shape_history,
        shape_terms=lambda frame: _shape_terms(frame).with_columns(income=pl.col("monthly_income") * 12),
        known_later=("pco",),
    )


def _shape_history(frame: pl.DataFrame) -> pl.DataFrame:
    c = pl.col
    by_status = c("status").replace_strict(_CLOSED, default=None)
    exit_ = pl.when(c("charge_off_marked")).then(pl.lit("liquidated")).otherwise(by_status)
    lost = exit_ == "liquidated"
    owed = pl.coalesce(
        pl.when(c("charged_off") > 0).then("charged_off"),
        c("opening_balance") - c("principal_paid").fill_null(0),
    )
    return frame.with_columns(
        exit=exit_,
        months_late=c("status").replace_strict(_LATENESS, default=None),
        late_unsized=c("status") == _UNSIZED,
        # The charge-off row may still show the balance that it writes off.
        balance=pl.when(lost & ((c("balance") - c("charged_off")).abs() < 0.02))
        .then(0.0)
        .otherwise("balance"),
        exit_balance=pl.when(lost).then(owed),
        net_costs=pl.when(lost).then(c("collection_fee").fill_null(0) - c("recoveries").fill_null(0)),
    )


def _snapshot(header: Header) -> Layout:
    terms = _borrower(
        original_rate="int_rate",
        region="addr_state",
        home_ownership="home_ownership",
        credit_start_month="earliest_cr_line",
        open_accounts="open_acc",
        total_accounts="total_acc",
        revolving_balance="revol_bal",
        revolving_utilisation="revol_util",
        inquiries="inq_last_6mths",
        past_delinquencies="delinq_2yrs",
        months_since_delinquency="mths_since_last_delinq",
        public_records="pub_rec",
        months_since_record="mths_since_last_record",
    )
    issued = Cell("issue_d", "month", essential=True, filled=True, required=True)
    funded = Cell("funded_amnt", "money", essential=True, required=True)
    terms |= {
        "origination_month": issued,
        "original_rate": Cell("int_rate", "rate", required=True),
        "original_balance": funded,
        "income": Cell("annual_inc", "money"),
        "income_verification": Cell(("verification_status", "is_inc_v"), "label"),
        "purpose": Cell("purpose", "code", read=_purpose),
        "score": Cell("fico_range_low", "number"),
    }
    outcome = {
        "status": replace(_status("loan_status"), filled=True),
        "origination_month": issued,
        "funded": funded,
        "instalment": Cell("installment", "money"),
        "last_payment_month": Cell("last_pymnt_d", "month", essential=True, required=True),
        "repaid": Cell("total_rec_prncp", "money", essential=True, required=True),
        "recoveries": Cell("recoveries", "money", essential=True, required=True),
        "outstanding": Cell("out_prncp", "money"),
        "collection_fee": Cell("collection_recovery_fee", "money", essential=True),
    }
    return _layout(
        "Lending Club LoanStats snapshot",
        loan_id=Cell("id", "id"),
        width=len(header.names),
        header=header,
        role="snapshot",
        monthly=outcome,
        terms=terms,
        shape_monthly=_shape_snapshot,
        shape_terms=_shape_terms,
        known_later=_KNOWN_LATER,
    )


def _shape_snapshot(frame: pl.DataFrame) -> pl.DataFrame:
    c = pl.col
    outcomes = dict.fromkeys(_LATENESS, "current") | {_UNSIZED: "late", "Default": "late"} | _CLOSED
    owed = pl.when(c("status") == "Charged Off").then(c("funded") - c("repaid").fill_null(0))
    return frame.with_columns(
        outcome=c("status").replace_strict(outcomes, default=None),
        last_payment_month=pl.coalesce("last_payment_month", "origination_month"),
        owed=pl.when(~c("status").is_in(list(_CLOSED))).then(
            pl.coalesce("outstanding", c("funded") - c("repaid"))
        ),
        least_late=c("status").replace_strict({_UNSIZED: 1, "Default": _LATENESS["Default"]}, default=None),
        exit_balance=owed,
        net_loss=owed - c("recoveries").fill_null(0) + c("collection_fee").fill_null(0),
    ).drop("origination_month")
