"""The tables of the interval logits."""

from rollrate.models.survival.spells import EVENTS, INTERVALS, SIX_YEARS
from rollrate.tables import Column, Table

_EVENT = Column("event", "text", "First 90 days late or liquidated; or else prepaid or matured.", EVENTS)
_INTERVAL = Column(
    "interval",
    "text",
    "Ages in months. 1-72 is the single six-year logit.",
    tuple(interval.name for interval in (*INTERVALS, SIX_YEARS)),
)
_MODEL = Column("model", "text", "The joined intervals, or the single logit.", ("intervals", "six_years"))
_AGE = Column("age", "count", "Months since origination.")
_OBSERVED = (
    Column("observed", "fraction", "Share of loans with the event by this age, allowing for censoring."),
    Column("low", "fraction", "Lower end of its 95% interval."),
    Column("high", "fraction", "Upper end."),
)

INTERVAL_LOGITS = Table(
    "interval_logits",
    "The coefficients of each interval's logits, fitted on training and validation loans.",
    (_EVENT, _INTERVAL, Column("term", "text", "The input, or `intercept`.")),
    (
        Column("coefficient", "number", "Change in log odds for one unit. Rates and ratios are fractions."),
        Column("standard_error", "number", "Its standard error."),
        Column("p_value", "fraction", "Two-sided test that it is zero."),
    ),
)
INTERVAL_FITS = Table(
    "interval_fits",
    "The loans behind each logit, and how it does on the test loans alive at the interval's start.",
    (_EVENT, _INTERVAL),
    (
        Column("loans", "count", "Training and validation loans at risk."),
        Column("events", "count", "Those that had the event in the interval."),
        Column("test_loans", "count", "Test loans at risk."),
        Column("test_events", "count", "Those that had the event."),
        Column("test_expected", "number", "How many the logit expected to."),
        Column("skipped", "text", "Why there is no logit, if there is none."),
    ),
)
INTERVAL_TESTS = Table(
    "interval_tests",
    "Wald tests that coefficients are the same in every fitted interval.",
    (_EVENT, Column("term", "text", "The input, or `all inputs` together.")),
    (
        Column("statistic", "number", "Chi-squared."),
        Column("dof", "count", "Degrees of freedom."),
        Column("p_value", "fraction", "A small value says that they differ."),
    ),
)
INTERVAL_BACKTEST = Table(
    "interval_backtest",
    "Cumulative default and payoff, modelled and observed, on the test loans old enough to reach each age.",
    (_MODEL, _EVENT, _AGE),
    (
        Column("loans", "count", "Test loans."),
        Column("predicted", "fraction", "The model's mean, given the house prices that came about."),
        *_OBSERVED,
    ),
)
CUMULATIVE_INCIDENCE = Table(
    "cumulative_incidence",
    "The share of all loans that had defaulted or paid off by each age.",
    (_EVENT, _AGE),
    (
        Column("at_risk", "count", "Loans watched, and alive, at the start of this month."),
        Column("events", "count", "Those that had the event in it."),
        *_OBSERVED,
    ),
)
PRICE_TIMING = Table(
    "price_timing",
    "Cumulative default of the median loan if house prices fall 30% in one interval and stay there.",
    (
        _MODEL,
        Column("fall", "text", "The interval in which prices fall, or `none`."),
        Column("value", "number", "The value of `field`."),
    ),
    (
        Column("field", "text", "The input that is varied: the score, or else the combined LTV."),
        _AGE,
        Column("default", "fraction", "The chance of default by that age."),
    ),
)

TABLES = (
    INTERVAL_LOGITS,
    INTERVAL_FITS,
    INTERVAL_TESTS,
    INTERVAL_BACKTEST,
    CUMULATIVE_INCIDENCE,
    PRICE_TIMING,
)
