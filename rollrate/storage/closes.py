"""Where a book's closed periods are kept, and the tables that they are read as."""

import json
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from rollrate.allowance.closes import Close, Signed
from rollrate.allowance.disclosures import AGEING, ALLOWANCE_BY_STAGE, CREDIT_QUALITY
from rollrate.allowance.ecl import ALLOWANCE, ECL
from rollrate.allowance.judgements import ALLOWANCE_ADJUSTMENTS
from rollrate.allowance.ledger import DEPARTURES
from rollrate.allowance.methods import ALLOWANCE_METHODS
from rollrate.allowance.provision import PROVISION
from rollrate.allowance.restatements import PERIOD, POSITIONS
from rollrate.allowance.roll_forward import ROLL_FORWARD
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.cashflows.severity import SEVERITY_BY_PRODUCT
from rollrate.cashflows.tables import COMMITMENTS, PRODUCT_ASSUMPTIONS
from rollrate.errors import InputError
from rollrate.macro.scenario_tables import SCENARIO_CHANGES, SCENARIOS
from rollrate.macro.series import MACRO
from rollrate.models.chains.borrowing import TRANSITIONS_BY_PRODUCT
from rollrate.models.learning.tables import MONTHLY_MODEL
from rollrate.panel.tables import BOOK_FACTS, BOOK_MONTHS, RAW
from rollrate.storage.home import Home
from rollrate.storage.lineage import NOTES
from rollrate.tables import Column, Table

FOLDER, RECORD, REOPENED = "closes", "close.json", "reopened.json"
COPIED = (
    *(ALLOWANCE_SUMMARY, ROLL_FORWARD, PROVISION, ALLOWANCE_METHODS, ALLOWANCE_ADJUSTMENTS),
    *(AGEING, CREDIT_QUALITY, ALLOWANCE_BY_STAGE, DEPARTURES, ALLOWANCE, ECL, COMMITMENTS),
    *(SCENARIOS, SCENARIO_CHANGES, MONTHLY_MODEL, TRANSITIONS_BY_PRODUCT, SEVERITY_BY_PRODUCT),
    *(PRODUCT_ASSUMPTIONS, RAW, MACRO, BOOK_FACTS, BOOK_MONTHS),
)
"""The tables that a close copies from the book's results."""
CLOSED = {f"closed_{table.name}": table for table in (*COPIED, POSITIONS, NOTES)}
"""The tables of the closes that stand, by the names that they are queried under. Each also has `period`."""

CLOSES = Table(
    "closes",
    "Every close of the book, with those that were reopened.",
    (Column("number", "count", "Its place among them, from 1."),),
    (
        PERIOD,
        Column("closed_at", "text", "When it was closed, in UTC."),
        Column("closed_by", "text", "The user's login name."),
        Column("note", "text", "What was noted then."),
        Column("reopened_at", "text", "When it was reopened. NULL if it stands."),
        Column("reopened_by", "text", "By whom."),
        Column("reason", "text", "Why."),
        Column("release", "text", "The release of rollrate that closed it."),
        Column("folder", "text", "Where its files are, within the home."),
        Column("settings", "text", "Every setting, as JSON."),
    ),
)


def closes_of(home: Home, book: str) -> list[Close]:
    """Every close, in the order that they were made."""
    folders = (home.lake / book / FOLDER).glob("[0-9]*/")
    return sorted(map(_read, folders), key=lambda close: close.number)


def standing_closes(home: Home, book: str) -> tuple[Close, ...]:
    return tuple(close for close in closes_of(home, book) if not close.reopened)


def _read(folder: Path) -> Close:
    path = folder / RECORD
    try:
        close, path = Close.model_validate_json(path.read_bytes()), folder / REOPENED
        reopened = Signed.model_validate_json(path.read_bytes()) if path.exists() else None
    except (FileNotFoundError, ValidationError):
        raise InputError(f"{path} is missing or damaged. Restore it from a copy of the home.") from None
    return close.model_copy(update={"reopened": reopened, "folder": str(folder)})


def log_of(home: Home, closes: list[Close]) -> pl.DataFrame:
    """The table `closes`."""

    def signed(act: Signed | None) -> tuple[str | None, ...]:
        return (f"{act.at:%Y-%m-%d %H:%M:%S}", act.by, act.reason or None) if act else (None,) * 3

    rows = [
        (each.number, each.period, *signed(each.closed), *signed(each.reopened), each.release,
         home.portable(Path(each.folder)), json.dumps(each.settings, ensure_ascii=False))
        for each in closes
    ]  # fmt: skip
    return pl.DataFrame(rows, schema=CLOSES.schema, orient="row")


def closed_table(home: Home, book: str, name: str) -> pl.DataFrame:
    """`closes`, or one of the `CLOSED` tables."""
    if name == CLOSES.name:
        return log_of(home, closes_of(home, book))
    parts = (each.read(CLOSED[name]).with_columns(period=each.period) for each in standing_closes(home, book))
    return pl.concat([empty_closed(name), *parts], how="diagonal")


def empty_closed(name: str) -> pl.DataFrame:
    if name == CLOSES.name:
        return CLOSES.empty()
    return pl.DataFrame(schema={PERIOD.name: PERIOD.dtype} | CLOSED[name].schema)
