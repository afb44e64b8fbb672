"""Expressions over rows sorted by loan and month, with `loan` numbering the loans."""

import numpy as np
import polars as pl

from rollrate.months import month_number


def in_order(rows: pl.DataFrame) -> pl.DataFrame:
    """A stable sort by loan and month that compares each id once, and moves nothing if the rows are in order."""
    if rows.is_empty():
        return rows
    lengths, ids = rows["loan_id"].rle().struct.unnest()
    distinct = ids.unique().sort()
    ranks = ids.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
    days = rows["month"].to_physical().fill_null(-(1 << 30)).to_numpy()
    position = np.repeat(ranks << 32, lengths.to_numpy()) + days
    return rows if (position[1:] >= position[:-1]).all() else rows[np.argsort(position, kind="stable")]


def numbered(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `loan`, `t` (the month's number), `first` and `last`."""
    loan = pl.col("loan")
    return rows.with_columns(loan=pl.col("loan_id").rle_id(), t=month_number("month")).with_columns(
        first=loan.ne_missing(loan.shift()), last=loan.ne_missing(loan.shift(-1))
    )


def _expr(value: pl.Expr | str) -> pl.Expr:
    return pl.col(value) if isinstance(value, str) else value


def previous(value: pl.Expr | str) -> pl.Expr:
    """The value on the loan's row before, however long ago that was."""
    return pl.when(~pl.col("first")).then(_expr(value).shift())


def following(value: pl.Expr | str) -> pl.Expr:
    return pl.when(~pl.col("last")).then(_expr(value).shift(-1))


def latest(value: pl.Expr | str) -> pl.Expr:
    """The loan's last value that is not NULL, up to and including this row."""
    value = _expr(value)
    source = pl.when(value.is_not_null()).then("loan").forward_fill()
    return pl.when(source == pl.col("loan")).then(value.forward_fill())


def coming(value: pl.Expr | str) -> pl.Expr:
    """The loan's next value that is not NULL, from this row on."""
    value = _expr(value)
    source = pl.when(value.is_not_null()).then("loan").backward_fill()
    return pl.when(source == pl.col("loan")).then(value.backward_fill())


def ever(condition: pl.Expr) -> pl.Expr:
    """Whether the condition has held on any of the loan's rows, up to and including this one."""
    return pl.when(condition).then("loan").forward_fill().eq_missing(pl.col("loan"))


def so_far(value: pl.Expr) -> pl.Expr:
    """The loan's running total of a count."""
    value = value.cast(pl.Int64).fill_null(0)
    total = value.cum_sum()
    return total - pl.when("first").then(total - value).forward_fill()
