"""Every feature, declared once. The `features` table, the models and the projection all read this list."""

import math
from datetime import date
from typing import Literal

import polars as pl

from rollrate.features.feature import Feature
from rollrate.features.paths import (
    Rule,
    balance_over_indexed,
    balance_over_indexed_or,
    each_month,
    each_new_year,
    per,
    price_change_since,
    with_balance,
    with_calendar,
    with_rate,
    with_region,
)
from rollrate.fields import FIELDS
from rollrate.months import months_between
from rollrate.panel.schedule import credit_limit

c = pl.col

ORIGINATION = (
    *("score", "grade", "ltv", "cltv", "dti", "original_balance", "term", "insurance", "purpose"),
    *("occupancy", "channel", "region", "property_type", "units", "rate_type", "repayment", "borrowers"),
    *("first_time_buyer", "income", "income_verification", "employment", "employment_years"),
    *("home_ownership", "inquiries", "past_delinquencies", "months_since_delinquency", "public_records"),
    *("months_since_record", "open_accounts", "total_accounts", "revolving_balance"),
    "revolving_utilisation",
)
"""The terms that are inputs as they stand. No other column of a tape can become one unless the book declares it."""


def _reported(name: str, ahead: Rule | Literal["fixed"] = "fixed") -> Feature:
    risk: Literal[-1, 0, 1] = -1 if name == "score" else 1 if name in ("ltv", "cltv") else 0
    return Feature(name, FIELDS[name].unit, FIELDS[name].description, c(name), ahead, risk=risk)


def _over(numerator: pl.Expr, denominator: pl.Expr) -> pl.Expr:
    return pl.when(denominator > 0).then(numerator / denominator)


_AGE, _LEFT = months_between("origination_month", "month"), months_between("month", "maturity_month")
_ARREARS = pl.coalesce("arrears", c("months_late") * c("instalment"))
_ANGLE = c("month").dt.month() * (2 * math.pi / 12)
USUAL_LTV = 0.7
# A line may stand behind another loan, so its own balance says little of the equity.
_FIRST_LIEN_VALUE = pl.when(~c("revolving"), c("valuation") > 0, c("valuation_month").is_not_null()).then(
    "valuation"
)
_STATED_LTV = pl.coalesce("cltv", pl.when(~c("revolving")).then("ltv"), USUAL_LTV)
_IF_VALUED = pl.when(c("valuation").is_not_null())

