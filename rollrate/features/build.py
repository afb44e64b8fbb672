"""Model inputs for each open loan-month, from nothing but what was known in that month."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import polars as pl

from rollrate.book import Book
from rollrate.fields import FIELDS
from rollrate.macro.market import Lookup, Market, market_of
from rollrate.months import month_number, months_between
from rollrate.notes import note
from rollrate.panel.rows import latest, numbered, previous, so_far
from rollrate.panel.states import EXITS, LIVE
from rollrate.panel.tables import LOAN_ID, LOAN_TERMS, LOANS, MONTH, PANEL, SAMPLE
from rollrate.panel.terms import with_terms
from rollrate.tables import EXTRA, Column, Table

c = pl.col
CRISIS = date(2008, 9, 1)
RECENT_MONTHS = 12

ORIGINATION = (
    *("score", "grade", "ltv", "cltv", "dti", "original_balance", "term", "insurance", "purpose"),
    *("occupancy", "channel", "region", "property_type", "units", "rate_type", "repayment", "borrowers"),
    *("first_time_buyer", "income", "income_verification", "employment", "employment_years"),
    *("home_ownership", "inquiries", "past_delinquencies", "months_since_delinquency", "public_records"),
    *("months_since_record", "open_accounts", "total_accounts", "revolving_balance"),
    "revolving_utilisation",
)
"""The terms that are inputs as they stand. No other column of a tape can become one unless the book declares it."""

INPUTS = (
    *(FIELDS[name] for name in (*ORIGINATION, "balance", "rate", "modified")),
    Column("vintage", "count", "Year of origination."),
    Column("age", "count", "Months since origination."),
    Column("months_to_maturity", "count", "Months left, on current terms. Negative once past maturity."),
    Column("term_elapsed", "fraction", "Age over age plus months to maturity."),
    Column("balance_repaid", "fraction", "Share of the original balance that has been repaid."),
    Column("headroom", "fraction", "Share of the maximum balance that is not drawn."),
    Column("credit_history_months", "count", "Length of the credit record at origination."),
    Column("borrower_age", "count", "The borrower's age in years."),
    Column(
        "arrears_to_balance", "fraction", "Arrears, as reported or else the missed instalments, over balance."
    ),
    Column("arrears_to_income", "fraction", "Arrears over annual income."),
    Column("instalment_to_income", "fraction", "A year's instalments over annual income."),
    Column("months_in_state", "count", "Months since the loan was first reported in its present state."),
    Column("recent_delinquencies", "count", "Late reports in the 12 months before this one."),
    Column("months_since_modification", "count", "Months since the latest modification."),
    Column("indexed_ltv", "fraction", "Balance over the latest valuation, moved by house prices since."),
    Column("valuation_ltv", "fraction", "Balance over the latest valuation."),
    Column("valuations", "count", "Valuations seen so far, the original included."),
    Column("months_since_original_valuation", "count", "Months since the original valuation."),
    Column("months_since_valuation", "count", "Months since the latest valuation."),
    Column("months_since_score", "count", "Months since the credit score was taken."),
    Column("incentive", "fraction", "The loan's rate less the market rate."),
    Column(
        "mean_incentive", "fraction", "The same against the mean market rate of the loan's last 24 months."
    ),
    Column("sato", "fraction", "Spread at origination: the original rate less the market rate then."),
    Column("house_price_change", "fraction", "Change in house prices since origination."),
    Column("unemployment", "fraction", "The regional unemployment rate, or else the national one."),
    Column("month_sin", "number", "Sine of the calendar month."),
    Column("month_cos", "number", "Cosine of the calendar month."),
    Column("after_crisis", "flag", "Whether the month is September 2008 or later."),
)

FEATURES = Table(
    "features",
    "Model inputs for each open loan-month, as known at the month's end. Those that the tapes lack are NULL.",
    (LOAN_ID, MONTH),
    (SAMPLE, replace(PANEL.values[0], values=LIVE), *INPUTS),
    large=True,
    extras=True,
)


def build_features(book: Book) -> Iterator[pl.DataFrame]:
    market = market_of(book)
    watched = (
        "incentive",
        "unemployment",
        *(["house_price_change"] if book.facts.asset_class == "mortgage" else []),
    )
    blanks, total, own_rate = dict.fromkeys(watched, 0), 0, False
    for panel, terms, loans in book.shards(PANEL, LOAN_TERMS, LOANS):
        features = FEATURES.conform(derive(loan_months(panel, terms, loans), market))
        total += len(features)
        blanks = {name: count + features[name].null_count() for name, count in blanks.items()}
        own_rate |= any(market.uses_own_rate(region) for region in features["region"].unique())
        yield features
    if own_rate:
        note(
            "info",
            "No market rate series applies, so incentive is measured against the book's own rate for new loans.",
        )
    for name, count in blanks.items():
        if count > 0.01 * total:
            share = "every row" if count == total else f"{count / total:.0%} of rows"
            note(
                "info" if count == total else "warning",
                f"The input {name} is blank on {share}, for want of a macro series that covers them.",
            )


def loan_months(panel: pl.LazyFrame, terms: pl.LazyFrame, loans: pl.LazyFrame) -> pl.DataFrame:
    """A shard's open rows, with their terms and with everything that depends on a loan's earlier rows."""
    rows = panel.filter(~c("state").is_in(EXITS).fill_null(False)).drop("file", "line").collect()
    known = terms.collect()
    # An input may come with each month's row, or once with the loan.
    extras = [name for name in rows.columns if name.startswith(EXTRA)]
    rows = numbered(with_terms(rows, known.rename({name: f"{name} " for name in extras})))
    rows = rows.join(loans.select("loan_id", "sample").collect(), on="loan_id", maintain_order="left")

    late = c("state").is_in(LIVE[1:])
    changed = c("first") | c("state").ne_missing(previous("state"))
    original = pl.coalesce("original_valuation", pl.when(c("ltv") > 0).then(c("original_balance") / c("ltv")))
    rows = rows.with_columns(
        *(pl.coalesce(name, f"{name} ") for name in extras),
        first_month=latest(pl.when("first").then("month")),
        months_in_state=c("t") - latest(pl.when(changed).then("t")),
        modification_month=latest(pl.when("modification").then("month")),
        late_before=so_far(late) - late.cast(pl.Int64).fill_null(0),
        original_valuation_month=pl.coalesce("original_valuation_month", "origination_month"),
        reported_valuation=c("valuation"),
        valuation=pl.coalesce("valuation", original),
    ).drop(f"{name} " for name in extras)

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


def _over(numerator: pl.Expr | str, denominator: pl.Expr | str) -> pl.Expr:
    top, bottom = (c(value) if isinstance(value, str) else value for value in (numerator, denominator))
    return pl.when(bottom > 0).then(top / bottom)


def derive(rows: pl.DataFrame, market: Market) -> pl.DataFrame:
    """Add the inputs that each row of `loan_months` gives by itself, so that a projected row can get them too."""
    lookup = Lookup(market, rows["region"])
    now, made, valued, first = rows.select(
        month_number(name).alias(name)
        for name in ("month", "origination_month", "valuation_month", "first_month")
    )
    # The book's own rate is known from a loan's first report, which may be some months after it was made.
    priced = pl.select(
        pl.when(lookup.uses_own_rate() & (first - made <= 6)).then(first).otherwise(made)
    ).to_series()
    window = pl.select(pl.max_horizontal(now - 24, made - 1).clip(upper_bound=now - 1)).to_series()

    age, left = months_between("origination_month", "month"), months_between("month", "maturity_month")
    arrears = pl.coalesce("arrears", c("months_late") * c("instalment"))
    angle = c("month").dt.month() * (2 * math.pi / 12)
    return rows.with_columns(
        vintage=c("origination_month").dt.year(),
        age=age,
        months_to_maturity=left,
        term_elapsed=_over(age, age + left),
        balance_repaid=1 - _over("balance", "original_balance"),
        headroom=1 - _over("balance", "max_balance"),
        credit_history_months=months_between("credit_start_month", "origination_month"),
        borrower_age=c("month").dt.year() - c("birth_year"),
        arrears_to_balance=_over(arrears, "balance"),
        arrears_to_income=_over(arrears, "income"),
        instalment_to_income=_over(12 * c("instalment"), "income"),
        months_since_modification=months_between("modification_month", "month"),
        indexed_ltv=_over("balance", c("valuation") * lookup.ratio("house_prices", valued, now)),
        valuation_ltv=_over("balance", "valuation"),
        months_since_original_valuation=pl.when(c("valuation").is_not_null()).then(
            months_between("original_valuation_month", "month")
        ),
        months_since_valuation=pl.when(c("valuation").is_not_null()).then(
            months_between("valuation_month", "month")
        ),
        months_since_score=pl.when(c("score").is_not_null()).then(
            months_between(pl.coalesce("score_month", "origination_month"), "month")
        ),
        incentive=c("rate") - lookup.level("mortgage_rate", now),
        mean_incentive=c("rate") - lookup.mean("mortgage_rate", window, now),
        sato=c("original_rate") - lookup.level("mortgage_rate", priced),
        house_price_change=lookup.ratio("house_prices", made, now) - 1,
        unemployment=lookup.level("unemployment", now),
        month_sin=angle.sin(),
        month_cos=angle.cos(),
        after_crisis=c("month") >= CRISIS,
    )
