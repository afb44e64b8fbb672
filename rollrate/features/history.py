"""What a loan's earlier rows say about each of its months. Features are worked out from these rows."""

import polars as pl

from rollrate.panel.panel import Shard
from rollrate.panel.rows import latest, numbered, previous, so_far
from rollrate.panel.states import EXITS, LIVE
from rollrate.panel.terms import with_terms
from rollrate.tables import EXTRA

c = pl.col

RECENT_MONTHS = 12


def loan_months(shard: Shard) -> pl.DataFrame:
    """A shard's open rows, with their terms and with everything that depends on a loan's earlier rows."""
    rows = shard.rows.filter(~c("state").is_in(EXITS).fill_null(False)).drop("file", "line").collect()
    known = shard.terms.collect()
    # An input may come with each month's row, or once with the loan.
    with_loan = {name: f"with_loan_{name}" for name in rows.columns if name.startswith(EXTRA)}
    rows = numbered(with_terms(rows, known.rename(with_loan)))
    rows = rows.join(
        shard.loans.select("loan_id", "sample", c("revolving").fill_null(False)).collect(),
        on="loan_id",
        maintain_order="left",
    )

    late = c("state").is_in(LIVE[1:])
    changed = c("first") | c("state").ne_missing(previous("state"))
    original = pl.coalesce("original_valuation", pl.when(c("ltv") > 0).then(c("original_balance") / c("ltv")))
    rows = rows.with_columns(
        *(pl.coalesce(name, other) for name, other in with_loan.items()),
        first_month=latest(pl.when("first").then("month")),
        months_in_state=c("t") - latest(pl.when(changed).then("t")),
        modification_month=latest(pl.when("modification").then("month")),
        late_before=so_far(late) - late.cast(pl.Int64).fill_null(0),
        original_valuation_month=pl.coalesce("original_valuation_month", "origination_month"),
        reported_valuation=c("valuation"),
        valuation=pl.coalesce("valuation", original),
    ).drop(with_loan.values())

    undated_change = (c("reported_valuation") != previous("reported_valuation")) & c(
        "valuation_month"
    ).is_null()
    dated = pl.coalesce(
        "valuation_month", latest(pl.when(undated_change).then("month")), "original_valuation_month"
    )
    rows = rows.with_columns(
        valuation_month=pl.when(c("reported_valuation").is_null())
        .then("original_valuation_month")
        .otherwise(dated)
    )
    revalued = c("valuation_month") > pl.coalesce(previous("valuation_month"), "original_valuation_month")

    # The count of late reports before the first row of the last 12 calendar months.
    position = c("loan").cast(pl.Int64) * 100_000 + c("t")
    window_start = position.search_sorted(position - RECENT_MONTHS, side="left")
    return rows.with_columns(
        recent_delinquencies=c("late_before") - c("late_before").gather(window_start),
        valuations=pl.when(c("valuation").is_not_null()).then(1 + so_far(revalued)),
    )
