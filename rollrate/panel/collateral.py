"""Reduce a loan's properties to one description, so that joining them repeats no balance."""

import polars as pl

from rollrate.panel.records import with_fields

_SUMMED = ("valuation", "original_valuation")
_OF_THE_LARGEST = (
    "region",
    "occupancy",
    "property_type",
    "ltv",
    "current_ltv",
    "valuation_month",
    "original_valuation_month",
)
_MONTHLY = ("valuation", "valuation_month", "current_ltv")


def by_loan(collateral: pl.DataFrame) -> pl.DataFrame:
    """One row for each loan and report: values are added, and the rest describes the largest property."""
    return (
        with_fields(collateral, *_SUMMED, *_OF_THE_LARGEST)
        .sort("loan_id", "month", "valuation", "property_id")
        .group_by("loan_id", "month", maintain_order=True)
        .agg(
            *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in _SUMMED),
            pl.col(*_OF_THE_LARGEST, "tape", "line").last(ignore_nulls=True),
        )
    )


def with_valuations(rows: pl.DataFrame, properties: pl.DataFrame) -> pl.DataFrame:
    """Rows, with the valuation that was the latest in their month."""
    dated = properties.select("loan_id", pl.coalesce("month", "valuation_month"), *_MONTHLY).drop_nulls(
        "month"
    )
    joined = rows.drop(*_MONTHLY, strict=False).join_asof(
        dated.sort("loan_id", "month"), on="month", by="loan_id", check_sortedness=False
    )
    # Several loans can share a property, and then only the reported ratio gives each one's share of it.
    share = pl.when((pl.col("current_ltv") > 0) & (pl.col("balance") > 0)).then(
        pl.col("balance") / pl.col("current_ltv")
    )
    return joined.with_columns(valuation=pl.coalesce(share, "valuation"))
