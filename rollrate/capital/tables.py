"""The loss distribution's tables."""

from rollrate.basis import ASSUMED, BASIS
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOAN_ID, PRODUCT
from rollrate.tables import Column, Table

CAPITAL_LEVEL = 0.999
PARAMETERS = ("pd", "lgd", "correlation", "factors")

_METHOD = Column("method", "text", "Vasicek's closed form, or simulation.", ("vasicek", "simulation"))
_AMOUNT = Column("amount", "money", "The loss over 12 months.")
_EXPOSURE = Column("exposure", "money", "Balance at the cut-off, plus what a line would draw before default.")
_EXPECTED = Column("expected_loss", "money", "Expected loss over 12 months.")
_VAR = Column("var", "money", "Value at risk at 99.9%.")
_CAPITAL = Column("capital", "money", "That less expected loss.")
_DOWNTURN = Column("downturn_lgd", "fraction", "The LGD in the year of the 99.9% loss.")

LOSS_SUMMARY = Table(
    "loss_summary",
    "Expected loss, value at risk and expected shortfall of the starting portfolio, over 12 months.",
    (
        _METHOD,
        Column("measure", "text", "What is measured.", ("expected_loss", "var", "es")),
        Column("level", "fraction", "The confidence level; 0 for expected loss."),
    ),
    (_AMOUNT, Column("standard_error", "money", "Sampling error of a simulated amount."), ASSUMED),
)
LOSS_ASSUMPTIONS = Table(
    "loss_assumptions",
    "Where the loss distribution's parameters came from.",
    (
        Column(
            "parameter",
            "text",
            "The parameter. `factors` is the correlation between several factors.",
            PARAMETERS,
        ),
    ),
    (Column("value", "fraction", "Its mean, weighted by exposure."), *BASIS),
)
LOSS_INPUTS = Table(
    "loss_inputs",
    "Each loan in the starting portfolio, as the loss distribution sees it.",
    (LOAN_ID,),
    (
        Column("state", "text", "Its state at the cut-off.", LIVE),
        _EXPOSURE,
        Column(
            "pd",
            "fraction",
            "The allowance's probability of default within 12 months; 1 if it is in default.",
        ),
        Column("lgd", "fraction", "Long-run loss given default, allowing for cures."),
        Column("correlation", "fraction", "Asset correlation."),
        Column(
            "risk_weight", "fraction", "By Basel's formula and correlation on `downturn_lgd`, with no floors."
        ),
        ASSUMED,
        PRODUCT,
        _DOWNTURN,
        Column(
            "twelve_month_pd", "fraction", "The 12-month champion's PD, if there is one, as a cross-check."
        ),
    ),
)
LOSS_CURVE = Table(
    "loss_curve",
    "Quantiles of the loss distribution.",
    (_METHOD, Column("level", "fraction", "The quantile's level.")),
    (_AMOUNT, ASSUMED),
)
CAPITAL = Table(
    "capital",
    "Capital at 99.9%, four ways.",
    (
        Column(
            "method",
            "text",
            "Simulation; the closed form; the closed form adjusted for granularity; or 8% of Basel's "
            "risk-weighted assets.",
            ("simulation", "vasicek", "granular", "basel"),
        ),
    ),
    (
        Column("capital", "money", "Value at risk less expected loss."),
        Column("standard_error", "money", "Sampling error of a simulated amount."),
        Column("risk_weight", "fraction", "12.5 × capital ÷ exposure."),
        ASSUMED,
    ),
)
LOSS_CONTRIBUTIONS = Table(
    "loss_contributions",
    "Each segment's part of the simulated figures. Each column adds up to the book's.",
    (Column("segment", "text", "The segment, or `unsegmented`."),),
    (
        Column("loans", "count", "Loans."),
        *(_EXPOSURE, _EXPECTED, _VAR),
        Column("es", "money", "Expected shortfall at 99.9%."),
        *(_CAPITAL, ASSUMED),
    ),
)
CAPITAL_BY_PRODUCT = Table(
    "capital_by_product",
    "Each product's part of the simulated figures and of Basel's capital. The amounts add up to the book's.",
    (PRODUCT,),
    (
        *LOSS_CONTRIBUTIONS.values[:-1],
        Column("basel", "money", "8% of its risk-weighted assets."),
        Column("pd", "fraction", "Its PD, weighted by exposure."),
        Column("correlation", "fraction", "Its asset correlation, likewise."),
        Column("lgd", "fraction", "Its long-run LGD, weighted by expected defaults."),
        *(_DOWNTURN, ASSUMED),
    ),
)
LOSS_SENSITIVITIES = Table(
    "loss_sensitivities",
    "The simulated figures with one parameter scaled on every loan that is not in default.",
    (
        Column("parameter", "text", "The parameter.", ("pd", "correlation")),
        Column("multiple", "number", "What it is multiplied by."),
    ),
    (
        _EXPECTED,
        _VAR,
        _CAPITAL,
        Column("standard_error", "money", "Sampling error of the capital."),
        ASSUMED,
    ),
)
LOSS_TABLES = (
    *(LOSS_SUMMARY, LOSS_ASSUMPTIONS, LOSS_INPUTS, LOSS_CURVE),
    *(CAPITAL, CAPITAL_BY_PRODUCT, LOSS_CONTRIBUTIONS, LOSS_SENSITIVITIES),
)
