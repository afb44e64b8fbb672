"""Fannie Mae's Single-Family Loan Performance data: the single file, and the older pair of files."""

from dataclasses import replace

import polars as pl

from rollrate.months import months_between
from rollrate.notes import note
from rollrate.shortcuts import only_where
from rollrate.tapes.formats.grids import Grid, usual_width
from rollrate.tapes.formats.layout import Cell, Layout, yes_no
from rollrate.tapes.publishers import agency
from rollrate.tapes.publishers.agency import DATE, DIGITS, agency_layout, amount

_KNOWN_WIDTH = 118
_COSTS = {f"cost_{at}": amount(at) for at in (54, 55, 56, 57, 58)}
_PROCEEDS = {f"proceeds_{at}": amount(at) for at in (59, 60, 61, 62)}

# Positions are those of the single file.
_TERMS = {
    "seller": Cell(5, "text"),
    "original_rate": Cell(8, "rate"),
    "original_balance": Cell(10, "money"),
    "term": Cell(13, "count"),
    "origination_month": Cell(14, "month"),
    "first_payment_month": Cell(15, "month"),
    "ltv": Cell(20, "ltv"),
    "cltv": Cell(21, "ltv"),
    "borrowers": Cell(22, "count"),
    "dti": Cell(23, "percent"),
    "borrower_score": Cell(24, "number"),
    "co_borrower_score": Cell(25, "number"),
    "units": Cell(29, "count"),
    "region": Cell(31, "label"),
    "insurance": Cell(34, "percent"),
    "repayment": agency.interest_only(37),
    "amortisation_start_month": Cell(38, "month"),
    "fixed_months": Cell(90, "count"),
    "reset_months": Cell(91, "count"),
    "rate_index": Cell(94, "label"),
    "first_cap": Cell(96, "percent"),
    "periodic_cap": Cell(97, "percent"),
    "lifetime_cap": Cell(98, "percent"),
    "margin": Cell(99, "percent"),
    # Where the file of non-standard loans has a flag, later releases have a score.
    "classic_score": Cell(111, "number", letters=("Y", "N")),
    **agency.descriptions(
        channel=4, purpose=27, occupancy=30, property_type=28, rate_type=35, first_time_buyer=26
    ),
}
_MONTHLY = {
    "rate": Cell(9, "rate"),
    "balance": amount(12),
    "reported_age": Cell(16, "count"),
    "maturity_month": Cell(19, "month"),
    "months_late": agency.status(40),
    "modified": yes_no(42),
    "exit": agency.exit_code(44),
    "exit_balance": amount(46),
    "last_paid": Cell(51, "month", essential=True),
    "disposed": Cell(53, "month", essential=True),
    **_COSTS,
    **_PROCEEDS,
    "set_aside": amount(63),
    "forgiven": amount(64),
    "next_reset_month": Cell(92, "month"),
    "forbearance": agency.forbearance(102),
    "deferrals": Cell(108, "money"),
}

# The single file's position of each column of the older files.
_ACQUISITION = (2, 4, 5, 8, 10, 13, 14, 15, 20, 21, 22, 23, 24, 26, 27, 28, 29, 30, 31, 33, 34, 35, 25)
_PERFORMANCE = (2, 3, 6, 9, 12, 16, 17, 18, 19, 32, 40, 42, 44, 45, *range(51, 65))


def recognise(grid: Grid) -> Layout | None:
    if rows := grid.rows_like({2: DIGITS, 3: DATE, 4: "[RCB]?", 31: "[A-Z]{2}", 35: "FRM|ARM|", 42: ".*"}):
        return _single_file(grid, rows)
    if rows := grid.rows_like({1: DIGITS, 2: "[RCB]", 7: DATE, 19: "[A-Z]{2}", 22: "FRM|ARM|"}):
        width = usual_width(rows)
        return agency_layout(
            f"Fannie Mae acquisition, {width} columns",
            loan_id=Cell(1, "id"),
            width=width,
            widths=(23, 24, 25),
            shortest=22,
            role="originations",
            terms=_moved(_TERMS, _ACQUISITION),
            shape_terms=_shape_terms,
            id_digits=12,
            names=(3,),
        )
    if rows := grid.rows_like(
        {1: DIGITS, 2: DATE, 6: r"-?[\d.,]+", 9: DATE, 11: r"X+|-?[\d.,]{1,5}", 12: "[YN]"}
    ):
        width = usual_width(rows)
        # In the oldest files, column 15 is a repurchase date and there are no losses.
        monthly = _moved(_MONTHLY, _PERFORMANCE[:14] if width == 15 else _PERFORMANCE)
        return agency_layout(
            f"Fannie Mae performance, {width} columns",
            loan_id=Cell(1, "id"),
            month=Cell(2, "month"),
            width=width,
            widths=(15, 28, 29, 31),
            shortest=12,
            monthly=monthly,
            shape_monthly=_shape_monthly,
            id_digits=12,
            names=(3,),
        )
    if (rows := grid.rows_like({1: r"\d{12}", 2: r"\d{12}"})) and usual_width(rows) == 2:
        return agency_layout("Fannie Mae HARP loan mapping", loan_id=Cell(1, "id"), width=2, role="unused")
    return None


def _single_file(grid: Grid, rows: list[list[str]]) -> Layout:
    width = usual_width(rows)
    if width > _KNOWN_WIDTH:
        note(
            "warning",
            f"{grid.name} has {width} columns. Those after {_KNOWN_WIDTH} are unknown and not read.",
        )
    return agency_layout(
        f"Fannie Mae single file, {width} columns",
        loan_id=Cell(2, "id"),
        month=Cell(3, "month"),
        width=width,
        widths=tuple(range(108, _KNOWN_WIDTH + 1)),
        shortest=42,
        monthly=_MONTHLY,
        terms=_TERMS,
        shape_monthly=_shape_monthly,
        shape_terms=_shape_terms,
        id_digits=12,
        names=(5, 6),
    )


def _moved(cells: dict[str, Cell], order: tuple[int, ...]) -> dict[str, Cell]:
    """The cells at their places in an older file. Position 0 is a column that it lacks."""
    return {
        name: replace(cell, at=order.index(cell.at) + 1 if cell.at in order else 0)
        for name, cell in cells.items()
    }


def _shape_terms(frame: pl.DataFrame) -> pl.DataFrame:
    classic = pl.when(pl.col("classic_score") >= 300).then("classic_score")
    return frame.with_columns(
        score=pl.coalesce(pl.min_horizontal("borrower_score", "co_borrower_score"), classic),
        # A blank means that there is no insurance.
        insurance=pl.col("insurance").fill_null(0.0),
    )


def _shape_monthly(frame: pl.DataFrame) -> pl.DataFrame:
    c = pl.col
    # A zero is the mask of the first months, or a closing row.
    balance = pl.when(c("balance") != 0).then("balance")
    frame = only_where(
        frame,
        c("disposed").is_not_null(),
        net_costs=pl.sum_horizontal(*_COSTS, "forgiven") - pl.sum_horizontal(*_PROCEEDS),
        unpaid_months=months_between("last_paid", "disposed"),
        servicing_rate=pl.lit(agency.SERVICING_RATE),
    )
    return frame.with_columns(
        balance=pl.when(c("exit").is_null()).then(balance),
        exit_balance=pl.when(c("exit").is_not_null()).then(pl.coalesce("exit_balance", balance)),
        balance_masked=c("exit").is_null() & balance.is_null(),
        deferred_balance=pl.coalesce(c("set_aside") + c("deferrals"), "set_aside", "deferrals"),
        modification="modified",
        loss_month="disposed",
    )
