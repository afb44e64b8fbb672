"""Rows for each product that fit a page, however many products there are."""

import polars as pl

from rollrate.report.sections.risk.wording import spoken

c = pl.col
ALL = "All"
PRODUCT = {"product": ("Product", "text")}
_MOST_PRODUCTS = 8


def known_sum(name: str) -> pl.Expr:
    """NULL, and not 0, where nothing is known."""
    return pl.when(c(name).count() > 0).then(c(name).sum()).alias(name)


def share(part: pl.Expr, whole: str) -> pl.Expr:
    return pl.when(c(whole) > 0).then(part / c(whole))


def largest_products(rows: pl.DataFrame, *amounts: str) -> pl.DataFrame:
    """The products by balance, the smallest as one row, and then the book. Only `amounts` are added up."""
    rows = rows.sort("balance", "product", descending=[True, False]).with_columns(spoken("product"))
    sums = [known_sum(name) for name in ("balance", *amounts)]
    parts = [rows]
    if len(rows) > _MOST_PRODUCTS:
        rest = rows[_MOST_PRODUCTS - 1 :]
        parts = [rows[: _MOST_PRODUCTS - 1], rest.select(*sums, product=pl.lit(f"{len(rest)} others"))]
    if len(rows) > 1:
        parts.append(rows.select(*sums, product=pl.lit(ALL)))
    return pl.concat(parts, how="diagonal")
