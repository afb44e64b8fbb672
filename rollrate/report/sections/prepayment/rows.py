"""Forecasts beside what happened."""

import polars as pl

from rollrate.features.pools import POOL_MONTHS, annual
from rollrate.models.prepayment.tables import POOL_FORECASTS
from rollrate.storage.results import Results

c = pl.col


def scored(book: Results, sample: str, models: list[str]) -> pl.DataFrame:
    """Rows of `pool_months`, with each `model` and its `forecast` SMM."""
    forecasts = book.scan(POOL_FORECASTS).filter(c("sample") == sample, c("model").is_in(models))
    return (
        forecasts.select("model", "pool", "month", forecast="smm")
        .join(book.scan(POOL_MONTHS), on=["pool", "month"], maintain_order="left")
        .collect()
    )


def pooled_cpr(smm: str) -> pl.Expr:
    """The CPR of some pool-months taken together."""
    return annual((c(smm) * c("begin_balance")).sum() / c("begin_balance").sum())
