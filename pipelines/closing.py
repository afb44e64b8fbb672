"""What `rollrate close` and `rollrate reopen` print."""

import sys
from datetime import date

import polars as pl

from pipelines.status import files_changed, warn_of_troubles
from resources.closes import close_period, reopen_period
from rollrate.allowance.ecl import STANDARD_NAMES
from rollrate.allowance.roll_forward import LINES, ROLL_FORWARD
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.errors import InputError
from rollrate.settings import Settings
from rollrate.storage.home import Home
from rollrate.storage.lineage import NOTES
from rollrate.storage.manifest import published_book

c = pl.col


def month_of(text: str) -> date:
    try:
        return date.fromisoformat(f"{text}-01")
    except ValueError:
        raise InputError(f'Write a month as YYYY-MM, not "{text}".') from None


def close_book(home: Home, book: str, note: str) -> None:
    close = close_period(home, book, note)
    summary, lines = close.read(ALLOWANCE_SUMMARY), close.read(ROLL_FORWARD)
    print(f"Closed {close.period:%Y-%m} for {book}.")
    for standard in Settings(**close.settings).ecl.leading:
        text = f"  {STANDARD_NAMES[standard]} allowance {summary.filter(standard=standard)['allowance'].sum():,.2f}"
        if len(own := lines.filter(standard=standard)):
            amounts = (
                f"{line.replace('_', '-')} {own.filter(line=line)['amount'].sum():z,.2f}"
                for line in LINES[:-1]
            )
            text += f": {', '.join(amounts)}"
        print(text)
    if count := close.read(NOTES).filter(c("kind").is_in(["warning", "assumed"])).height:
        print(f"  Warnings and assumptions kept with it, in closed_notes: {count}")
    print(f"Kept in {close.folder}")
    if changed := files_changed(home, book, published_book(home, book)):
        print(f"warning: {changed} The close is of that run, without those changes.", file=sys.stderr)
    warn_of_troubles(home, [book])


def reopen_book(home: Home, book: str, period: str, reason: str) -> None:
    close = reopen_period(home, book, month_of(period), reason)
    print(f"Reopened {close.period:%Y-%m} for {book}. Its figures stay on record in {close.folder}")
    print(
        f"To close it again, run the book with --as-of {close.period:%Y-%m}, and then `rollrate close {book}`."
    )
    warn_of_troubles(home, [book])
