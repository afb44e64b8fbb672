"""The book's totals by month."""

import polars as pl

from rollrate.panel.panel import Panel


def book_months(panel: Panel) -> pl.DataFrame:
    key = ("month", pl.col("state").fill_null("unknown"))
    amounts = pl.col("balance", "begin_balance", "prepaid").sum()
    shards = [shard.rows.group_by(key).agg(amounts, loans=pl.len()).collect() for shard in panel.shards]
    return pl.concat(shards).group_by(key).agg(amounts.round(2), pl.col("loans").sum()).sort("month", "state")
