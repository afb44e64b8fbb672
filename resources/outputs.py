"""What people read: the warehouse, the report, the note beside the tapes, and the champions' aliases.

Each follows a book's published results and its failure. One that cannot be brought up to date now, because a file is
open or MLflow is down, is marked as behind and tried again later. It never fails a run that has published.
"""

import html
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from resources.inbox import folder_of, post_notice
from resources.registry import move_promised_aliases
from resources.warehouse import build_warehouse
from rollrate import system
from rollrate.report.page import REPORT_FILE, SUMMARY_FILE
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.manifest import PUBLISHED, Manifest
from rollrate.storage.status import behind_marker, brief, recorded_failure

FAILED_NOTICE = "~FAILED.txt"
_BANNER = (
    '<body>\n<p role="alert" style="margin: 0 0 16px; padding: 14px 24px; background: #a61b1b; color: #fff; '
    'font-weight: 600; white-space: pre-wrap; overflow-wrap: anywhere">{}</p>'
)
_LATER = "`rollrate ui` tries again every minute, and so does the next run."


def show(home: Home, book: str) -> None:
    """Safe to repeat. The caller holds the book's draft."""
    root, failure = home.lake / book, recorded_failure(home, book)
    published = Manifest.read(root / PUBLISHED)
    if published.steps:
        with (
            home.lock(".warehouse"),
            _or_marked(
                behind_marker(home, "warehouse"),
                f"{home.warehouse.name} could not be replaced, so it still shows earlier results. The report and "
                "`rollrate sql` have the latest. Close any program that has the file open, or make room on the disk.",
            ),
        ):
            build_warehouse(home)
    with _or_marked(behind_marker(home, "report", book), f"The report of {book} is an earlier one."):
        for entry in published.steps.values():
            for file in {REPORT_FILE, SUMMARY_FILE} & set(entry.saved):
                page = (root / entry.folder / file).read_bytes()
                if failure:
                    page = page.replace(
                        b"<body>", _BANNER.format(html.escape(failure.text(book))).encode(), 1
                    )
                write_atomically(home.report(book).with_name(file), page)
    if folder := folder_of(home, book):
        post_notice(folder / FAILED_NOTICE, [failure.text(book)] if failure else [])
    with _or_marked(
        behind_marker(home, "aliases", book),
        f"The results of {book} are published, but MLflow's alias `champion` has not moved to their models.",
    ):
        move_promised_aliases(home, book)


@contextmanager
def _or_marked(marker: Path, text: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # The first cause stands, so that one trouble is announced once.
        if not marker.exists():
            write_atomically(marker, f"{text} {_LATER} The cause: {brief(str(error), 300)}".encode())
    else:
        if marker.exists():
            system.remove(marker)
