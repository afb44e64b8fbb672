"""The loans that are open in a month, with all that is known of them then."""

from datetime import date

import polars as pl

from rollrate.book import Book
from rollrate.errors import TooLittleData
from rollrate.notes import note
from rollrate.panel.features import derive, loan_months
from rollrate.panel.market import Market
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOAN_TERMS, LOANS, PANEL

c = pl.col
FIRST_REPORTED = "then_"
"""The prefix of a feature's value in the loan's first report."""
CONDITIONS = (
    *("incentive", "mean_incentive", "house_price_change", "unemployment"),
    *("modified", "months_since_modification"),
)
"""The features that change with events, and not with the mere passing of time."""


def starting_portfolio(book: Book, market: Market) -> pl.DataFrame:
    """Live and carried loans at the cut-off. One whose state was never given counts as current."""
    live = book.scan(LOANS).filter(c("standing").is_in(["live", "carried"]))
    loans = live.select("loan_id", "state", "balance").collect()
    if unknown := loans["balance"].null_count():
        note(
            "warning",
            f"{unknown:,} live loans have no known balance, and are left out of cash flows and losses.",
        )
    loans = loans.filter(c("balance") > 0)
    if loans.is_empty():
        raise TooLittleData(
            f"no loan is live at the cut-off, {book.facts.cut_off:%Y-%m}; "
            "set as_of to an earlier month to value the book then"
        )
    if unknown := loans["state"].null_count():
        note("assumed", f"{unknown:,} live loans have no reported state, and are assumed to be current.")
    return _described(book, market, loans.with_columns(c("state").fill_null("current")), book.facts.cut_off)


def past_portfolio(book: Book, market: Market, month: date) -> pl.DataFrame:
    """The loans that were reported open in an earlier month."""
    rows = book.scan(PANEL).filter(c("month") == month, c("state").is_in(LIVE), c("balance") > 0)
    loans = rows.select("loan_id", "state", "balance").collect()
    if loans.is_empty():
        raise TooLittleData(f"no loan was reported open in {month:%Y-%m}")
    return _described(book, market, loans, month)


def _described(book: Book, market: Market, loans: pl.DataFrame, month: date) -> pl.DataFrame:
    """Each loan's latest row of `loan_months`, dated `month`, with its features. Sorted by id."""
    wanted, parts = loans.lazy().select("loan_id"), []
    for panel, terms, records in book.shards(PANEL, LOAN_TERMS, LOANS):
        rows = panel.filter(c("month") <= month).join(wanted, on="loan_id", how="semi", maintain_order="left")
        history = loan_months(rows, terms, records)
        first = derive(history.filter("first"), market).select(
            "loan_id", c(*CONDITIONS, "indexed_ltv", "balance").name.prefix(FIRST_REPORTED)
        )
        parts.append(history.filter("last").drop("state", "balance").join(first, on="loan_id"))
    latest = pl.concat(parts).join(loans, on="loan_id").with_columns(month=pl.lit(month))
    return derive(latest.sort("loan_id"), market)
