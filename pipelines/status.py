"""How each book of a home stands, and the warnings that go with its results."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from resources.inbox import fingerprint, survey
from rollrate.allowance.ecl import ALLOWANCE, STANDARD_NAMES
from rollrate.errors import InputError
from rollrate.report.sections.risk.allowance import summary_of
from rollrate.report.sections.risk.wording import assumed
from rollrate.settings import HOME_MARKER
from rollrate.storage.closes import standing_closes
from rollrate.storage.home import Home
from rollrate.storage.manifest import PUBLISHED, Manifest
from rollrate.storage.results import StoredResults
from rollrate.storage.status import standing_failure, troubles

UI_LOCK = ".ui"
_COLUMNS = ("book", "cut-off", "allowance", "closed to", "last run (UTC)", "state")


def warn_of_troubles(home: Home, books: Iterable[str]) -> list[str]:
    """Print whatever keeps these books' results from being up to date, and return it."""
    texts = list(dict.fromkeys(trouble.text for book in books for trouble in troubles(home, book)))
    for text in texts:
        print(f"warning: {text}", file=sys.stderr)
    return texts


def print_status(home: Home) -> None:
    if not (home.path / HOME_MARKER).exists():
        raise InputError(f"{home.path} is not a home yet. Make it one with `rollrate run`, or check --home.")
    folders, unread = survey(home)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in _COLUMNS:
        table.add_column(name, justify="right" if name == "allowance" else "left", overflow="fold")
    remarks = []
    for book in sorted({*home.books(), *folders}):
        manifest = Manifest.read(home.lake / book / PUBLISHED)
        failure = standing_failure(home, book)
        state, remark = ("failed", "") if failure else _state(home, book, manifest, folders.get(book))
        times = [at for at in (manifest.built_at, failure and failure.at) if isinstance(at, datetime)]
        last = f"{max(times):%Y-%m-%d %H:%M}" if times else "never"
        cut_off, allowance, caveat = figures_of(StoredResults(home, book, manifest))
        closed = next((f"{close.period:%Y-%m}" for close in reversed(standing_closes(home, book))), "-")
        cells = (book, cut_off, allowance, closed, last)
        running = home.is_locked(book)
        table.add_row(*map(Text, cells), Text("running" if running else state, "red" if failure else ""))
        remarks += [*(trouble.text for trouble in troubles(home, book)), "" if running else remark, caveat]
    if table.row_count:
        Console(width=None if sys.stdout.isatty() else 100_000).print(table)
    else:
        print(f"{home.path} has no books.")
    watching = (
        "is watching the inbox" if home.is_locked(UI_LOCK) else "is not running, so the inbox is not watched"
    )
    for text in filter(None, dict.fromkeys([*remarks, *unread, f"`rollrate ui` {watching}."])):
        print(f"\n{text}")


def files_changed(home: Home, book: str, manifest: Manifest) -> str:
    """A sentence, if the book's files are no longer those that its results were built from."""
    if manifest.source and (read := manifest.steps["raw"].files):
        folder = home.path / manifest.source.folder
        if read != fingerprint(folder):
            return f"The files in {folder} have changed since {book} was built from them."
    return ""


def _state(home: Home, book: str, manifest: Manifest, inbox: Path | None) -> tuple[str, str]:
    """A word for a book that has no failure, and any sentence that explains it."""
    if not manifest.source or "raw" not in manifest.steps:
        empty = inbox and not fingerprint(inbox)
        return ("no tapes", f"inbox/{inbox.name} holds no tape.") if inbox and empty else ("waiting", "")
    if changed := files_changed(home, book, manifest):
        return "files changed", changed
    if "report" not in manifest.steps or any(map(manifest.is_stale, manifest.steps)):
        return "partial", f"Some tables of {book} are missing or out of date. Run it without --until."
    return "behind" if troubles(home, book) else "ok", ""


def figures_of(results: StoredResults) -> tuple[str, str, str]:
    """The cut-off, the allowance, and what qualifies that. A figure that is missing or out of date is a dash."""
    cut_off = "-"
    with suppress(InputError):
        facts = results.facts
        cut_off = f"{facts.cut_off:%Y-%m}"
        if reason := results.skipped(ALLOWANCE):
            return cut_off, "withheld", f"{results.name}: {reason}"
        summary = summary_of(results)
        caveat = f"{'The data is synthetic.' if facts.synthetic else ''} {assumed(summary)}".strip()
        unit = f" {facts.currency}" if facts.currency else ""
        total = ", ".join(
            f"{summary.filter(standard=each)['allowance'].sum():,.0f}{unit} {STANDARD_NAMES[each]}"
            for each in reversed(results.settings.ecl.leading)
        )
        return cut_off, total, caveat and f"The allowance of {results.name}: {caveat}"
    return cut_off, "-", ""
