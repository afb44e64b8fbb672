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


def assumed_in(marks: pl.Series) -> list[str]:
    """The parameters that some rows' `assumed` marks name, once each."""
    distinct = marks.drop_nulls().unique(maintain_order=True)
    return list(dict.fromkeys(name for mark in distinct for name in mark.split(", ")))


def merged(products: Mapping[str, Mapping[str, Basis]]) -> dict[str, Basis]:
    """The book's bases, from each product's. A parameter is assumed if it is for any product."""
    if len(products) == 1:
        return dict(*products.values())
    found = {}
    for name in dict.fromkeys(name for bases in products.values() for name in bases):
        each = {product: bases[name] for product, bases in products.items() if name in bases}
        kind = min(basis.kind for basis in each.values())  # Assumed sorts first, and observed last.
        found[name] = Basis(kind, " | ".join(f"{product}: {basis.source}" for product, basis in each.items()))
    return found
