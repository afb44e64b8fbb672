"""Freddie Mac's Single-Family Loan-Level Dataset: an origination file and a performance file."""

import re
from datetime import date
from functools import partial

import polars as pl

from rollrate.errors import InputError
from rollrate.months import add_months, from_number, month_number, months_between
from rollrate.shortcuts import by_runs, only_where
from rollrate.tapes.formats.grids import Grid, usual_width
from rollrate.tapes.formats.layout import Cell, Layout, code_form, codes
from rollrate.tapes.formats.repairs import COMPANY_SUFFIX
from rollrate.tapes.publishers import agency
from rollrate.tapes.publishers.agency import agency_layout, amount

_LOAN_ID = r"[FA]\d{2,3}Q\d{7,8}"
# Before this month, a blank assistance plan says nothing.
_PLANS_FROM = date(2014, 1, 1)


def recognise(grid: Grid) -> Layout | None:
    if rows := grid.rows_like({1: _LOAN_ID, 2: agency.DATE, 11: ".*"}):
        return _performance(grid, rows)
    if rows := grid.rows_like({2: agency.DATE, 20: _LOAN_ID, 22: ".*"}):
        return _origination(rows)
    return None


def _origination(rows: list[list[str]]) -> Layout:
    # A name that an unquoted comma has split makes its line seem wider.
    whole = [cells for cells in rows if not any(re.fullmatch(COMPANY_SUFFIX, cell) for cell in cells[24:27])]
    width = usual_width(whole or rows)
    # Release 47 dropped the servicer and ends in a score, where the older 31 columns end in a flag.
    from_47 = any(len(cells) >= 31 and re.match(r"\d\W?\d\d", code_form(cells[30])) for cells in rows)
    terms = {
        "score": Cell(1, "number", missing=(9999,)),
        "first_payment_month": Cell(2, "month"),
        "original_maturity_month": Cell(4, "month"),
        "insurance": Cell(6, "percent", missing=(999,)),
        "units": Cell(7, "count", missing=(99,)),
        "cltv": Cell(9, "ltv", missing=(999,)),
        "dti": Cell(10, "percent", missing=(999,)),
        "original_balance": Cell(11, "money"),
        "ltv": Cell(12, "ltv", missing=(999,)),
        "original_rate": Cell(13, "rate"),
        "region": Cell(17, "label"),
        "term": Cell(22, "count"),
        "borrowers": Cell(23, "count", missing=(99,)),
        "seller": Cell(24, "text"),
        "repayment": agency.interest_only(30 if from_47 else 31),
        **agency.descriptions(
            channel=14, purpose=21, occupancy=8, property_type=18, rate_type=16, first_time_buyer=3
        ),
    }
    return agency_layout(
        f"Freddie Mac origination, {width} columns{', Release 47 on' if from_47 else ''}",
        loan_id=Cell(20, "label"),
        width=width,
        widths=(25, 26, 27, 31, 32),
        shortest=24,
        role="originations",
        terms=terms,
        # There is no origination date. Freddie Mac counts age from the month before the first payment.
        shape_terms=lambda frame: frame.with_columns(origination_month=add_months("first_payment_month", -1)),
        names=(24,) if from_47 else (24, 25),
    )


def _performance(grid: Grid, rows: list[list[str]]) -> Layout:
    width = usual_width(rows)
    # Other columns after the 32nd are padding, or someone's notes.
    from_47 = width == 35 or bool(grid.rows_like({1: _LOAN_ID, 33: r"[YN]|7([.,]0*)?"}))
    monthly = {
        "balance": amount(3),
        "months_late": agency.status(4),
        "reported_age": Cell(5, "count"),
        "months_left": Cell(6, "count"),
        "defect": Cell(7, "label"),
        "modification": codes(8, {"Y": True, "P": False, "N": None}, "flag"),
        "exit": agency.exit_code(9),
        "exit_month": Cell(10, "month"),
        "rate": Cell(11, "rate", missing=(0,)),
        "deferred_balance": Cell(12, "money"),
        "last_paid": Cell(13, "month"),
        "insurance_proceeds": amount(14),
        "sale_proceeds": Cell(15, "money", essential=True, letters=("C", "U")),
        "sale_letter": Cell(15, "code", read=lambda code: code if code in ("C", "U") else None),
        "other_proceeds": amount(16),
        "expenses": amount(17),
        "actual_loss": amount(22),
        "exit_balance": amount(27),
        "accrued_interest": amount(28),
        "forbearance": agency.forbearance(30),
    }
    return agency_layout(
        f"Freddie Mac performance, {width} columns{', Release 47 on' if from_47 else ''}",
        loan_id=Cell(1, "label"),
        month=Cell(2, "month"),
        width=width,
        widths=(17, 22, 23, 24, 25, 26, 28, 30, 32, 35),
        shortest=11,
        monthly=monthly,
        shape_monthly=partial(_shape, name=grid.name, sign=1 if from_47 else -1, has_plans=width >= 30),
        names=(34,) if from_47 else (),
    )


def _shape(frame: pl.DataFrame, name: str, sign: int, has_plans: bool) -> pl.DataFrame:
    """`sign` turns the file's proceeds, expenses and loss into additions to the loss."""
    c = pl.col
    proceeds = frame["sale_proceeds"].drop_nulls()
    proceeds = proceeds.filter(proceeds != 0) * sign
    if (proceeds > 0).sum() > max(2, 0.8 * len(proceeds)):
        raise InputError(
            f"{name}: its sale proceeds have the opposite sign to that of a Freddie Mac file with this many "
            "columns, so losses would be wrong. Use the file as published, with all its columns."
        )
    parts = ("insurance_proceeds", "sale_proceeds", "other_proceeds", "expenses")
    # No loss is disclosed for a defect, for unknown proceeds, or for a recent sale.
    withheld = c("defect").str.contains(r"^Y$|\d\d").fill_null(False) | c("sale_letter").eq_missing("U")
    covered = c("sale_letter").eq_missing("C")
    itemised = pl.any_horizontal(c(*parts) != 0).fill_null(False) & ~withheld & ~covered
    net_costs = pl.when(itemised).then(sign * pl.sum_horizontal(*parts))
    worked = c("exit_balance") + c("accrued_interest") + net_costs
    published = pl.when(~withheld).then(sign * c("actual_loss"))
    frame = only_where(
        frame,
        pl.any_horizontal(c(*parts, "actual_loss", "sale_letter", "last_paid").is_not_null()),
        net_loss=pl.coalesce(worked, published, pl.when(covered).then(0.0)),
        published_loss=published,
        net_costs=net_costs,
        unpaid_months=months_between("last_paid", pl.coalesce("exit_month", "month")),
        servicing_rate=pl.when(itemised).then(agency.SERVICING_RATE),
    )
    modified = c("modification").is_not_null()
    frame = frame.with_columns(
        modified=modified,
        forbearance=pl.when(c("month") >= _PLANS_FROM).then(
            c("forbearance").fill_null(pl.lit(False if has_plans else None))
        ),
        modification=c("modification").fill_null(False),
        maturity=month_number("month") + c("months_left"),
        reported_age=pl.when(~modified).then("reported_age"),
        balance_rounded=(c("reported_age") <= 6) & ~modified,
    )
    return by_runs(frame, maturity_month=from_number(c("maturity")))
