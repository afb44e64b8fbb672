"""Files in: the tapes and the macro series."""

from functools import partial

import polars as pl

from assets.step import step
from resources.lake import TAPES_FILE
from resources.stored_book import StoredBook
from resources.workers import broker
from rollrate.macro.series import MACRO, read_macro
from rollrate.notes import note
from rollrate.panel.tables import RAW
from rollrate.tables import Frames
from rollrate.tapes.deliveries import TAPES, parse_ahead, read_deliveries
from rollrate.tapes.formats.sources import find_files


@step("tapes", [RAW])
def raw(book: StoredBook) -> Frames:
    if broker():
        parse = partial(parse_ahead, book.folder, settings=book.settings, cache=book.store.cache)
        list(
            book.spread([partial(parse, name) for name in find_files(book.folder, book.settings.tape.ignore)])
        )
    tapes = read_deliveries(book.folder, book.settings, book.store.cache)
    book.save(TAPES_FILE, TAPES.dump_json(tapes))
    last = book.store.published().source
    if last and last.folder != book.source.folder:
        note(
            "warning",
            f"These results replace those of the book {book.name} that was read from {last.folder}.",
        )
    rows = [tape.model_dump(include=set(RAW.schema)) for tape in tapes]
    return {"raw": pl.DataFrame(rows, infer_schema_length=None).with_row_index("delivery", 1)}


@step("tapes", [MACRO])
def macro(book: StoredBook) -> Frames:
    return {"macro": read_macro(book.macro_folder, book.settings.macro)}


STEPS = (raw, macro)
