"""Cash flows of a level-payment pool under given prepayment and default rates, by SIFMA's formulas."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.arguments import Floats
from rollrate.lazy import pandas
from rollrate.notes import note

# The yearly rate at a speed of 100, as (ages in months, rates). It is linear between, and flat after.
_CURVES = {
    "psa": ((0, 30), (0, 0.06)),
    "sda": ((0, 30, 60, 120), (0, 0.006, 0.006, 0.0003)),
}


def standard_cashflows(
    balance: float,
    rate: float,
    term: int,
    smm: ArrayLike = 0.0,
    mdr: ArrayLike = 0.0,
    severity: float = 0.0,
    lag: int = 0,
    *,
    cpr: ArrayLike | None = None,
    cdr: ArrayLike | None = None,
    psa: ArrayLike | None = None,
    sda: ArrayLike | None = None,
    age: int = 0,
) -> pandas.DataFrame:
    """Project `balance` at the yearly `rate` over the `term` months that are left, a row a month.

    Give prepayments as one of `smm`, `cpr` and `psa`, and defaults as one of `mdr`, `cdr` and `sda`: a
    number, or a value for each month. PSA and SDA are speeds (150 for 150 PSA), read from month `age` + 1
    of their curves; the others are fractions. A default is liquidated `lag` months later, and its
    scheduled principal is advanced until then.

    >>> rollrate.standard_cashflows(1200, rate=0.0, term=3)["end_balance"].round(2).tolist()
    [800.0, 400.0, 0.0]
    """
    balance = check.single("balance", check.not_negative("balance", balance))
    monthly = check.single("rate", check.yearly_rate(rate)) / 12
    term, lag = check.whole("term", term, 1), check.whole("lag", lag, 0)
    severity = check.single("severity", check.loss_rate("severity", severity))
    month = np.arange(1, term + 1)
    ages = check.whole("age", age, 0) + month
    prepay = monthly_rates(ages, smm=smm, cpr=cpr, psa=psa)
    default = monthly_rates(ages, mdr=mdr, cdr=cdr, sda=sda)

    if lag >= term and default.any():
        note("warning", "No defaults are projected where the liquidation lag is as long as the term left.")
    if severity > 1:
        note("warning", "The severity is above 1, but standard cash flows cap a loss at the loan's balance.")
    default = np.where(month > term - lag, 0, default)
    if np.any((prepay + default)[:-1] > 1 + 1e-12):
        note("warning", "Prepayments and defaults exceed the balance in a month; prepayments are cut to fit.")
    prepay = np.minimum(prepay, 1 - default)

    schedule = _scheduled_balance(monthly, term)
    kept = schedule[1:] / schedule[:-1]
    end = balance * schedule[1:] * np.cumprod(1 - default - prepay)
    begin = np.append(balance, end[:-1])
    defaulted = begin * default

    # Defaults go on amortising, so they are tracked in units of the schedule.
    units = defaulted / schedule[:-1]
    liquidated = _delay(units, lag) * schedule[:-1]
    waiting = np.cumsum(units) - np.cumsum(_delay(units, lag))
    loss = np.minimum(severity * _delay(defaulted, lag), liquidated)
    return pandas.DataFrame(
        {
            "month": month,
            "begin_balance": begin,
            "defaulted": defaulted,
            "prepaid": begin * kept * prepay,
            "scheduled_principal": (begin - defaulted) * (1 - kept),
            "advanced_principal": waiting * (schedule[:-1] - schedule[1:]),
            "recovery": liquidated - loss,
            "loss": loss,
            "interest": (begin - defaulted) * monthly,
            "end_balance": end,
        }
    )


def _scheduled_balance(monthly: float, term: int) -> Floats:
    """The share of an annuity's balance that is left after 0, 1, ... `term` payments."""
    left = np.arange(term, -1, -1, dtype=float)
    value = np.abs(np.expm1(-left * np.log1p(monthly))) if abs(monthly) > 1e-20 else left
    return value / value[0]


def _delay(flows: Floats, months: int) -> Floats:
    return np.append(np.zeros(min(months, len(flows))), flows)[: len(flows)]


def monthly_rates(ages: np.ndarray, **forms: ArrayLike | None) -> Floats:
    """The rate in each month, from whichever was given of its monthly, yearly and curve forms."""
    monthly_name = next(iter(forms))
    given = {name: check.finite(name, value) for name, value in forms.items() if value is not None}
    # The monthly form defaults to 0, so only another value shows that the caller chose it.
    if monthly_name in given and not given[monthly_name].ndim and given[monthly_name] == 0:
        del given[monthly_name]
    if not given:
        return np.zeros(len(ages))
    if len(given) > 1:
        raise ValueError(f"Give only one of {', '.join(forms)}; got {' and '.join(given)}")
    name, values = given.popitem()
    if values.shape not in ((), ages.shape):
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(ages)} months; got shape {values.shape}"
        )
    if name == monthly_name:
        return np.broadcast_to(check.fraction(name, values), ages.shape)
    yearly = _on_curve(name, values, ages) if name in _CURVES else check.fraction(name, values)
    return np.broadcast_to(1 - (1 - yearly) ** (1 / 12), ages.shape)


def _on_curve(name: str, speed: Floats, ages: np.ndarray) -> Floats:
    if 0 < check.not_negative(name, speed).max() < 5:
        note("warning", f"The {name.upper()} speed is under 5. For 150 {name.upper()} give 150, not 1.5.")
    return np.minimum(speed / 100 * np.interp(ages, *_CURVES[name]), 1)
