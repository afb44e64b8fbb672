"""What Fannie Mae's and Freddie Mac's files have in common."""

from functools import partial

import polars as pl

from rollrate.tapes.formats.layout import Cell, Layout, codes, yes_no

SERVICING_RATE = 0.0035
# Any spelling of a date, and any whole number, loosely enough to recognise a layout by.
DATE = r"(?=.*\d)[\w\s/.,:'+-]{5,35}"
DIGITS = r"(?:'|=\")?\d[\d.,\s]*(E\+?\d+)?\"?"

agency_layout = partial(Layout, currency="USD", lowest_rate=0.01, first_of_month=True)

_EXITS = {"01": "paid"} | dict.fromkeys(("02", "03", "09", "15", "97", "98"), "liquidated")
_EXITS |= dict.fromkeys(("06", "16", "96"), "removed")


def exit_code(at: int) -> Cell:
    return codes(at, _EXITS, essential=True)


def _months_late(code: str) -> int | None:
    if code in ("R", "RA"):
        return 3
    if code in ("X", "XX", "-1", "-2"):
        return None
    if not (code.isdigit() and len(code) <= 3):
        raise ValueError(code)
    return int(code)


def status(at: int) -> Cell:
    return Cell(at, "code", read=_months_late, dtype=pl.Int64(), essential=True)


def amount(at: int) -> Cell:
    return Cell(at, "money", essential=True)


def interest_only(at: int) -> Cell:
    return codes(at, {"Y": "interest_only", "N": "annuity"})


def forbearance(at: int) -> Cell:
    """The assistance plan. Repayment and trial plans are not forbearance, and 9 is "not available"."""
    return codes(at, {"F": True, "9": None} | dict.fromkeys("RTON7", False), "flag")


def descriptions(
    *, channel: int, purpose: int, occupancy: int, property_type: int, rate_type: int, first_time_buyer: int
) -> dict[str, Cell]:
    """The coded origination fields, in words that are the same for both agencies."""
    unknown = dict.fromkeys(("9", "99", "U"))
    channels = {"R": "retail", "B": "broker", "C": "correspondent", "T": "third party"}
    purposes = {"P": "purchase", "C": "cash-out", "N": "refinance", "R": "refinance", "U": "refinance"}
    occupancies = {"P": "owner", "O": "owner", "S": "second home", "I": "investment"}
    properties = {"SF": "house", "CO": "condominium", "PU": "planned unit", "MH": "manufactured"}
    return {
        "channel": codes(channel, unknown | channels),
        "purpose": codes(purpose, unknown | purposes),
        "occupancy": codes(occupancy, unknown | occupancies),
        "property_type": codes(
            property_type, unknown | properties | {"CP": "co-operative", "LH": "leasehold"}
        ),
        "rate_type": codes(rate_type, {"FRM": "fixed", "ARM": "floating"}),
        "first_time_buyer": yes_no(first_time_buyer),
    }
