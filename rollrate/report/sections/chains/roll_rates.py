"""The whole book's transition matrix."""

from collections.abc import Iterator

import polars as pl

from rollrate.book import Book
from rollrate.models.transitions import TRANSITIONS, book_matrix
from rollrate.panel.states import CHAIN, LIVE
from rollrate.report.blocks import Block, Section, Text, grid
from rollrate.report.charts import Axis, heatmap
from rollrate.report.formats import STATE_NAMES


def _blocks(book: Book) -> Iterator[Block]:
    matrix = book_matrix(book).filter(pl.col("from_state").is_in(LIVE))
    if matrix.is_empty():
        return
    period = {1: "month", 3: "quarter"}.get(book.facts.step, f"period of {book.facts.step} months")
    yield Text(
        f"{matrix['n'].sum():,} moves, each over one {period}. "
        "Moves to maturity, removal or an unknown state are left out."
    )
    seen = matrix.filter(basis="observed")
    for title, column in (("number", "probability"), ("balance", "balance_probability")):
        yield heatmap(
            f"Roll rates over one {period}, by {title}",
            seen,
            Axis("to_state", "To", "text"),
            Axis("from_state", "From", "text"),
            Axis(column, "Probability", "percent"),
            labels=True,
        )
    counts = matrix.pivot("to_state", index="from_state", values="n").with_columns(
        pl.col("from_state").replace(STATE_NAMES)
    )
    yield grid(
        "Moves counted",
        counts,
        {"from_state": ("From", "text")} | {s: (STATE_NAMES[s], "count") for s in CHAIN},
    )


SECTION = Section(
    "Roll rates",
    (TRANSITIONS,),
    _blocks,
    terms=(("Roll rate", "The share of loans in one state that are in another at the next report."),),
)
