"""Synthetic books of a chosen size."""

from pathlib import Path

from rollrate.synthetic import LAYOUTS, write_book
from rollrate.synthetic.process import simulate

_PILOT_LOANS = 4_000


def synthetic_book(out: Path, layout: str, rows: int, months: int | None = None) -> Path:
    """Write a book of about `rows` loan-months to `out/tapes` and `out/macro`, and return `out`."""
    product = LAYOUTS[layout].product
    months = months or product.months
    pilot = simulate(product, _PILOT_LOANS, seed=0, months=months, modification_effect=1.0)
    rows_a_loan = sum(len(chunk.months) for chunk in pilot) / _PILOT_LOANS
    write_book(out, layout, loans=max(1, round(rows / rows_a_loan)), months=months)
    return out
