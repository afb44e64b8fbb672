"""The tables of a book's segments, and of the maps behind them."""

from typing import NamedTuple

from rollrate.panel.tables import LOAN_ID
from rollrate.tables import Column, Table

_NAME = Column("segment", "text", "The segment's name, drawn from what sets its loans apart.")
_NODE = (Column("row", "count", "The node's row on the map."), Column("column", "count", "Its column."))
POPULATION = Column(
    "population",
    "text",
    "Which map: that of the loans modified by the cut-off, or that of the others.",
    ("modified", "unmodified"),
)


class MapTables(NamedTuple):
    members: Table
    summary: Table
    profiles: Table
    nodes: Table
    planes: Table
    training: Table
    elbow: Table


def _declare(stem: str, which: str, *by: Column) -> MapTables:
    return MapTables(
        Table(f"{stem}s", f"Each loan's segment on {which}.", (LOAN_ID,), (*by, _NAME)),
        Table(
            f"{stem}_summary",
            f"The size and record of each segment on {which}.",
            (*by, _NAME),
            (
                Column("loans", "count", "Loans in the segment, open or closed."),
                Column("balance", "money", "Their balance in the portfolio at the cut-off."),
                Column("defaulted", "count", "Loans ever reported 90 days late or liquidated."),
            ),
        ),
        Table(
            f"{stem}_profiles",
            f"Statistics of the origination fields for each segment on {which}.",
            (
                *by,
                _NAME,
                Column("field", "text", "The origination field."),
                Column(
                    "statistic",
                    "text",
                    "`minimum`, `maximum`, `mean`, `median` or `mode`; for a category, `share: <category>` or "
                    "`mode: <category>`; or the share `missing`.",
                ),
            ),
            (Column("value", "number", "In the field's own unit, or a share of the segment's loans."),),
        ),
        Table(
            f"{stem}_nodes",
            f"The nodes of {which}.",
            (*by, *_NODE),
            (
                Column("loans", "count", "Loans nearest to the node."),
                Column("distance", "number", "Mean distance to its neighbours (the U-matrix); at most 1."),
                _NAME,
            ),
        ),
        Table(
            f"{stem}_planes",
            f"Each field's value at each node of {which}.",
            (*by, Column("field", "text", "A numeric field, or `<field>: <category>`."), *_NODE),
            (Column("value", "number", "In the field's own unit, or the category's share."),),
        ),
        Table(
            f"{stem}_training",
            f"Progress in training {which}.",
            (*by, Column("epoch", "count", "Passes over the loans so far.")),
            (Column("error", "number", "Mean distance from a loan to its node, in standard deviations."),),
        ),
        Table(
            f"{stem}_elbow",
            f"The fit of each number of segments on {which}.",
            (*by, Column("clusters", "count", "The number of segments.")),
            (
                Column("within_ss", "number", "Sum of squares of the standardised fields within segments."),
                Column("chosen", "flag", "Whether this is the number used."),
            ),
        ),
    )


BOOK_MAP = _declare("segment", "the whole book's map")
MODIFICATION_MAPS = _declare("modification_segment", "the maps of modified and unmodified loans", POPULATION)
SEGMENTS = BOOK_MAP.members
"""It is empty if the book is too small to map."""
