"""Synthetic books of a chosen size."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rollrate.arguments import Floats
from rollrate.synthetic import write_book
from rollrate.synthetic.book import LAYOUTS, Layout
from rollrate.synthetic.process import simulate

_PILOT_LOANS = 4_000


def synthetic_book(out: Path, layout: str, rows: int, months: int | None = None) -> Path:
    """Write a book of about `rows` loan-months to `out/tapes` and `out/macro`, and return `out`."""
    chosen = LAYOUTS[layout]
    assert isinstance(chosen, Layout)
    product = chosen.product
    months = months or product.months
    pilot = simulate(product, _PILOT_LOANS, seed=0, months=months, modification_effect=1.0)
    rows_a_loan = sum(len(chunk.months) for chunk in pilot) / _PILOT_LOANS
    write_book(out, layout, loans=max(1, round(rows / rows_a_loan)), months=months)
    return out


def monthly_tapes(tapes: Path, layout: str) -> list[Path]:
    """Replace a `freddie` or single-file `fannie` book's histories by a tape for each month, earliest first."""
    pattern, field = ("*perf*", 1) if layout == "freddie" else ("*.csv", 2)
    for path in sorted(tapes.glob(pattern)):
        months = defaultdict(list)
        with path.open("rb") as lines:
            for line in lines:
                months[line.split(b"|", field + 1)[field]].append(line)
        path.unlink()
        for month, found in months.items():
            name = (month if layout == "freddie" else month[2:] + month[:2]).decode()
            with (tapes / f"month-{name}.txt").open("ab") as tape:
                tape.writelines(found)
    return sorted(tapes.glob("month-*"))


def unequal_loans(count: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Exposures, PDs with a mean of 1%, LGDs and correlations."""
    rng = np.random.default_rng(0)
    pd = rng.lognormal(0, 1, count)
    pd = np.minimum(0.01 * pd / pd.mean(), 0.9)
    return rng.lognormal(12, 0.6, count), pd, rng.uniform(0.1, 0.6, count), np.full(count, 0.15)
