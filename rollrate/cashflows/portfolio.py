"""The loans that are open in a month, with all that is known of them then."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from rollrate.book import Book
from rollrate.errors import TooLittleData
from rollrate.features.build import derive, loan_months
from rollrate.macro.market import Market
from rollrate.notes import note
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
_SAMPLED_LOANS = 2_000
_LOANS_AT_ONCE = 2_000


@dataclass(frozen=True)
class Portfolio:
    """The live and carried loans at the cut-off, or those that were reported open in a `past` month."""

    month: date
    market: Market
    past: bool = False

    def listed(self, book: Book) -> pl.DataFrame:
        """Every loan's `loan_id`, `state` and `balance`. It notes what is unknown of them."""
        loans = pl.concat(self._open(book, index).collect() for index in range(len(book.parts(LOANS.name))))
        if not self.past and (unknown := loans["balance"].null_count()):
            note(
                "warning",
                f"{unknown:,} live loans have no known balance, and are left out of cash flows and losses.",
            )
        if unknown := loans.filter(c("balance") > 0)["state"].null_count():
            note("assumed", f"{unknown:,} live loans have no reported state, and are assumed to be current.")
        loans = _owing(loans)
        if loans.is_empty():
            raise TooLittleData(
                f"no loan was reported open in {self.month:%Y-%m}"
                if self.past
                else f"no loan is live at the cut-off, {self.month:%Y-%m}; "
                "set as_of to an earlier month to value the book then"
            )
        return loans.sort("loan_id")

    def shard(self, book: Book, index: int) -> pl.DataFrame:
        """Each loan's latest row of `loan_months`, dated `month`, with its features. Sorted by id."""
        return self._described(book, index, _owing(self._open(book, index).collect()))

    def sample(self, book: Book, listed: pl.DataFrame) -> pl.DataFrame:
        """The same for enough of the listed loans to show what is typical, whatever the shards."""
        chosen = listed.gather_every(len(listed) // _SAMPLED_LOANS + 1)
        parts = (self._described(book, index, chosen) for index in range(len(book.parts(LOANS.name))))
        return pl.concat(parts, how="vertical_relaxed").sort("loan_id")

    def _open(self, book: Book, index: int) -> pl.LazyFrame:
        if self.past:
            rows = book.parts(PANEL.name)[index].filter(c("month") == self.month, c("state").is_in(LIVE))
            # A rebuilt book's late states come from the outcome.
            rows = rows.filter(state="current") if book.facts.reconstructed else rows
        else:
            rows = book.parts(LOANS.name)[index].filter(c("standing").is_in(["live", "carried"]))
        return rows.select("loan_id", "state", "balance")

    def _described(self, book: Book, index: int, loans: pl.DataFrame) -> pl.DataFrame:
        panel, terms, records = (book.parts(table.name)[index] for table in (PANEL, LOAN_TERMS, LOANS))
        wanted = c("loan_id").is_in(loans["loan_id"].implode())
        rows, known = panel.filter(wanted, c("month") <= self.month).collect(), terms.filter(wanted).collect()
        # A history is far wider once it has its terms, so it is worked on a few loans at a time.
        pieces = rows.with_columns(piece=c("loan_id").rle_id() // _LOANS_AT_ONCE).partition_by(
            "piece", include_key=False
        )
        latest = pl.concat(
            self._latest(loan_months(p.lazy(), known.lazy(), records)) for p in pieces or [rows]
        )
        return derive(latest.join(loans, on="loan_id").sort("loan_id"), self.market)

    def _latest(self, history: pl.DataFrame) -> pl.DataFrame:
        first = derive(history.filter("first"), self.market).select(
            "loan_id", c(*CONDITIONS, "indexed_ltv", "balance").name.prefix(FIRST_REPORTED)
        )
        latest = history.filter("last").drop("state", "balance").join(first, on="loan_id")
        return latest.with_columns(month=pl.lit(self.month))


def _owing(loans: pl.DataFrame) -> pl.DataFrame:
    """A loan whose state was never given counts as current."""
    return loans.filter(c("balance") > 0).with_columns(c("state").fill_null("current"))
