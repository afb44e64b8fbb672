"""Close a period, or reopen one. A close's folder appears whole or not at all, and is then only ever read."""

import getpass
import hashlib
import io
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime
from functools import partial
from importlib import metadata
from pathlib import Path

import polars as pl
from filelock import Timeout

from resources.lake import BookStore
from rollrate import system
from rollrate.allowance.closes import CHAMPION_FILE, SEVERITY_FILE, Close, Closes, Signed, file_of
from rollrate.allowance.ecl import ALLOWANCE
from rollrate.allowance.ledger import whole_ledger
from rollrate.allowance.premises import Premises
from rollrate.allowance.restatements import POSITIONS, positions
from rollrate.allowance.roll_forward import ROLL_FORWARD
from rollrate.errors import InputError
from rollrate.panel.panel import Panel
from rollrate.report.page import REPORT_FILE, SUMMARY_FILE
from rollrate.settings import Settings
from rollrate.steps.allowance import CLOSES_SEEN
from rollrate.steps.graph import STEP_OF
from rollrate.steps.run import Arguments
from rollrate.storage.closes import COPIED, FOLDER, RECORD, REOPENED, closes_of, standing_closes
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.lineage import NOTES, notes_of
from rollrate.storage.manifest import published_book
from rollrate.storage.results import Results, StoredResults
from rollrate.storage.status import brief


def close_period(home: Home, book: str, note: str = "") -> Close:
    """Keep the published results' allowance, with all that it rests on."""
    with _holding(home, book) as store:
        results = StoredResults(home, book, store.published())
        _check(results, standing_closes(home, book))
        number = max((each.number for each in closes_of(home, book)), default=0) + 1
        return write_close(results, store.root, number, note)


def write_close(results: Results, root: Path, number: int, note: str = "") -> Close:
    """Write a close's folder, within the book's `root`."""
    files, period = dict(_files(results)), results.facts.cut_off
    close = Close(
        number=number,
        period=period,
        closed=_signed(note),
        release=metadata.version("rollrate"),
        settings=_settings(results).model_dump(mode="json"),
        hashes={name: hashlib.sha256(data).hexdigest() for name, data in files.items()},
        folder=str(root / FOLDER / f"{number:04}-{period:%Y-%m}"),
    )
    # The next run clears away what a kill leaves here.
    scratch = root / f".closing-{uuid.uuid4().hex}"
    try:
        for name, data in (files | {RECORD: close.model_dump_json(indent=1).encode()}).items():
            write_atomically(scratch / name, data)
        (root / FOLDER).mkdir(exist_ok=True)
        system.replace(scratch, Path(close.folder))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return close


def reopen_period(home: Home, book: str, period: date, reason: str) -> Close:
    """Withdraw the latest close. Its files stay, with a record of who reopened it and why."""
    if not reason.strip():
        raise InputError("Say with --reason why the period is reopened. That is kept on record.")
    with _holding(home, book):
        closes = standing_closes(home, book)
        if (close := closed_period(closes, book, period)) is not closes[-1]:
            raise InputError(
                f"{closes[-1].period:%Y-%m} is closed on top of {period:%Y-%m}. Reopen the later periods first."
            )
        write_atomically(Path(close.folder, REOPENED), _signed(reason).model_dump_json(indent=1).encode())
        return close


def closed_period(closes: Closes, book: str, period: date) -> Close:
    for close in closes:
        if close.period == period:
            return close
    known = ", ".join(f"{close.period:%Y-%m}" for close in closes) or "none"
    raise InputError(f"{period:%Y-%m} is not closed for the book {book}. Its closed periods are: {known}.")


@contextmanager
def _holding(home: Home, book: str) -> Iterator[BookStore]:
    """Hold the book as a run does, and then bring the warehouse up to date.

    That is done even after a refusal, since the last attempt may have been killed just before it.
    """
    published_book(home, book)
    lock, store = home.lock(book), BookStore(home, book)
    try:
        lock.acquire(timeout=2)
    except Timeout:
        raise InputError(
            f"The book {book} is being run. Wait for that to end, and check its figures."
        ) from None
    try:
        yield store
    finally:
        try:
            store.catch_up()
        finally:
            lock.release()


def _check(results: Results, closes: Closes) -> None:
    book, period = results.name, results.facts.cut_off
    if closes and closes[-1].period >= period:
        last = f"{closes[-1].period:%Y-%m}"
        raise InputError(
            f"{book} is closed up to {last}, and its results are for {period:%Y-%m}. Run a later month, or reopen "
            f"that one: rollrate reopen {book} {last} --reason TEXT"
        )
    if results.read(ALLOWANCE).is_empty():
        raise InputError(f"{book} has no allowance to close. {results.skipped(ALLOWANCE)}")
    results.read(ROLL_FORWARD)
    if CLOSES_SEEN.load(partial(results.file, STEP_OF[ROLL_FORWARD.name].name)) != [c.number for c in closes]:
        raise InputError(
            f"A period of {book} was reopened after its last run. Run the book again, and then close it."
        )


def _settings(results: Results) -> Settings:
    return Settings(**results.manifest.steps[STEP_OF[ALLOWANCE.name].name].settings)


def _files(results: Results) -> Iterator[tuple[str, bytes]]:
    def rest(
        panel: Panel, premises: Premises, charge_offs: pl.DataFrame, other_charge_offs: pl.DataFrame
    ) -> tuple[Premises, pl.DataFrame]:
        return premises, positions(
            panel, whole_ledger(panel, charge_offs, other_charge_offs), panel.facts.cut_off
        )

    premises, held = Arguments(results, {"settings": _settings(results)}).call(rest)
    manifest = results.manifest
    notes = notes_of(manifest.upstream(STEP_OF[table.name].name for table in COPIED))
    for table, frame in (*((each, results.read(each)) for each in COPIED), (POSITIONS, held), (NOTES, notes)):
        buffer = io.BytesIO()
        frame.write_parquet(buffer)
        yield file_of(table), buffer.getvalue()
    yield SEVERITY_FILE, premises.severity.model_dump_json().encode()
    if premises.champion:
        yield CHAMPION_FILE, premises.champion.model_dump_json().encode()
    if "report" in manifest.steps and not manifest.is_stale("report"):
        yield from (
            (name, page) for name in (REPORT_FILE, SUMMARY_FILE) if (page := results.file("report", name))
        )


def _signed(reason: str) -> Signed:
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):
        user = "unknown"
    return Signed(at=datetime.now(UTC), by=user, reason=brief(reason))
