"""The audited panel, and what is derived from it row by row."""

from collections.abc import Iterator

from assets.checks import Check
from assets.step import step
from resources.lake import TAPES_FILE
from resources.stored_book import StoredBook
from rollrate.features.build import FEATURES, build_features
from rollrate.features.pools import POOL_LOANS, POOL_MONTHS, build_pools
from rollrate.macro.series import MACRO
from rollrate.panel import tables as t
from rollrate.panel.audit import unreconciled
from rollrate.panel.build import build_panel
from rollrate.panel.labels import label_rows
from rollrate.panel.totals import book_months
from rollrate.tables import Frames
from rollrate.tapes.deliveries import TAPES

RECONCILED = Check("lines_reconciled", t.LINE_COUNTS, "Every line read is accounted for once.", unreconciled)


@step(
    "panel",
    [t.PANEL, t.LOANS, t.LOAN_TERMS, t.BOOK_FACTS, t.REJECTS, t.FLAGS, t.QUALITY, t.LINE_COUNTS],
    needs=[t.RAW],
    checks=[RECONCILED],
)
def panel(book: StoredBook) -> Iterator[Frames]:
    return build_panel(TAPES.validate_json(book.load(TAPES_FILE) or b""), book.store.cache, book.settings)


@step("panel", [t.BOOK_MONTHS], needs=[t.PANEL])
def totals(book: StoredBook) -> Frames:
    return {"book_months": book_months(book)}


@step("features", [t.LABELS], needs=[t.PANEL])
def labels(book: StoredBook) -> Iterator[Frames]:
    return ({"labels": label_rows(rows, book.facts.cut_off)} for (rows,) in book.shards(t.PANEL))


@step("features", [FEATURES], needs=[t.PANEL, t.LOAN_TERMS, MACRO])
def features(book: StoredBook) -> Iterator[Frames]:
    return ({"features": shard} for shard in build_features(book))


@step("features", [POOL_MONTHS, POOL_LOANS], needs=[FEATURES, t.LOANS], title="pools")
def pools(book: StoredBook) -> Frames:
    return build_pools(book)


STEPS = (panel, totals, labels, features, pools)
