"""The book's totals by month."""

import polars as pl

from rollrate.panel.panel import Panel


def book_months(panel: Panel) -> pl.DataFrame:
    key = ("month", pl.col("state").fill_null("unknown"))
    amounts = pl.col("balance", "begin_balance", "prepaid").sum()
    shards = [shard.rows.group_by(key).agg(amounts, loans=pl.len()).collect() for shard in panel.shards]
    totals = (
        pl.concat(shards).group_by(key).agg(amounts.round(2), pl.col("loans").sum()).sort("month", "state")
    )
    unknown = ["prepaid"] if panel.facts.withheld("exits", "schedule") else []
    unknown = ["balance", "begin_balance", "prepaid"] if panel.facts.withheld("balances") else unknown
    return totals.with_columns(pl.lit(None, pl.Float64).alias(name) for name in unknown)
