"""Projected cash flows under each scenario."""

from collections.abc import Iterator

import polars as pl

from rollrate.cashflows.build import speeds
from rollrate.cashflows.tables import (
    PROJECTION,
    PROJECTION_ASSUMPTIONS,
    PROJECTION_BANDS,
    PROJECTION_SUMMARY,
)
from rollrate.macro.scenario_tables import SCENARIOS
from rollrate.report.blocks import Block, Heading, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit, short_money
from rollrate.report.sections.risk.wording import marked, other_scenarios, parameter_rows, spoken
from rollrate.storage.results import Results

c = pl.col
# Speeds on the last remnant of a book say nothing, so each chart ends once this share of it is left.
_LEFT = {"end_balance": 0.002, "cumulative_loss": 0.002, "cpr": 0.1, "cdr": 0.1}


def _blocks(book: Results) -> Iterator[Block]:
    summary, currency = book.read(PROJECTION_SUMMARY), book.facts.currency
    if summary.is_empty():
        return
    unit = money_unit(currency)
    base, worst = summary.row(0, named=True), summary.sort("loss", maintain_order=True).row(-1, named=True)
    finding = (
        f"Under the baseline, the {short_money(base['balance'], currency)} now owed has an average life of "
        f"{base['average_life']:.1f} years, and loses {short_money(base['loss'], currency)} "
        f"({base['loss'] / base['balance']:.2%}) over its life."
    )
    if worst["loss"] > base["loss"]:
        name = worst["scenario"].replace("_", " ")
        finding += f" The worst scenario, {name}, raises that to {short_money(worst['loss'], currency)}."
    yield Text(marked(summary, finding))
    yield grid(
        f"Expected cash flows over the book's life ({unit})",
        summary.with_columns(spoken("scenario"), c("average_life").round(1)),
        {
            "scenario": ("Scenario", "text"),
            "scheduled_principal": ("Scheduled principal", "money"),
            "prepaid": ("Prepaid", "money"),
            "defaulted": ("Liquidated", "money"),
            "loss": ("Net loss", "money"),
            "interest": ("Interest", "money"),
            "cpr_12m": ("CPR, year 1", "percent"),
            "cdr_12m": ("CDR, year 1", "percent"),
            "average_life": ("Average life, years", "number"),
        },
        marked(summary, "Not discounted."),
    )
    yield _curve(book, "Balance", Axis("end_balance", f"Principal owed ({unit})", "money"))
    yield _curve(book, "Cumulative loss", Axis("cumulative_loss", f"Net loss ({unit})", "money"))
    yield _curve(book, "Prepayments", Axis("cpr", "CPR", "percent"))
    yield _curve(book, "Liquidations", Axis("cdr", "CDR", "percent"))
    yield Heading("Parameters and their sources", folded=True)
    yield grid(
        "What the projection rests on",
        parameter_rows(book.read(PROJECTION_ASSUMPTIONS)),
        {"parameter": ("Parameter", "text"), "basis": ("Basis", "text"), "source": ("Source", "text")},
    )


def _curve(book: Results, title: str, axis: Axis) -> Block:
    """Expected values by month, or by quarter where loans move only once a quarter."""
    flows, step = book.read(PROJECTION), book.facts.step
    period = (pl.int_range(pl.len()).over("scenario") // step).alias("period")
    rows = flows.group_by("scenario", period, maintain_order=True).agg(
        c("month", "end_balance").last(),
        c("loss").sum(),
        *speeds(c("begin_balance").sum(), c("prepaid").sum(), c("defaulted").sum()),
        left=c("begin_balance").first() / flows["begin_balance"][0],
    )
    rows = rows.with_columns(cumulative_loss=c("loss").cum_sum().over("scenario"))
    rows = rows.filter(c("month") <= c("month").filter(c("left") >= _LEFT[axis.column]).max())
    bands = book.read(PROJECTION_BANDS).filter(measure=axis.column)
    banded = len(bands) > 0 and axis.format == "money"
    caption = "Bands hold 90% of simulated paths: chance among loans only." if banded else ""
    if axis.column == "cdr" and (book.read(SCENARIOS)["mortgage_rate"] < 0).any():
        caption = (
            "CDR is a share of the balance that is left. Where sound loans prepay fast, as when rates fall, it can "
            "pass a stress scenario's while less is lost. Compare scenarios by cumulative loss."
        )
    return plot(
        title,
        rows.join(bands, on=["scenario", "month"], how="left", maintain_order="left").with_columns(
            spoken("scenario")
        ),
        Axis("month", "Month", "month"),
        axis,
        "scenario",
        band=("low", "high") if banded else None,
        dashed=other_scenarios(flows),
        caption=marked(flows, caption),
    )


SECTION = Section(
    "Cash flows",
    (PROJECTION, PROJECTION_SUMMARY, PROJECTION_BANDS, PROJECTION_ASSUMPTIONS),
    _blocks,
    terms=(("Average life", "The mean time until a unit of principal is repaid or liquidated."),),
)
