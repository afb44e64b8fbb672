"""The book's totals by month."""

import polars as pl

from rollrate.book import Book
from rollrate.panel.tables import PANEL


def book_months(book: Book) -> pl.DataFrame:
    key = ("month", pl.col("state").fill_null("unknown"))
    amounts = pl.col("balance", "begin_balance", "prepaid").sum()
    shards = [panel.group_by(key).agg(amounts, loans=pl.len()).collect() for (panel,) in book.shards(PANEL)]
    return pl.concat(shards).group_by(key).agg(amounts.round(2), pl.col("loans").sum()).sort("month", "state")
