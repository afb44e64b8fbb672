"""Calendar arithmetic on months, each held as the date of its first day."""

from datetime import date

import polars as pl


def month_number(month: pl.Expr | str) -> pl.Expr:
    """Months since January of year 0, so that differences count calendar months."""
    month = pl.col(month) if isinstance(month, str) else month
    return month.dt.year().cast(pl.Int32) * 12 + month.dt.month().cast(pl.Int32) - 1


def from_number(number: pl.Expr) -> pl.Expr:
    return pl.date(number // 12, number % 12 + 1, 1)


def months_between(start: pl.Expr | str, end: pl.Expr | str) -> pl.Expr:
    return month_number(end) - month_number(start)


def add_months(month: pl.Expr | str, count: pl.Expr | int) -> pl.Expr:
    return from_number(month_number(month) + count)


def shift_month(month: date, count: int) -> date:
    year, index = divmod(month.year * 12 + month.month - 1 + count, 12)
    return date(year, index + 1, 1)
