"""The loans that are open in a month, with all that is known of them then."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl
import polars.selectors as cs

from rollrate.errors import TooLittleData
from rollrate.features.build import derive
from rollrate.features.catalogue import moved_by
from rollrate.features.history import loan_months
from rollrate.macro.market import Market
from rollrate.macro.series import MEASURES
from rollrate.months import months_between
from rollrate.notes import note
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import LIVE
from rollrate.parts import gathered
from rollrate.tables import EXTRA

c = pl.col
FIRST_REPORTED = "then_"
"""The prefix of a feature's value in the loan's first report."""
CONDITIONS = (*moved_by(*MEASURES), "modified", "rate", "valuation_ltv", "valuations")
"""The features that change with events, and not with the mere passing of time. So may any that a book declares."""
OVERDUE_MONTHS = 3
"""Principal that is this long past its maturity is in default, whatever the tape says."""

_SAMPLED_LOANS = 2_000
_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True)
class Portfolio:
    """The live and carried loans at the cut-off, or the term loans that were reported open in a `past` month.

    A line of credit that owes nothing belongs to it, since its limit can still be drawn.
    """

    month: date
    market: Market
    past: bool = False
    states: Sequence[str] = LIVE
    """The states that a loan in a past month must have been in."""

    def census(self, panel: Panel) -> pl.DataFrame:
        """Each `product`'s `loans`, `balance` and `lines` of credit. It notes what is unknown of the loans."""
        unknown, stateless, parts = 0, [], []
        sums = {"loans": pl.len(), "balance": c("balance").sum(), "lines": c("revolving").sum()}
        for shard in panel.shards:
            loans = self._open(shard).collect()
            unknown += loans["balance"].null_count()
            stateless.append(loans.filter(c("balance") > 0, c("state").is_null()).select("balance"))
            parts.append(_owing(loans.lazy()).group_by("product").agg(**sums).collect())
        if unknown and not self.past:
            note(
                "warning",
                f"{unknown:,} live loans have no known balance, and are left out of cash flows and losses.",
            )
        if len(blank := pl.concat(stateless)):
            note(
                "assumed",
                f"{len(blank):,} live loans have no reported state, and are assumed to be current.",
                float(blank["balance"].sum()),
            )
        products = pl.concat(parts).group_by("product").sum().sort("product")
        if not (products["balance"] > 0).any():
            raise TooLittleData(
                f"no term loan was reported open in {self.month:%Y-%m}"
                if self.past
                else f"no loan is live at the cut-off, {self.month:%Y-%m}; "
                "set as_of to an earlier month to value the book then"
            )
        return products

    def listed(self, shard: Shard) -> pl.LazyFrame:
        """Each loan's `loan_id`, `state`, `balance`, `product` and `revolving`."""
        return _owing(self._open(shard))

    def described(self, shard: Shard) -> pl.DataFrame:
        """Each loan's latest row of `loan_months`, dated `month`, with its features. Sorted by id."""
        return self.describe(shard, self.listed(shard).collect())

    def sample(self, panel: Panel, product: str) -> pl.DataFrame:
        """The same for enough of a product's loans to show what is typical, whatever the shards."""
        ids = gathered(self.listed(shard).filter(product=product).select("loan_id") for shard in panel.shards)
        return self.some(panel, ids["loan_id"].sort().gather_every(len(ids) // _SAMPLED_LOANS + 1))

    def some(self, panel: Panel, ids: pl.Series) -> pl.DataFrame:
        """The same for the loans with these ids."""
        return self.described(panel.only(ids))

    def _open(self, shard: Shard) -> pl.LazyFrame:
        loans = shard.loans
        if self.past:
            rows = shard.rows.filter(c("month") == self.month, c("state").is_in(self.states))
            rows = rows.join(
                loans.select("loan_id", "product", "revolving").filter(~c("revolving")), on="loan_id"
            )
        else:
            rows = loans.filter(c("standing").is_in(["live", "carried"]))
        return rows.select("loan_id", "state", "balance", "product", "revolving")

    def describe(self, shard: Shard, loans: pl.DataFrame) -> pl.DataFrame:
        """As `described`, for any loans with the columns of `listed`."""
        wanted = c("loan_id").is_in(loans["loan_id"].implode())
        rows = shard.rows.filter(wanted, c("month") <= self.month).collect()
        records, known = (table.filter(wanted).collect().lazy() for table in (shard.loans, shard.terms))
        # A history is far wider once it has its terms, so it is worked on some whole loans at a time.
        start = pl.when(c("loan_id").is_first_distinct()).then(pl.int_range(pl.len())).forward_fill()
        pieces = rows.with_columns(piece=start // _ROWS_AT_ONCE).partition_by("piece", include_key=False)
        latest = pl.concat(
            self._latest(loan_months(Shard(p.lazy(), records, known))) for p in pieces or [rows]
        )
        latest = latest.join(loans, on="loan_id").sort("loan_id")
        if not self.past:
            latest = latest.with_columns(state=pl.when(overdue()).then(pl.lit("dpd90")).otherwise("state"))
        return derive(latest, self.market)

    def _latest(self, history: pl.DataFrame) -> pl.DataFrame:
        first = derive(history.filter("first"), self.market).select(
            "loan_id",
            (cs.by_name(*CONDITIONS, "balance") | cs.starts_with(EXTRA)).name.prefix(FIRST_REPORTED),
        )
        latest = (
            history.filter("last").drop("state", "balance", "product", "revolving").join(first, on="loan_id")
        )
        return latest.with_columns(month=pl.lit(self.month))


def overdue() -> pl.Expr:
    """Whether a loan's principal is long past its maturity. A line's date is only that of its renewal."""
    return ((months_between("maturity_month", "month") >= OVERDUE_MONTHS) & ~c("revolving")).fill_null(False)


def _owing(loans: pl.LazyFrame) -> pl.LazyFrame:
    """A loan whose state was never given counts as current."""
    kept = loans.filter((c("balance") > 0) | (c("revolving") & c("balance").is_not_null()))
    return kept.with_columns(c("state").fill_null("current"), c("balance").clip(0))
