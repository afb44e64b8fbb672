"""Files in: the tapes."""

from functools import partial

import polars as pl

from rollrate.notes import note
from rollrate.panel.tables import RAW
from rollrate.settings import Settings
from rollrate.spread import Spread, in_turn
from rollrate.steps.step import Artifact, Folders, Made, step
from rollrate.tapes.deliveries import TAPES, parse_ahead, read_deliveries, unparsed

TAPES_FILE = "tapes.json"
PARSED = Artifact.in_file("tapes", TAPES_FILE, TAPES.dump_json, TAPES.validate_json)


@step("tapes", "reading the tapes", [RAW], keeps=[PARSED])
def raw(folders: Folders, settings: Settings, spread: Spread) -> Made:
    if spread is not in_turn:
        parse = partial(parse_ahead, folders.tapes, settings=settings, cache=folders.cache)
        list(spread(partial(parse, name) for name in unparsed(folders.tapes, settings, folders.cache)))
    tapes = read_deliveries(folders.tapes, settings, folders.cache)
    if folders.last_origin:
        note(
            "warning",
            f"These results replace those of the book that was read from {folders.last_origin}.",
            0.0,
        )
    rows = [tape.model_dump(include=set(RAW.schema)) for tape in tapes]
    return {"raw": pl.DataFrame(rows, infer_schema_length=None).with_row_index("delivery", 1), PARSED: tapes}
