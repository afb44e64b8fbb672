"""Where a parameter came from, so that an assumed one can be marked wherever it shows."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import polars as pl

from rollrate.tables import Column

BASIS = (
    Column("basis", "text", "How it was found.", ("observed", "modelled", "assumed")),
    Column("source", "text", "The same in words."),
)
ASSUMED = Column("assumed", "text", "The parameters that are assumed, if any. `notes` says how.")


class Basis(NamedTuple):
    kind: Literal["observed", "modelled", "assumed"]
    source: str


def assumed_names(bases: Mapping[str, Basis]) -> pl.Expr:
    """A table's `assumed` column: the parameters that are, or NULL."""
    names = ", ".join(name for name, basis in bases.items() if basis.kind == "assumed")
    return pl.lit(names or None, pl.String).alias("assumed")
