"""Where the champion's prepayment forecasts go wrong."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from rollrate.report.blocks import Block
from rollrate.report.charts import Axis, heatmap, plot
from rollrate.report.formats import short_money
from rollrate.report.sections.prepayment.rows import pooled_cpr, scored
from rollrate.storage.results import Results

c = pl.col
_BANDS = 4
_FEWEST_ROWS = 10
_LABELS = {
    "incentive": ("Incentive", "{:.1%}".format),
    "balance": ("Loan balance", lambda value: short_money(value, None)),
    "score": ("Credit score", "{:.0f}".format),
    "rate": ("Interest rate", "{:.1%}".format),
    "year": ("Period", "{:.0f}".format),
}


def blocks(book: Results, champion: str) -> Iterator[Block]:
    rows = scored(book, "test", [champion]).with_columns(year=c("month").dt.year())
    if rows.is_empty():
        return
    yield from _cells(rows, "incentive", "balance")
    yield from _cells(rows, "year", "score" if rows["score"].count() else "rate")
    yield _residuals(rows)


def _banded(rows: pl.DataFrame, field: str) -> pl.DataFrame:
    """Adds the field's band, among bands of about equal balance, and the band's name."""
    values, write = rows[field].to_numpy(), _LABELS[field][1]
    levels = np.arange(1, _BANDS) / _BANDS
    edges = np.quantile(values, levels, weights=rows["begin_balance"].to_numpy(), method="inverted_cdf")
    # Edges that would be written alike are one edge.
    named = {write(edge): edge for edge in edges if edge > values.min()}
    names = [f"under {next(iter(named))}", *(f"from {name}" for name in named)] if named else ["all"]
    bands = np.searchsorted(list(named.values()), values, side="right")
    return rows.with_columns(
        pl.Series(f"{field} band", bands), pl.Series(f"{field} name", np.take(names, bands))
    )


def _cells(rows: pl.DataFrame, across: str, down: str) -> Iterator[Block]:
    rows = rows.drop_nulls([across, down])
    if len(rows) < _FEWEST_ROWS:
        return
    rows = _banded(_banded(rows, across), down)
    keys = [[f"{field} band", f"{field} name"] for field in (across, down)]
    cells = rows.group_by(*keys[0], *keys[1]).agg(
        error=pl.when(pl.len() >= _FEWEST_ROWS).then(pooled_cpr("forecast") - pooled_cpr("smm"))
    )
    every = rows[keys[0]].unique().join(rows[keys[1]].unique(), how="cross")
    x, y = (Axis(f"{field} name", _LABELS[field][0], "text") for field in (across, down))
    yield heatmap(
        f"Error by {x.title.lower()} and {y.title.lower()}",
        every.join(cells, on=every.columns, how="left").sort(keys[0][0], keys[1][0]),
        x,
        y,
        Axis("error", "Forecast less actual CPR", "percent"),
        labels=True,
        diverging=True,
        caption=f"Forecast less actual CPR; red is too fast. Cells of under {_FEWEST_ROWS} pool-months are blank.",
        height=280,
    )


def _residuals(rows: pl.DataFrame) -> Block:
    residuals, weights = (rows["smm"] - rows["forecast"]).to_numpy(), rows["begin_balance"].to_numpy()
    ends = np.quantile(residuals, [0.005, 0.995], weights=weights, method="inverted_cdf")
    shares, edges = np.histogram(residuals.clip(*ends), 40, weights=weights / weights.sum())
    return plot(
        "Residuals",
        pl.DataFrame({"residual": (edges[1:] + edges[:-1]) / 2, "share": shares}),
        Axis("residual", "Actual less forecast SMM", "percent"),
        Axis("share", "Share of balance", "percent"),
        style="bars",
        caption="A small pool often has no payoff in a month, so most residuals are a little below zero and a few "
        "are far above it. The end bars include the tails.",
        wide=True,
    )
