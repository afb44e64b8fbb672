"""A lender's own tape, read through the mapping in `book.toml`."""

import re
from collections.abc import Mapping as Table
from dataclasses import replace
from datetime import date
from functools import partial
from statistics import median

import polars as pl

from rollrate.errors import InputError
from rollrate.fields import MONTHLY, TERMS
from rollrate.months import shift_month
from rollrate.notes import note
from rollrate.settings import Settings
from rollrate.settings.base import suggest
from rollrate.settings.mapping import Mapping
from rollrate.tapes.formats.grids import Grid, Header
from rollrate.tapes.formats.layout import FILE, GROUP, Cell, Kind, Layout, joined, yes_no
from rollrate.tapes.mapping.codes import check_codes, coded, listed_form, usual_frequency
from rollrate.tapes.mapping.events import check_events
from rollrate.tapes.mapping.periods import report_date
from rollrate.tapes.mapping.wide import headings

c = pl.col
_LATENESS = {"current": 0, "dpd30": 1, "dpd60": 2, "dpd90": 3}
_EXITS = {"prepaid": "paid", "matured": "matured", "liquidated": "liquidated", "removed": "removed"}
_STATE_FIELDS = ("status", "months_late", "days_late", "next_due_date")
_KINDS: dict[str, Kind] = {
    "rate": "rate",
    "original_rate": "rate",
    **dict.fromkeys(("margin", "first_cap", "periodic_cap", "lifetime_cap"), "spread"),
    **dict.fromkeys(("rate_ceiling", "rate_floor"), "spread"),
    "ltv": "ltv",
    "cltv": "ltv",
    "seller": "text",
    "term": "term",
    "amortisation_term": "term",
    "next_due_date": "date",
}
_BY_UNIT: dict[str, Kind] = {
    "text": "label",
    "fraction": "ratio",
    "month": "month",
    "money": "money",
    "count": "count",
}
_ESSENTIAL = (
    *("balance", "months_late", "days_late", "next_due_date"),
    *("exit_balance", "net_loss", "charged_off", "recovered"),
)
_NOT_NEGATIVE = (0, 1e15)
# What a loan can have. Anything else is a slip, or a system's way of saying "not known".
_POSSIBLE: dict[str, tuple[float, float]] = {
    **dict.fromkeys(
        ("income", "original_balance", "max_balance", "valuation", "original_valuation"), _NOT_NEGATIVE
    ),
    **dict.fromkeys(("inquiries", "past_delinquencies", "public_records"), (0, 500)),
    **dict.fromkeys(("open_accounts", "total_accounts", "units"), (0, 998)),
    **dict.fromkeys(("months_since_delinquency", "months_since_record"), (0, 998)),
    **dict.fromkeys(("ltv", "cltv", "dti", "revolving_utilisation"), (0, 9.9)),
    "insurance": (0, 1),
    "borrowers": (1, 20),
    "birth_year": (1901, 2100),
    "employment_years": (0, 80),
    "days_late": (-9_998, 9_998),
    "months_late": (-998, 998),
}
_FEWEST_NEGATIVES = 5
_YEARS = (1902, 2199)
_OFFSET = re.compile(r"[MT]?([+-]?\d{1,3})")
# Before every macro series, so that none is joined to months that are made up.
_UNDATED = date(1946, 12, 1)

_MONTHLY = {column.name: column.unit for column in MONTHLY}
_MONTHLY |= {"status": "text", "exit": "text", "days_late": "number", "next_due_date": "month"}
_TERMS = {column.name: column.unit for column in TERMS}
MAPPABLE = ("loan_id", "month", *_MONTHLY, *_TERMS)


