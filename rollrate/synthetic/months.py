"""Months as whole numbers counted from January 1970, and their spellings."""

from datetime import date
from functools import cache

import polars as pl


def month_number(year: int, month: int) -> int:
    return (year - 1970) * 12 + month - 1


MACRO_START = month_number(2011, 1)
CUTOFF = month_number(2026, 6)

_FIRST_DAYS = pl.date_range(date(1970, 1, 1), date(2079, 12, 1), "1mo", eager=True)


def first_day(month: pl.Expr) -> pl.Expr:
    return pl.lit(_FIRST_DAYS).gather(month)


def spell(month: pl.Expr, form: str, *, last_day: bool = False) -> pl.Expr:
    """The month as text in a `strftime` form. Looking it up is far quicker than formatting each row."""
    return pl.lit(_spellings(form, last_day)).gather(month)


@cache
def _spellings(form: str, last_day: bool) -> pl.Series:
    return (_FIRST_DAYS.dt.month_end() if last_day else _FIRST_DAYS).dt.strftime(form)
