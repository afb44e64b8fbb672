"""The projection's tables."""

from rollrate.basis import ASSUMED, BASIS
from rollrate.macro.scenario_tables import SCENARIO
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOAN_ID, PRODUCT
from rollrate.tables import Column, Table

MONTH = Column("month", "month", "The projected month.")
BEGIN_BALANCE = Column("begin_balance", "money", "Principal owed at the month's start.")
PREPAID = Column("prepaid", "money", "Principal paid beyond the schedule, in part or in full.")
DEFAULTED = Column("defaulted", "money", "Balance liquidated.")
END_BALANCE = Column("end_balance", "money", "Principal owed at the month's end.")
_SCHEDULED = Column("scheduled_principal", "money", "Principal paid as due, arrears and balloons included.")
_INTEREST = Column("interest", "money", "Interest received.")
_LOSS = Column("loss", "money", "Net loss on the balance liquidated, not discounted.")
ECL_VALUES = (
    Column("ecl_12m", "money", "The part of `ecl_lifetime` on paths that default within 12 months."),
    Column(
        "ecl_lifetime", "money", "The balance less the cash that is expected, discounted at the loan's rate."
    ),
)
UNDISCOUNTED = Column("ecl_undiscounted", "money", "Expected net charge-offs over the loan's life.")
PD = Column("pd_12m", "fraction", "Chance of reaching default within 12 months; 1 if it is in default.")
REFERENCE_PD = Column(
    "reference_pd",
    "fraction",
    "The same for the loan if it were current, and conditions were as first reported.",
)
LIFETIME_PDS = (
    Column("pd_lifetime", "fraction", "Chance of reaching default in the rest of its life."),
    Column("reference_pd_lifetime", "fraction", "The same, on the conditions of `reference_pd`."),
)
BANDED = ("end_balance", "cpr", "cdr", "cumulative_loss")

PROJECTION = Table(
    "projection",
    "Expected cash flows of the starting portfolio.",
    (SCENARIO, MONTH),
    (
        *(BEGIN_BALANCE, _SCHEDULED, PREPAID, DEFAULTED, END_BALANCE, _INTEREST, _LOSS),
        Column("cpr", "fraction", "1 − (1 − prepaid ÷ begin_balance)¹²."),
        Column("cdr", "fraction", "1 − (1 − defaulted ÷ begin_balance)¹²."),
        ASSUMED,
        Column("recovered", "money", "Received on balances liquidated in this month or before."),
    ),
)
PROJECTION_BY_PRODUCT = Table(
    "projection_by_product",
    "The same for each product. The amounts add up to the book's.",
    (SCENARIO, PRODUCT, MONTH),
    PROJECTION.values,
)
PROJECTION_BANDS = Table(
    "projection_bands",
    "The spread of simulated paths. It shows chance among loans, and no doubt about the model or the economy.",
    (SCENARIO, Column("measure", "text", "What is measured.", BANDED), MONTH),
    (
        Column("mean", "number", "The mean over paths."),
        Column("standard_error", "number", "Its sampling error."),
        Column("low", "number", "The 5th percentile of paths."),
        Column("high", "number", "The 95th."),
        ASSUMED,
    ),
)
PROJECTION_SUMMARY = Table(
    "projection_summary",
    "Expected cash flows over the portfolio's whole life.",
    (SCENARIO,),
    (
        Column("balance", "money", "Principal owed at the cut-off."),
        *(_SCHEDULED, PREPAID, DEFAULTED, _INTEREST, _LOSS),
        Column("cpr_12m", "fraction", "CPR over the first 12 months."),
        Column("cdr_12m", "fraction", "CDR over the first 12 months."),
        Column("average_life", "number", "Mean years until a unit of principal is repaid or liquidated."),
        ASSUMED,
    ),
)
PROJECTION_LOANS = Table(
    "projection_loans",
    "Each loan's projected default risk and loss.",
    (SCENARIO, LOAN_ID),
    (
        Column("state", "text", "Its state at the cut-off; `dpd90` from 3 months past maturity.", LIVE),
        Column("balance", "money", "Its balance then."),
        *(PD, REFERENCE_PD, *ECL_VALUES, ASSUMED, PRODUCT, UNDISCOUNTED, *LIFETIME_PDS),
    ),
)
COMMITMENTS = Table(
    "commitments",
    "The expected loss on each line's undrawn limit. A line in default is taken to be frozen.",
    (SCENARIO, LOAN_ID),
    (
        PRODUCT,
        Column("undrawn", "money", "The limit less the balance."),
        Column("exposure", "money", "The part of that which would be drawn by a default."),
        Column(
            "cancellable",
            "flag",
            "Whether the lender can cancel it at will, so that CECL has no allowance on it.",
        ),
        *(PD, *ECL_VALUES, ASSUMED, UNDISCOUNTED),
    ),
)
_PARAMETER = Column(
    "parameter",
    "text",
    "The parameter.",
    (
        *("speeds", "rolls", "liquidations", "severity", "part prepayments", "terms"),
        *("payment rate", "conversion factor", "balloons"),
    ),
)
PROJECTION_ASSUMPTIONS = Table(
    "projection_assumptions", "Where the projection's parameters came from.", (_PARAMETER,), BASIS
)
PRODUCT_ASSUMPTIONS = Table(
    "product_assumptions",
    "The same for each product.",
    (PRODUCT, _PARAMETER),
    (Column("value", "fraction", "The parameter, where it is one number."), *BASIS),
)
PROJECTION_TABLES = (
    *(PROJECTION, PROJECTION_SUMMARY, PROJECTION_BANDS, PROJECTION_LOANS, PROJECTION_ASSUMPTIONS),
    *(PROJECTION_BY_PRODUCT, PRODUCT_ASSUMPTIONS, COMMITMENTS),
)