def check_mapping(settings: Settings) -> None:
    """Refuse a mapping that could not give a panel, whatever the files hold."""
    mapping = settings.mapping
    if mapping is None:
        if settings.events or settings.products:
            raise InputError(
                "book.toml: [events] and [products] need the [mapping] of the tape that they go with."
            )
        return
    columns = headings(mapping)
    for name, texts in columns.items():
        if name not in MAPPABLE:
            raise InputError(f"book.toml: mapping.columns has no field {name}. {suggest(name, MAPPABLE)}")
        if len(texts) > 1 and name not in ("loan_id", "month"):
            raise InputError(f"book.toml: mapping.columns.{name} takes one heading, not a list.")
    known = [*columns, *(f"inputs.{name}" for name in settings.inputs)]
    if stray := next((name for name in mapping.missing if name not in known), None):
        raise InputError(
            f"book.toml: [mapping.missing] lists {stray}, which is not mapped. {suggest(stray, known)}"
        )
    if not set(columns.get("loan_id", ())) - {FILE, GROUP}:
        raise InputError("book.toml: mapping.columns must name the column that holds loan_id.")
    if not (set(_STATE_FIELDS) & set(columns) or {"arrears", "instalment"} <= set(columns)):
        raise InputError(
            f"book.toml: mapping.columns must name the column that holds {' or '.join(_STATE_FIELDS)}, "
            "or else both arrears and instalment."
        )
    for name in ("status", "exit", "repayment"):
        if any(getattr(mapping, name).values()) != (name in columns):
            raise InputError(
                f"book.toml: give both mapping.columns.{name} and the codes in [mapping.{name}], or neither."
            )
    if (
        mapping.status.get("open")
        and len(set(_STATE_FIELDS) & set(columns)) == 1
        and "arrears" not in columns
    ):
        raise InputError(
            "book.toml: [mapping.status] has open codes, so map days_late or next_due_date as well."
        )
    for name in ("status", "exit", "repayment", "frequency"):
        check_codes(f"mapping.{name}", getattr(mapping, name))
    if len(settings.products) > 1 and "product" not in columns:
        raise InputError(
            "book.toml has several [products], so give mapping.columns.product to tell them apart."
        )
    check_codes("products", {name: product.codes for name, product in settings.products.items()})
    for events in settings.events:
        check_events(events)


def recognise(grid: Grid, mapping: Mapping, settings: Settings) -> Layout | None:
    """A file with the mapped id is a monthly tape if it has the balance or state, and else a list of loans."""
    columns = headings(mapping)
    real = {name: [text for text in texts if text not in (FILE, GROUP)] for name, texts in columns.items()}
    wanted = {text for texts in real.values() for text in texts}
    header = grid.header(wanted, min(3, len(wanted))) or grid.header(real["loan_id"])
    if header is None:
        header = next(
            (each for each in grid.stacked_headers() if all(map(each.position, real["loan_id"]))), None
        )
    if header is None:
        return None
    stacked = (each for each in grid.stacked_headers() if each.line - header.line in (0, 1))
    header = max((header, *stacked), key=lambda each: sum(bool(each.position(text)) for text in wanted))
    present = [name for name, texts in real.items() if texts and all(map(header.position, texts))]
    is_history = any(name in ("balance", "exit", *_STATE_FIELDS) for name in present)
    for name, texts in real.items():
        absent = next((text for text in texts if not header.position(text)), None)
        if absent and (name == "loan_id" or (is_history and name not in _TERMS)):
            advice = " If it lists charge-offs or recoveries, describe it under [events]." * (
                name != "loan_id"
            )
            raise InputError(
                f"{grid.name} has no column {absent}, which book.toml gives as mapping.columns.{name}. "
                f"{suggest(absent, header.names)}{advice}"
            )
    if len(present) < 2:
        return None

    def cells(units: Table[str, str]) -> dict[str, Cell]:
        return {name: _cell(grid, header, mapping, settings, name, unit) for name, unit in units.items()}

    layout = Layout(
        "mapped list of loans",
        loan_id=joined(columns["loan_id"], "id"),
        width=len(header.names),
        header=header,
        own=True,
        role="originations",
        terms=cells(_TERMS),
        asset_class=mapping.asset_class,
        currency=mapping.currency,
    )
    if not is_history:
        return layout
    monthly = cells(_MONTHLY) | {"credit_limit": layout.terms["max_balance"]}
    layout = replace(layout, name="mapped tape", role="history", monthly=monthly)
    shape = partial(_shape, blank_is_current=mapping.blank_is_current)
    if "month" not in columns:
        day = report_date(grid, header)
        return replace(layout, fixed_month=day.replace(day=1), shape_monthly=partial(shape, day=pl.lit(day)))
    if offsets := _offsets(grid, header, mapping):
        return replace(layout, month=offsets, shape_monthly=partial(shape, day=c("month").dt.month_end()))
    return replace(
        layout,
        month=joined(columns["month"], "month"),
        monthly={**layout.monthly, "day": joined(columns["month"], "date")},
        shape_monthly=partial(shape, day=c("day")),
    )


def _sampled(grid: Grid, header: Header, text: str) -> list[str]:
    at = header.position(text)
    rows = (cells for line, cells in grid.sample if line > header.line)
    return [listed_form(cells[at - 1]) for cells in rows if at and len(cells) >= at and cells[at - 1]]


