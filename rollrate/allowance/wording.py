"""Phrases that the allowance's notes share."""

import polars as pl

_NAMED = 5


def named(loans: pl.DataFrame, amount: str = "balance") -> str:
    """Such as "2 with 1,892.41 (loan A: 1,219.16; loan B: 673.25)", with the largest first."""
    rows = loans.select("loan_id", pl.col(amount).fill_null(0)).sort(
        amount, "loan_id", descending=[True, False]
    )
    listed = "; ".join(f"loan {loan_id}: {value:,.2f}" for loan_id, value in rows.head(_NAMED).rows())
    return f"{len(rows):,} with {rows[amount].sum():,.2f} ({listed}{'; …' * (len(rows) > _NAMED)})"
