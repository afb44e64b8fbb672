"""Words and small frames that these sections share."""

import polars as pl

from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.models.segments.tables import BOOK_MAP
from rollrate.report.formats import STATE_NAMES
from rollrate.storage.results import Results

STATE = pl.col("from_state").replace(STATE_NAMES)
"""The starting state, as a reader sees it."""


def period(book: Results) -> str:
    return {1: "month", 3: "quarter"}.get(book.facts.step, f"period of {book.facts.step} months")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def labels(summary: pl.DataFrame) -> dict[str, str]:
    """Each segment's name behind the number that it has on the map."""
    return {name: f"{place}. {capitalised(name)}" for place, name in enumerate(summary["segment"], 1)}


def by_segment(book: Results, frame: pl.DataFrame) -> pl.DataFrame:
    """The rows of the whole book and then of each segment, largest first, with a `label`."""
    named = {WHOLE_BOOK: "Whole book"} | labels(book.read(BOOK_MAP.summary))
    order = pl.DataFrame({"segment": list(named), "label": list(named.values())})
    return order.join(frame, on="segment", maintain_order="left_right")
