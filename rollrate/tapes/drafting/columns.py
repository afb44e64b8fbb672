"""Which column of a lender's files holds which field. A heading proposes, and the values must agree."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import polars as pl

from rollrate.tapes.drafting.survey import SOURCE, Family
from rollrate.tapes.drafting.vocabulary import TAPE_FIELDS, rank
from rollrate.tapes.formats.layout import FILE, GROUP
from rollrate.tapes.mapping.periods import find_dates
from rollrate.tapes.mapping.wide import MONTH

c = pl.col
STATE_FIELDS = ("days_late", "months_late", "next_due_date", "status")
_DATES = ("month", "date", "next_due_date", "maturity_month", "origination_month", "first_payment_month")
_CODES = (
    "status",
    "exit",
    "product",
    "payment_frequency",
    "repayment",
    "currency",
    "modified",
    "forbearance",
    "watch",
    "kind",
)
_TEXTS = ("loan_id", "suffix", "grade", "region", "purpose", "channel", "seller", "branch")
_FEWEST_PAIRS = 20


def _holds(family: Family, column: str, field: str) -> bool:
    kinds = family.kinds(column)
    if field in _TEXTS:
        return "empty" not in kinds
    if field == "month" and "empty" not in kinds and family.values(column).str.contains(r"^-?\d{1,3}$").all():
        return True
    if field in ("status", "product", "kind") and "empty" in kinds:
        return False
    return ("date" if field in _DATES else "code" if field in _CODES else "number") in kinds


def named(family: Family, field: str, taken: Iterable[str] = ()) -> list[str]:
    """The columns whose heading and values fit a field, the likeliest first."""
    ranks = {name: rank(name, field) for name in family.columns if name not in taken}
    fitting = {
        name: place for name, place in ranks.items() if place is not None and _holds(family, name, field)
    }
    return sorted(fitting, key=lambda name: (fitting[name], "empty" in family.kinds(name)))


def by_headings(
    family: Family, fields: Sequence[str] = TAPE_FIELDS, taken: Iterable[str] = ()
) -> dict[str, str]:
    found: dict[str, str] = {}
    for field in fields:
        if candidates := named(family, field, [*taken, *found.values()]):
            found[field] = candidates[0]
    # A column of days late may hold bands, such as 30-59.
    bands = (
        name
        for name in family.columns
        if rank(name, "days_late") is not None or rank(name, "arrears") is not None
    )
    for name in bands if "status" in fields and not set(STATE_FIELDS) & set(found) else ():
        if family.kinds(name) == {"code"}:
            found["status"] = name
    return found


def misfits(family: Family, names: Iterable[str], mapped: Iterable[str]) -> dict[str, str]:
    """The columns whose heading names a wanted date or number, but whose values are not that, with the field."""
    wanted = [field for field in TAPE_FIELDS if field not in (*mapped, *_CODES, *_TEXTS, "month", "year")]
    return {
        name: field
        for name in names
        for field in wanted
        if rank(name, field) is not None and not _holds(family, name, field)
    }


def across(family: Family) -> dict[str, dict[str, str]]:
    """For months across the columns: each pattern such as "Balance {month}", and its headings by month."""
    patterns: dict[str, dict[str, str]] = defaultdict(dict)
    for name in family.columns:
        days, rest = find_dates(name.removesuffix("T00:00:00"))
        if days:
            patterns[f"{rest.strip(' -_')} {MONTH}".strip()][str(max(days))] = name
    return {pattern: months for pattern, months in patterns.items() if len(months) > 1}


def repeats(rows: pl.DataFrame, key: Sequence[str]) -> int:
    """Lines that share their key with another, exact copies aside."""
    distinct = rows.drop_nulls(key[0]).unique()
    return len(distinct) - distinct.select(pl.struct(list(dict.fromkeys(key))).n_unique()).item()


def loan_key(family: Family, rows: pl.DataFrame, period: list[str], found: dict[str, str]) -> list[str]:
    """The fewest columns that tell the loans of one report apart. `period` tells the reports apart."""
    ids = named(family, "loan_id") or _unnamed_id(family, rows, period)
    if not ids:
        return []
    suffix = [found["suffix"]] if "suffix" in found else []
    alone = ([name, *suffix] for name in ids if not repeats(rows, [name, *suffix, *period, SOURCE]))
    key = next(alone, [ids[0], *suffix])
    # Lenders' numbers may collide across files. Within a file, anything fixed about a loan may be part of its key.
    for files, fields in (
        ([SOURCE], ("seller", "branch", "product", "origination_month")),
        ([], ("seller",)),
    ):
        further = [
            *ids * bool(files),
            *(found[field] for field in fields if field in found),
            *[GROUP] * bool(files),
        ]
        if repeats(rows, [*key, *period, *files]):
            key += [name for name in further if not repeats(rows, [*key, name, *period, *files])][:1]
    return sorted(key, key=[GROUP, *family.columns].index)


def _unnamed_id(family: Family, rows: pl.DataFrame, period: list[str]) -> list[str]:
    """The first column of whole numbers or codes that is never blank and never repeats within a report."""
    for name in family.columns:
        values = rows[name]
        plain = not values.has_nulls() and values.str.contains(r"^[\w/-]*\d[\w/-]*$").all()
        if plain and len(rows) >= _FEWEST_PAIRS and not repeats(rows, [name, *period, SOURCE]):
            return [name]
    return []


def unnamed_month(family: Family, taken: Iterable[str]) -> str | None:
    """The one column of dates that has a value for each file, or else few values that many lines share."""
    dated = [
        name
        for name in family.columns
        if name not in taken and family.kinds(name) >= {"date"} and not family.rows[name].has_nulls()
    ]
    rows, files = family.rows, len(family.sheets)
    for fits in (
        lambda name: rows.select(pl.struct(name, SOURCE).n_unique()).item() == rows[name].n_unique() == files,
        lambda name: (
            files == 1
            and len(rows) >= 5 * rows[name].n_unique()
            and any(
                not repeats(rows, [other, name]) and repeats(rows, [other])
                for other in family.columns[:5]
                if "date" not in family.kinds(other) and rows[other].n_unique() < len(rows) / 2
            )
        ),
    ):
        if len(found := list(filter(fits, dated))) == 1 and len(rows) > files:
            return found[0]
    return None


def by_behaviour(
    family: Family, order: pl.DataFrame, found: dict[str, str], day_first: bool | None
) -> dict[str, str]:
    """Fields that no heading names, where just one column moves from month to month as that field would.

    `order` gives each row's `loan` and `day`.
    """
    same_loan = (c("loan") == c("loan").shift()) & (c("day") - c("day").shift()).dt.total_days().is_between(
        27, 32
    )
    value, step = c("value"), (c("value") - c("value").shift()).filter(same_loan)
    ahead = value - c("day").cast(pl.Int32)
    fixed = (step == 0).mean() > 0.95
    signs = {
        "balance": (
            "number",
            ((step < 0).mean() > 0.6) & (value.min() > -value.median()) & (value.n_unique() > 0.4 * pl.len()),
        ),
        "days_late": (
            "number",
            ((value == 0).mean() > 0.5)
            & (value % 1 == 0).all()
            & (step.filter(step > 0).is_between(27, 32).mean() > 0.25)
            & (step.max() < 63),
        ),
        "next_due_date": (
            "date",
            (step.is_between(27, 32).mean() > 0.6) & (ahead.median() > 0) & (ahead.min() < 0),
        ),
        "origination_month": ("date", fixed & (ahead.max() <= 0) & ahead.median().is_between(-6_000, 0)),
        "maturity_month": ("date", fixed & ((ahead > 0).mean() > 0.9)),
    }
    settled: dict[str, str] = {}
    has_state = bool(set(STATE_FIELDS[:3]) & set(found))
    for field, (kind, sign) in signs.items():
        if field in found or (field in STATE_FIELDS and (has_state or "days_late" in settled)):
            continue
        fitting = []
        for name in (name for name in family.columns if name not in [*found.values(), *settled.values()]):
            if kind in family.kinds(name) and "empty" not in family.kinds(name):
                values = (
                    family.numbers(name) if kind == "number" else family.dates(name, day_first).cast(pl.Int32)
                )
                rows = order.with_columns(value=values).sort("loan", "day")
                if rows.select(sign & (step.count() >= _FEWEST_PAIRS)).item():
                    fitting.append(name)
        # A date that stays put may be anything, such as a birthday or a rate review, so its heading must not say so.
        if len(fitting) == 1 and not re.search(
            r"(?i)birth|dob|member|join|review|reset|valu|score", fitting[0]
        ):
            settled[field] = fitting[0]
    return settled


def collide(rows: pl.DataFrame, key: list[str], period: list[str], balance: str) -> bool:
    """Whether differently named files of one month share ids but not balances, as two lenders' files would."""
    shared = rows.group_by(*key, *period).agg(
        c(FILE).n_unique().alias("{files}"), c(balance).n_unique().alias("{balances}")
    )
    return bool(shared.filter(c("{files}") > 1).select((c("{balances}") > 1).mean() > 0.5).item())
