"""The HTML report."""

import polars as pl

from assets.step import step
from resources.lake import REPORT_FILE
from resources.stored_book import StoredBook
from resources.warehouse import lineage_of, notes_of
from rollrate.report.page import NEEDS, REPORT, render
from rollrate.tables import Frames


@step("report", [REPORT], needs=NEEDS)
def report(book: StoredBook) -> Frames:
    settings = {name: entry.settings for name, entry in book.visible.steps.items()}
    page = render(book, notes_of(book.visible), lineage_of(book.visible), settings).encode()
    book.save(REPORT_FILE, page)
    home = book.store.home
    return {"report": pl.DataFrame({"path": [home.portable(home.report(book.name))], "bytes": [len(page)]})}


STEPS = (report,)
