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
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.months import months_between
from rollrate.notes import note
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import LIVE
from rollrate.tables import EXTRA

c = pl.col
FIRST_REPORTED = "then_"
"""The prefix of a feature's value in the loan's first report."""
CONDITIONS = (*moved_by(*MEASURES), "modified", "rate", "valuation_ltv", "valuations")
"""The features that change with events, and not with the mere passing of time. So may any that a book declares."""
OVERDUE_MONTHS = 3
"""Principal that is this long past its maturity is in default, whatever the tape says."""

_SAMPLED_LOANS = 2_000
_LOANS_AT_ONCE = 2_000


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

    def listed(self, panel: Panel) -> pl.DataFrame:
        """Every loan's `loan_id`, `state`, `balance`, `product` and `revolving`. It notes what is unknown of them."""
        loans = pl.concat(self._open(shard).collect() for shard in panel.shards)
        if not self.past and (unknown := loans["balance"].null_count()):
            note(
                "warning",
                f"{unknown:,} live loans have no known balance, and are left out of cash flows and losses.",
            )
        if len(blank := loans.filter(c("balance") > 0, c("state").is_null())):
            note(
                "assumed",
                f"{len(blank):,} live loans have no reported state, and are assumed to be current.",
                float(blank["balance"].sum()),
            )
        loans = _owing(loans)
        if not (loans["balance"] > 0).any():
            raise TooLittleData(
                f"no term loan was reported open in {self.month:%Y-%m}"
                if self.past
                else f"no loan is live at the cut-off, {self.month:%Y-%m}; "
                "set as_of to an earlier month to value the book then"
            )
        return loans.sort("loan_id")

    def described(self, shard: Shard) -> pl.DataFrame:
        """Each loan's latest row of `loan_months`, dated `month`, with its features. Sorted by id."""
        return self.describe(shard, _owing(self._open(shard).collect()))

    def sample(self, panel: Panel, listed: pl.DataFrame) -> pl.DataFrame:
        """The same for enough of the listed loans to show what is typical, whatever the shards."""
        return self.some(panel, listed["loan_id"].gather_every(len(listed) // _SAMPLED_LOANS + 1))

    def some(self, panel: Panel, ids: pl.Series) -> pl.DataFrame:
        """The same for the loans with these ids."""
        wanted = c("loan_id").is_in(ids.implode())
        parts = (
            self.describe(shard, _owing(self._open(shard).filter(wanted).collect())) for shard in panel.shards
        )
        return pl.concat(parts, how="vertical_relaxed").sort("loan_id")

    def _open(self, shard: Shard) -> pl.LazyFrame:
        # A book stored before it had products has neither column.
        loans = shard.loans.with_columns(c("product").fill_null(WHOLE_BOOK), c("revolving").fill_null(False))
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
        rows, known = (
            shard.rows.filter(wanted, c("month") <= self.month).collect(),
            shard.terms.filter(wanted).collect(),
        )
        # A history is far wider once it has its terms, so it is worked on a few loans at a time.
        pieces = rows.with_columns(piece=c("loan_id").rle_id() // _LOANS_AT_ONCE).partition_by(
            "piece", include_key=False
        )
        latest = pl.concat(
            self._latest(loan_months(Shard(p.lazy(), shard.loans, known.lazy()))) for p in pieces or [rows]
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


def _owing(loans: pl.DataFrame) -> pl.DataFrame:
    """A loan whose state was never given counts as current."""
    kept = loans.filter((c("balance") > 0) | (c("revolving") & c("balance").is_not_null()))
    return kept.with_columns(c("state").fill_null("current"), c("balance").clip(0))
