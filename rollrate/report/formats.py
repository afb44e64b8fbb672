"""Numbers as a reader sees them."""

import math
from datetime import date
from typing import Any, Literal

Format = Literal["text", "month", "count", "money", "percent", "number", "ratio", "p_value"]

STATE_NAMES = {
    "current": "Current",
    "dpd30": "30 days late",
    "dpd60": "60 days late",
    "dpd90": "90+ days late",
    "prepaid": "Prepaid",
    "matured": "Matured",
    "liquidated": "Liquidated",
    "removed": "Removed",
    "unknown": "Not reported",
}
_SIGNS = {"USD": "$", "GBP": "£", "EUR": "€"}


def show(value: Any, kind: Format = "text") -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, date):
        return f"{value:%b %Y}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str) or kind in ("text", "month"):
        return str(value)
    if math.isinf(value):
        return "∞"
    if kind == "percent":
        return "<0.01%" if 0 < value < 0.00005 else f"{value:z.2%}"
    if kind in ("ratio", "p_value"):
        return "<0.001" if kind == "p_value" and value < 0.001 else f"{value:z.3f}"
    return f"{value:z,.0f}" if kind != "number" or abs(value) >= 1000 else f"{value:.4g}"


def short_money(value: float | None, currency: str | None) -> str:
    """Such as $2.69bn."""
    if value is None:
        return "–"
    sign = _SIGNS.get(currency or "", f"{currency} " if currency else "")
    size, suffix = next(
        ((s, x) for s, x in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")) if abs(value) >= s), (1, "")
    )
    scaled = abs(value) / size
    decimals = 0 if not suffix or scaled >= 100 else 1 if scaled >= 10 else 2
    return f"{'−' if value < 0 else ''}{sign}{scaled:,.{decimals}f}{suffix}"


def money_unit(currency: str | None) -> str:
    return currency or "tape currency"