def _offsets(grid: Grid, header: Header, mapping: Mapping) -> Cell | None:
    """The month column, if it counts months from some month 0."""
    columns = headings(mapping)
    at, *others = columns["month"]
    codes = _sampled(grid, header, at)
    counts = [int(found[1]) for code in codes if (found := _OFFSET.fullmatch(code))]
    if others or len(counts) <= len(codes) / 2:
        return None
    dated = any((_MONTHLY | _TERMS).get(name) == "month" for name in columns)
    if mapping.month_zero is None and (dated or max(counts) > 0):
        raise InputError(
            f"{grid.name}: column {at} holds numbers such as {counts[0]}, not dates. If they count months, set "
            'mapping.month_zero to the month that 0 stands for. With a column of years, map month = ["Year", "Month"].'
        )
    if mapping.month_zero is None:
        note(
            "assumed",
            f"The tape counts its months back from 0, which is shown as {_UNDATED:%Y-%m}. To date them and join "
            "macro series, set mapping.month_zero in book.toml.",
        )

    def read(code: str) -> date:
        if not (found := _OFFSET.fullmatch(code)):
            raise ValueError(code)
        return shift_month(mapping.month_zero or _UNDATED, int(found[1]))

    return Cell(at, "code", read=read, dtype=pl.Date(), required=True)


def missing_codes(mapping: Mapping | None, name: str) -> frozenset[str]:
    return frozenset(map(listed_form, mapping.missing.get(name, ()) if mapping else ()))


def _cell(grid: Grid, header: Header, mapping: Mapping, settings: Settings, name: str, unit: str) -> Cell:
    at = headings(mapping).get(name, [0])[0]
    if name in ("status", "exit", "repayment"):
        cell = coded(at, grid.name, name, f"mapping.{name}", getattr(mapping, name))
    elif name == "payment_frequency":
        cell = coded(at, grid.name, name, "mapping.frequency", mapping.frequency, usual_frequency)
    elif name == "product" and settings.products:
        groups = {product: each.codes or [product] for product, each in settings.products.items()}
        cell = coded(at, grid.name, name, "products", groups)
    elif unit == "flag":
        cell = yes_no(at)
    else:
        possible = _YEARS if unit == "month" else _POSSIBLE.get(name)
        cell = Cell(
            at,
            _KINDS.get(name) or _BY_UNIT.get(unit, "number"),
            essential=name in _ESSENTIAL,
            required=name == "balance",
            possible=_scale(_sampled(grid, header, str(at))) if name == "score" else possible,
        )
    return replace(cell, unknown=missing_codes(mapping, name))


def _scale(codes: list[str]) -> tuple[float, float] | None:
    """What a bureau's score can be. A lender's own score may be on any scale."""
    scores = [int(code) for code in codes if code.isdecimal() and 0 < int(code) < 9_000]
    if not scores or not 300 <= median(scores) <= 1_000:
        return None
    real = [score for score in scores if score != 999]
    return 100, 950 if len(real) >= 20 and max(real) <= 850 else 1_500


def _shape(frame: pl.DataFrame, day: pl.Expr, blank_is_current: bool) -> pl.DataFrame:
    """Where the fields give different states, the worst stands."""
    owing, in_credit = ((frame["balance"] * sign > 0).sum() for sign in (1, -1))
    if in_credit >= _FEWEST_NEGATIVES and in_credit > 9 * owing:
        note(
            "assumed",
            "Nearly all of a file's balances are negative, so a minus sign is taken to mean money owed.",
        )
        frame = frame.with_columns(-c("balance"))
    by_status = c("status").replace_strict(_LATENESS, default=None)
    # A line of credit that owes nothing may keep an old due date.
    overdue = pl.when(c("balance") <= 0).then(0).otherwise((day - c("next_due_date")).dt.total_days().clip(0))
    by_date = pl.when(c("next_due_date").is_not_null() | (c("balance") <= 0)).then(overdue // 30)
    by_arrears: pl.Expr = pl.when(c("instalment") > 0).then((c("arrears") / c("instalment") + 1e-6).floor())
    counted = pl.max_horizontal("months_late", c("days_late") // 30)
    # A count of days and a due date can differ by a month through grace days or a part payment alone.
    stale = (by_date.clip(0, 3) - counted.clip(0, 3) > 1).fill_null(False)
    measured = pl.when(stale).then(by_date).otherwise(counted)
    if frame["next_due_date"].count():
        measured = pl.coalesce(measured, by_date)
    exit_ = pl.coalesce(c(name).replace_strict(_EXITS, default=None) for name in ("exit", "status"))
    differ = (stale | (by_status != measured.clip(0, 3))) & exit_.is_null()
    if blank_is_current:
        by_arrears = by_arrears.fill_null(
            pl.when(c("impossible").is_null()).then(0) if "impossible" in frame else 0
        )
    unstated = pl.when(c("status").ne_missing("unknown")).then(by_arrears)
    return frame.with_columns(
        day=day,
        exit=exit_,
        months_late=pl.coalesce(pl.max_horizontal(by_status, measured), unstated),
        states_differ=pl.when(differ).then(True),
        modification="modified",
    )
