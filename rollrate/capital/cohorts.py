"""The book's own asset correlation, from its default rate in years that do not overlap."""

from datetime import date

import polars as pl

from rollrate.capital.correlation import fit_correlation
from rollrate.months import months_between
from rollrate.panel.labels import HORIZON
from rollrate.tables import Column, Frames, Table

c = pl.col

CORRELATION_FIT = Table(
    "correlation_fit",
    "The asset correlation that the book's yearly defaults imply. A change in its quality counts as correlation.",
    (),
    (
        Column("years", "count", "Years fitted."),
        Column("pd", "fraction", "The long-run yearly default probability."),
        Column("correlation", "fraction", "The maximum likelihood estimate."),
        Column("low", "fraction", "Lower end of its 95% interval."),
        Column("high", "fraction", "Upper end."),
    ),
)
DEFAULT_COHORTS = Table(
    "default_cohorts",
    "The yearly defaults that the correlation is fitted to, counted back from the cut-off.",
    (Column("month", "month", "The year starts at this month's end."),),
    (
        Column("loans", "count", "Loans less than 90 days late then, whose outcome is known."),
        Column("defaults", "count", "Those that defaulted within 12 months."),
    ),
)


def build_correlation(labels: pl.LazyFrame, cut_off: date) -> Frames:
    starts_year = months_between("month", pl.lit(cut_off)) % HORIZON == 0
    cohorts = (
        labels.filter(starts_year)
        .group_by("month")
        .agg(loans=pl.len(), defaults=(c("outcome") == "default").sum())
        .sort("month")
        .collect()
    )
    fit = fit_correlation(cohorts["defaults"].to_numpy(), cohorts["loans"].to_numpy())
    return {
        CORRELATION_FIT.name: pl.DataFrame([{"years": len(cohorts), **vars(fit)}]),
        DEFAULT_COHORTS.name: cohorts,
    }
