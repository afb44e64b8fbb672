"""Numbers with either decimal mark, grouping, currency signs and accountants' negatives."""

import numpy as np
import polars as pl

_DRESSING = r"(?i)[\s$€£%'’]|^(usd|eur|gbp)|(usd|eur|gbp|months?|days?)\s*$"


def _bare(text: pl.Series) -> pl.Series:
    if text.str.contains(r"^-?[0-9.,]+$").all():
        return text
    bare = (
        # An accounting format shows zero as a currency sign and a dash.
        pl.first()
        .str.normalize("NFKC")
        .str.replace(r"^\s*([$€£]\s*-|-\s*[$€£])\s*$", "0")
        .str.replace_all(_DRESSING, "")
        .str.replace("−", "-", literal=True)
        .str.replace(r"^\((.*)\)$", "-${1}")
        .str.replace(r"^(.+)-$", "-${1}")
    )
    return text.to_frame().select(bare).to_series()


def read_numbers(text: pl.Series, decimal: str, small: bool = False) -> pl.Series:
    """The numbers, with NULL for anything else. A percent sign is dropped, not applied.

    The other mark is a decimal one too where it cannot mark thousands: before one or two last digits,
    or in a column of `small` numbers.
    """
    numbers = text.cast(pl.Float64, strict=False) if decimal == "." else None
    if numbers is None or numbers.null_count() > text.null_count():
        group = "," if decimal == "." else "."
        bare = pl.col("bare")
        grouped = rf"^[+-]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{decimal}]\d*)?$"
        other_mark = rf"^[+-]?\d*[{group}]\d{'+' if small else '{1,2}'}$"
        plain = (
            pl.when(bare.str.contains(other_mark) | ~bare.str.contains(group, literal=True))
            .then(bare)
            .when(bare.str.contains(grouped))
            .then(bare.str.replace_all(group, "", literal=True))
            .str.replace(",", ".", literal=True)
        )
        numbers = _bare(text).to_frame("bare").select(plain.cast(pl.Float64, strict=False)).to_series()
    values = numbers.to_numpy()
    return pl.Series(np.where(np.abs(values) < 1e15, values, np.nan), nan_to_null=True)


def decimal_mark(amounts: pl.Series, ratios: pl.Series) -> tuple[str | None, str | None]:
    """The mark that these values prove, and otherwise a value that either mark could read.

    1,234 proves nothing as an amount, but a rate has no thousands.
    """
    amounts, ratios = _bare(amounts.drop_nulls()), _bare(ratios.drop_nulls())
    amounts = amounts.filter(amounts.str.contains(r"^[+-]?[\d.,]+$"))
    doubtful = amounts.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    clear = pl.concat([amounts.filter(~doubtful), ratios])
    votes = {
        mark: clear.str.contains(
            rf"^[+-]?[\d{group}]*[{mark}]\d+$|^[+-]?\d{{1,3}}([{group}]\d{{3}}){{2,}}$"
        ).sum()
        for mark, group in (".,", ",.")
    }
    if votes["."] != votes[","]:
        return max(votes, key=lambda mark: votes[mark]), None
    return None, amounts.filter(doubtful)[0] if doubtful.any() else None
