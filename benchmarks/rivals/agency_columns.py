"""What an analyst copies from the agencies' user guides: where each column is, and what its codes mean."""

from typing import Literal

Kind = Literal["text", "whole", "real"]
Columns = dict[str, tuple[int, Kind]]
"""Each column's position from 1, and its type. Months are read as whole numbers."""


def _columns(text: dict[str, int], whole: dict[str, int], real: dict[str, int]) -> Columns:
    kinds: dict[Kind, dict[str, int]] = {"text": text, "whole": whole, "real": real}
    found = {name: (at, kind) for kind, positions in kinds.items() for name, at in positions.items()}
    return dict(sorted(found.items(), key=lambda item: item[1]))


FREDDIE_ORIGINATION = _columns(
    {"first_time_buyer": 3, "occupancy": 8, "channel": 14, "rate_type": 16, "region": 17, "property_type": 18}
    | {"loan_id": 20, "purpose": 21, "seller": 24, "repayment": 30},
    {"first_payment": 2, "original_maturity": 4, "units": 7, "term": 22, "borrowers": 23},
    {
        "score": 1,
        "insurance": 6,
        "cltv": 9,
        "dti": 10,
        "original_balance": 11,
        "ltv": 12,
        "original_rate": 13,
    },
)
FREDDIE_MISSING = {
    "score": 9999,
    "insurance": 999,
    "cltv": 999,
    "dti": 999,
    "ltv": 999,
    "units": 99,
    "borrowers": 99,
}
FREDDIE_COSTS = {"insurance_proceeds": 14, "sale_proceeds": 15, "other_proceeds": 16, "expenses": 17}
FREDDIE_PERFORMANCE = _columns(
    {"loan_id": 1, "status": 4, "flag": 8},
    {"t": 2, "age": 5, "months_left": 6, "defect": 7, "code": 9},
    {
        "balance": 3,
        "rate": 11,
        "deferred_balance": 12,
        "published_loss": 22,
        "exit_balance": 27,
        "interest": 28,
    }
    | FREDDIE_COSTS,
)

FANNIE_TERMS = _columns(
    {"channel": 4, "seller": 5, "first_time_buyer": 26, "purpose": 27, "property_type": 28, "occupancy": 30}
    | {"region": 31, "rate_type": 35, "repayment": 37},
    {"term": 13, "origination": 14, "first_payment": 15, "borrowers": 22, "units": 29},
    {
        "original_rate": 8,
        "original_balance": 10,
        "ltv": 20,
        "cltv": 21,
        "dti": 23,
        "score": 24,
        "co_score": 25,
    }
    | {"insurance": 34},
)
FANNIE_COSTS = {f"cost_{at}": at for at in (54, 55, 56, 57, 58, 64)}
FANNIE_PROCEEDS = {f"proceeds_{at}": at for at in (59, 60, 61, 62)}
FANNIE_MONTHLY = _columns(
    {"loan_id": 2, "status": 40, "flag": 42},
    {"t": 3, "age": 16, "maturity": 19, "code": 44, "last_paid": 51, "disposed": 53},
    {"rate": 9, "balance": 12, "exit_balance": 46, "set_aside": 63, "deferrals": 108}
    | FANNIE_COSTS
    | FANNIE_PROCEEDS,
)
FANNIE = dict(sorted((FANNIE_TERMS | FANNIE_MONTHLY).items(), key=lambda item: item[1]))

PERCENTS = ("insurance", "cltv", "dti", "ltv", "original_rate")
WORDS = {
    "channel": {"R": "retail", "B": "broker", "C": "correspondent", "T": "third party"},
    "purpose": {"P": "purchase", "C": "cash-out", "N": "refinance", "R": "refinance", "U": "refinance"},
    "occupancy": {"P": "owner", "S": "second home", "I": "investment"},
    "property_type": {"SF": "house", "CO": "condominium", "PU": "planned unit", "MH": "manufactured"}
    | {"CP": "co-operative"},
    "rate_type": {"FRM": "fixed", "ARM": "floating"},
    "repayment": {"Y": "interest_only", "N": "annuity"},
}
MONTHS_LATE = {f"{months:02}": months for months in range(100)} | {"RA": 3}
LIVE_STATES = ("current", "dpd30", "dpd60", "dpd90")
PAID, LIQUIDATED = 1, (2, 3, 9, 15)
SERVICING_FEE = 0.0035

PANEL = (
    *(
        "loan_id",
        "month",
        "state",
        "balance",
        "balance_basis",
        "begin_balance",
        "scheduled_principal",
        "prepaid",
    ),
    *("months_late", "rate", "maturity_month", "instalment", "deferred_balance", "modified", "modification"),
    *("file", "line"),
)
LOANS = (
    *("loan_id", "origination_month", "first_payment_month", "original_maturity_month", "original_balance"),
    *("term", "score", "region", "units", "seller", "borrowers", "first_time_buyer", *PERCENTS, *WORDS),
    *("first_month", "last_month", "standing", "state", "balance", "exit_month", "exit_balance", "net_loss"),
    "sample",
)