CATALOGUE = [
    *map(_reported, ORIGINATION),
    _reported("balance", with_balance(pl.lit(1.0))),
    _reported("rate", with_rate),
    _reported("product"),
    _reported("modified"),
    Feature("vintage", "count", "Year of origination.", c("origination_month").dt.year(), "fixed"),
    Feature("age", "count", "Months since origination.", _AGE, each_month()),
    Feature(
        "months_to_maturity",
        "count",
        "Months left, on current terms. Negative once past maturity.",
        _LEFT,
        each_month(-1.0),
    ),
    Feature(
        "term_elapsed",
        "fraction",
        "Age over age plus months to maturity.",
        _over(_AGE, _AGE + _LEFT),
        each_month(per(_AGE + _LEFT)),
    ),
    Feature(
        "balance_repaid",
        "fraction",
        "Share of the original balance that has been repaid.",
        1 - _over(c("balance"), c("original_balance")),
        with_balance(-per(c("original_balance"))),
    ),
    Feature(
        "headroom",
        "fraction",
        "Share of the maximum balance that is not drawn.",
        1 - _over(c("balance"), credit_limit()),
        with_balance(-per(credit_limit())),
    ),
    Feature(
        "credit_history_months",
        "count",
        "Length of the credit record at origination.",
        months_between("credit_start_month", "origination_month"),
        "fixed",
    ),
    Feature(
        "borrower_age",
        "count",
        "The borrower's age in years.",
        c("month").dt.year() - c("birth_year"),
        each_new_year,
    ),
    Feature(
        "arrears_to_balance",
        "fraction",
        "Arrears, as reported or else the missed instalments, over balance.",
        _over(_ARREARS, c("balance")),
        "path dependent",
    ),
    Feature(
        "arrears_to_income",
        "fraction",
        "Arrears over annual income.",
        _over(_ARREARS, c("income")),
        "path dependent",
    ),
    Feature(
        "instalment_to_income",
        "fraction",
        "A year's instalments over annual income.",
        _over(12 * c("instalment"), c("income")),
        # An instalment that is not level falls with the interest in it.
        with_balance(12 * pl.when("level_payment").then(0.0).otherwise("monthly_rate") * per(c("income"))),
    ),
    Feature(
        "months_in_state",
        "count",
        "Months since the loan was first reported in its present state.",
        c("months_in_state"),
        "path dependent",
    ),
    Feature(
        "recent_delinquencies",
        "count",
        "Late reports in the 12 months before this one.",
        c("recent_delinquencies"),
        "path dependent",
    ),
    Feature(
        "months_since_modification",
        "count",
        "Months since the latest modification.",
        months_between("modification_month", "month"),
        each_month(),
    ),
    Feature(
        "indexed_ltv",
        "fraction",
        "Balance over the latest valuation, moved by house prices since.",
        lambda at: _over(c("balance"), c("valuation") * at.ratio("house_prices", at.valued, at.now)),
        balance_over_indexed("valuation", "valuation_month"),
        measure="house_prices",
        risk=1,
    ),
    Feature(
        "valuation_ltv",
        "fraction",
        "Balance over the latest valuation.",
        _over(c("balance"), c("valuation")),
        with_balance(per(c("valuation"))),
        risk=1,
    ),
    Feature(
        "valuations", "count", "Valuations seen so far, the original included.", c("valuations"), "fixed"
    ),
    Feature(
        "months_since_original_valuation",
        "count",
        "Months since the original valuation.",
        _IF_VALUED.then(months_between("original_valuation_month", "month")),
        each_month(),
    ),
    Feature(
        "months_since_valuation",
        "count",
        "Months since the latest valuation.",
        _IF_VALUED.then(months_between("valuation_month", "month")),
        each_month(),
    ),
    Feature(
        "months_since_score",
        "count",
        "Months since the credit score was taken.",
        pl.when(c("score").is_not_null()).then(
            months_between(pl.coalesce("score_month", "origination_month"), "month")
        ),
        each_month(),
    ),
    Feature(
        "incentive",
        "fraction",
        "The loan's rate less the market rate.",
        lambda at: c("rate") - at.level("mortgage_rate", at.now),
        with_region(plus="rate"),
        measure="mortgage_rate",
    ),
    Feature(
        "mean_incentive",
        "fraction",
        "The same against the mean market rate of the loan's last 24 months.",
        lambda at: c("rate") - at.mean("mortgage_rate", at.before_last(24), at.now),
        with_region(plus="rate"),
        measure="mortgage_rate",
    ),
    Feature(
        "sato",
        "fraction",
        "Spread at origination: the original rate less the market rate then.",
        lambda at: c("original_rate") - at.level("mortgage_rate", at.priced),
        "fixed",
        measure="mortgage_rate",
    ),
    Feature(
        "house_price_change",
        "fraction",
        "Change in house prices since origination.",
        lambda at: at.ratio("house_prices", at.made, at.now) - 1,
        price_change_since("origination_month"),
        measure="house_prices",
        risk=-1,
    ),
    Feature(
        "unemployment",
        "fraction",
        "The regional unemployment rate, or else the national one.",
        lambda at: at.level("unemployment", at.now),
        with_region(),
        measure="unemployment",
        risk=1,
    ),
    Feature("month_sin", "number", "Sine of the calendar month.", _ANGLE.sin(), with_calendar),
    Feature("month_cos", "number", "Cosine of the calendar month.", _ANGLE.cos(), with_calendar),
    Feature(
        "after_crisis",
        "flag",
        "Whether the month is September 2008 or later.",
        c("month") >= date(2008, 9, 1),
        with_calendar,
    ),
    Feature(
        "estimated_unemployment",
        "fraction",
        "`unemployment` with sudden leaps bridged, or 5% where there is no series.",
        lambda at: at.level("unemployment", at.now),
        with_region(),
        measure="unemployment",
        for_reference=True,
    ),
    Feature(
        "unemployment_change",
        "fraction",
        "Its change over a year.",
        lambda at: at.change("unemployment", at.now - 12, at.now),
        with_region(),
        measure="unemployment",
        for_reference=True,
    ),
    Feature(
        "house_price_growth",
        "fraction",
        "The change in house prices over a year, or 0 where there is no series.",
        lambda at: at.ratio("house_prices", at.now - 12, at.now) - 1,
        with_region(),
        measure="house_prices",
        for_reference=True,
    ),
    Feature(
        "estimated_ltv",
        "fraction",
        "`indexed_ltv`, else `valuation_ltv`. For a line, or a loan with no valuation: its stated LTV, else 70%.",
        lambda at: pl.coalesce(
            c("balance") / (_FIRST_LIEN_VALUE * at.ratio("house_prices", at.valued, at.now)),
            _STATED_LTV / at.price_shock(),
        ),
        balance_over_indexed_or(_STATED_LTV, _FIRST_LIEN_VALUE),
        measure="house_prices",
        for_reference=True,
    ),
    Feature(
        "estimated_incentive",
        "fraction",
        "`incentive`, or where no market rate is known, the loan's rate less the book's median.",
        lambda at: c("rate") - at.level("mortgage_rate", at.now),
        with_region(plus="rate"),
        measure="mortgage_rate",
        for_reference=True,
    ),
]


def reference_features() -> list[str]:
    return [feature.name for feature in CATALOGUE if feature.for_reference]


def market_features() -> list[str]:
    """The features that read a macro series."""
    return [feature.name for feature in CATALOGUE if feature.measure]


def moved_by(*measures: str) -> list[str]:
    """The features that a scenario for these macro measures moves."""
    return [
        name
        for measure in measures
        for name in sorted(f.name for f in CATALOGUE if f.measure == measure and callable(f.ahead))
    ]


def revisions() -> dict[str, int]:
    """The version of each feature that is past its first."""
    return {feature.name: feature.version for feature in CATALOGUE if feature.version > 1}
