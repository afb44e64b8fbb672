"""The main tables' headline figures. They are numbers, so Dagster charts them from run to run."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from rollrate.storage.results import scan_part

c = pl.col


def _total(column: str, **where: str) -> pl.Expr:
    """NULL where no row has it, so that a figure that is withheld never shows as 0."""
    values = c(column).filter(**where) if where else c(column)
    return pl.when(values.count() > 0).then(values.sum())


def _by_standard(name: str, column: str, **where: str) -> dict[str, pl.Expr]:
    return {f"{name}_{each}": _total(column, standard=each, **where) for each in ("cecl", "ifrs9")}


_FIGURES = {
    "products": {"balance": _total("balance"), "open_loans": _total("loans")},
    "transitions": {
        "current_to_30_days_late": _total(
            "probability", segment="all", from_state="current", to_state="dpd30"
        )
    },
    "severity": {"severity": _total("severity")},
    "projection": {"baseline_lifetime_loss": _total("loss", scenario="baseline")},
    "allowance": {"loans_cecl": _total("allowance_cecl"), "loans_ifrs9": _total("allowance")},
    "allowance_summary": _by_standard("allowance", "allowance"),
    "allowance_range": _by_standard("low", "low") | _by_standard("high", "high"),
    "roll_forward": _by_standard("provision", "amount", line="provision"),
    "loss_summary": {"expected_loss": _total("amount", method="vasicek", measure="expected_loss")},
    "capital": {"capital": _total("capital", method="simulation")},
}


def headline_figures(table: str, parts: Iterable[Path]) -> dict[str, float]:
    if table not in _FIGURES:
        return {}
    figures = pl.concat(map(scan_part, parts)).select(**_FIGURES[table]).collect().row(0, named=True)
    return {name: round(float(value), 6) for name, value in figures.items() if value is not None}
