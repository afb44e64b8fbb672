"""A past forecast against what happened."""

from collections.abc import Iterator

import polars as pl

from rollrate.cashflows.backtest import BACKTEST, BACKTEST_ORIGINS, BACKTEST_SUMMARY
from rollrate.report.blocks import Block, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit, short_money, show
from rollrate.report.sections.risk.wording import marked
from rollrate.storage.results import Results

c = pl.col
_SERIES = {"hindsight": "with hindsight", "matrix": "matrix"}


def _blocks(book: Results) -> Iterator[Block]:
    summary, currency = book.read(BACKTEST_SUMMARY), book.facts.currency
    if summary.is_empty():
        return
    unit = money_unit(currency)
    actual, forecast = (summary.filter(series=name).row(0, named=True) for name in ("actual", "forecast"))

    def compared(name: str) -> str:
        error = forecast[f"{name}_error"]
        gap = "" if error is None else f" ({abs(error):.0%} too {'high' if error > 0 else 'low'})"
        return f"{short_money(forecast[name], currency)} against an actual {short_money(actual[name], currency)}{gap}"

    model = "Each product has its own" if " | " in forecast["model"] else f"It is {forecast['model']}"
    finding = (
        f"A model fitted on what was known in {show(forecast['start'])} forecast the next "
        f"{forecast['months']} months for the {forecast['loans']:,} term loans "
        f"{'current' if book.facts.reconstructed else 'open'} then. It put liquidations at {compared('defaulted')}, "
        f"and prepayments at {compared('prepaid')}. "
        f"{model}, run on the built-in baseline as of that month."
    )
    if forecast["defaulted_low"] is not None:
        low, high = (short_money(forecast[f"defaulted_{end}"], currency) for end in ("low", "high"))
        finding += f" By chance alone, 90% of its paths liquidate {low} to {high}."
    yield Text(marked(summary.filter(series="forecast"), finding))
    if book.facts.reconstructed:
        yield Text(
            "This book's late states are rebuilt from outcomes: it has no cures, and a loan shows as late only if it "
            "later went bad. The fit therefore knows a little more than a lender did at the time."
        )
    origins = book.read(BACKTEST_ORIGINS)
    hindsight = " With hindsight, the same model runs on the economy as it turned out." * (
        "hindsight" in origins["series"]
    )
    yield grid(
        f"Totals from each origin ({unit})",
        origins.with_columns(c("series").replace(_SERIES)),
        {
            "start": ("From", "month"),
            "months": ("Months", "count"),
            "series": ("Series", "text"),
            "defaulted": ("Liquidated", "money"),
            "defaulted_error": ("Error", "percent"),
            "loss": ("Net loss", "money"),
            "loss_error": ("Error", "percent"),
            "prepaid": ("Prepaid", "money"),
            "prepaid_error": ("Error", "percent"),
            "end_balance": ("Closing balance", "money"),
        },
        marked(origins, f"Each origin has the kind of model that would have been chosen then.{hindsight}"),
    )
    rows = book.read(BACKTEST).with_columns(
        c("defaulted", "prepaid").cum_sum().over("series"), c("series").replace(_SERIES)
    )
    for name, title in (("defaulted", "Balance liquidated"), ("prepaid", "Balance prepaid")):
        yield plot(
            title,
            rows,
            Axis("month", "Month", "month"),
            Axis(name, f"Cumulative ({unit})", "money"),
            "series",
            dashed=list(_SERIES.values()),
            caption=marked(rows),
        )


SECTION = Section("Back-test", (BACKTEST, BACKTEST_SUMMARY, BACKTEST_ORIGINS), _blocks)
