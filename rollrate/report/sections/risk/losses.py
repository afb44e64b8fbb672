"""The one-year loss distribution, and the capital that it implies."""

from collections.abc import Iterator

import polars as pl

from rollrate.capital.cohorts import CORRELATION_FIT
from rollrate.capital.tables import (
    CAPITAL,
    LOSS_ASSUMPTIONS,
    LOSS_CONTRIBUTIONS,
    LOSS_CURVE,
    LOSS_INPUTS,
    LOSS_SENSITIVITIES,
    LOSS_SUMMARY,
    LOSS_TABLES,
)
from rollrate.report.blocks import Block, Heading, Section, Text, Tile, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES, money_unit, short_money
from rollrate.report.sections.risk.wording import assumed, marked, parameter_name, parameter_rows
from rollrate.storage.results import Results

c = pl.col
_MEASURES = {"expected_loss": "Expected loss", "var": "Value at risk", "es": "Expected shortfall"}
_METHODS = {
    "simulation": "Simulation",
    "vasicek": "Closed form",
    "granular": "With granularity",
    "basel": "Basel",
}


def _headline(book: Results) -> Iterator[Tile]:
    summary, currency = book.read(LOSS_SUMMARY), book.facts.currency
    if len(summary):
        expected = summary.filter(method="vasicek", measure="expected_loss")["amount"].item()
        capital = book.read(CAPITAL).filter(method="simulation")["capital"].item()
        yield Tile(
            "Expected loss, 12 months",
            short_money(expected, currency),
            assumed(summary, ("pd", "lgd")),
            for_analysts=True,
        )
        yield Tile("Capital at 99.9%", short_money(capital, currency), assumed(summary))


def _blocks(book: Results) -> Iterator[Block]:
    summary, loans = book.read(LOSS_SUMMARY), book.scan(LOSS_INPUTS)
    if summary.is_empty():
        return
    unit, caption = money_unit(book.facts.currency), marked(summary)
    expected, capital = (tile.value for tile in _headline(book))
    finding = (
        f"Loans in default now or within 12 months are expected to lose {expected}. Covering all but one year in "
        f"1,000 takes {capital} of capital on top. These figures take the allowance's PDs, but a long-run LGD and no "
        "discounting, so they differ from the 12-month ECL."
    )
    checked = loans.filter(c("state") != "dpd90").drop_nulls("twelve_month_pd")
    means = (c("pd", "twelve_month_pd") * c("exposure")).sum() / c("exposure").sum()
    used, other, count = checked.select(means, pl.len()).collect().row(0)
    if count:
        finding += f" On loans not in default the PD is {used:.2%}; the 12-month model gives {other:.2%}."
    yield Text(marked(summary, finding))
    simulated = summary.filter(method="simulation").select(
        "measure", "level", "standard_error", simulation="amount"
    )
    rows = summary.filter(method="vasicek").join(
        simulated, on=["measure", "level"], suffix=" simulated", maintain_order="left"
    )
    yield grid(
        f"Loss over 12 months ({unit})",
        rows.with_columns(
            c("measure").replace(_MEASURES),
            level=pl.when(c("level") > 0).then("level"),
            share=c("simulation") / loans.select(c("exposure").sum()).collect().item(),
        ),
        {
            "measure": ("Measure", "text"),
            "level": ("Level", "percent"),
            "amount": ("Closed form", "money"),
            "simulation": ("Simulation", "money"),
            "standard_error simulated": ("Its standard error", "money"),
            "share": ("Share of exposure", "percent"),
        },
        caption,
    )
    yield plot(
        "Loss distribution",
        book.read(LOSS_CURVE).with_columns(
            c("method").replace({"vasicek": "closed form"}), tail=1 - c("level")
        ),
        Axis("amount", f"Loss over 12 months ({unit})", "money"),
        Axis("tail", "Chance of a larger loss", "percent", log=True),
        "method",
        dashed=["closed form"],
        caption=caption,
    )
    yield grid(
        f"Capital at 99.9% ({unit})",
        book.read(CAPITAL).with_columns(c("method").replace(_METHODS)),
        {
            "method": ("Method", "text"),
            "capital": ("Capital", "money"),
            "risk_weight": ("Risk weight", "percent"),
        },
        marked(
            summary,
            "LGD rises with defaults in a bad year, unless loss.lgd is set. Basel's figure has no floors.",
        ),
        wide=False,
    )
    yield from _breakdowns(book, unit)
    yield Heading("Parameters and their sources", folded=True)
    yield _parameters(book)


def _breakdowns(book: Results, unit: str) -> Iterator[Block]:
    loans, segments = book.scan(LOSS_INPUTS), book.read(LOSS_CONTRIBUTIONS)
    by_state = loans.group_by("state").agg(
        c("exposure").sum(),
        loans=pl.len(),
        pd=(c("exposure") * c("pd")).sum() / c("exposure").sum(),
        expected=(c("exposure") * c("pd") * c("lgd")).sum(),
    )
    yield grid(
        f"Expected loss by state ({unit})",
        by_state.collect().sort("state").with_columns(c("state").replace(STATE_NAMES)),
        {
            "state": ("State", "text"),
            "loans": ("Loans", "count"),
            "exposure": ("Exposure", "money"),
            "pd": ("PD", "percent"),
            "expected": ("Expected loss", "money"),
        },
        assumed(segments, ("pd", "lgd")),
        wide=False,
    )
    shifts, base = (
        book.read(LOSS_SENSITIVITIES),
        book.read(CAPITAL).filter(method="simulation")["capital"].item(),
    )
    yield grid(
        f"Sensitivity of simulated capital ({unit})",
        shifts.with_columns(
            shift=pl.Series(
                f"{parameter_name(name)} × {by:g}" for name, by in shifts["parameter", "multiple"].rows()
            ),
            change=c("capital") / base - 1 if base > 0 else None,
        ),
        {"shift": ("Change", "text"), "capital": ("Capital", "money"), "change": ("Difference", "percent")},
        marked(shifts),
        wide=False,
    )
    if len(segments) > 1:
        yield grid(
            f"Contributions by segment, simulated at 99.9% ({unit})",
            segments.sort("capital", descending=True),
            {
                "segment": ("Segment", "text"),
                "loans": ("Loans", "count"),
                "exposure": ("Exposure", "money"),
                "expected_loss": ("Expected loss", "money"),
                "es": ("Expected shortfall", "money"),
                "capital": ("Capital", "money"),
            },
            marked(segments, "Each column adds up to the book's figure."),
        )


def _parameters(book: Results) -> Block:
    implied = (
        "The book's own {years} years of defaults imply a correlation of {correlation:.1%} "
        "(95% interval {low:.1%} to {high:.1%})."
    )
    return grid(
        "What the loss distribution rests on",
        parameter_rows(book.read(LOSS_ASSUMPTIONS)),
        {
            "parameter": ("Parameter", "text"),
            "value": ("Mean by exposure", "percent"),
            "basis": ("Basis", "text"),
            "source": ("Source", "text"),
        },
        "".join(implied.format(**fit) for fit in book.read(CORRELATION_FIT).to_dicts()),
    )


SECTION = Section(
    "Losses and capital",
    (*LOSS_TABLES, CORRELATION_FIT),
    _blocks,
    _headline,
    terms=(
        ("Default", "Reaching 90 days late, or being liquidated."),
        ("PD", "Probability of default within 12 months. It is 100% for a loan already in default."),
        ("LGD", "Loss given default: the share of the balance lost, allowing for defaults that cure."),
        ("Downturn LGD", "The LGD in the year of the 99.9% loss, by Frye and Jacobs's function."),
        (
            "Asset correlation",
            "How far borrowers' fortunes move together. The higher it is, the worse a bad year is.",
        ),
        ("Value at risk", "The loss that is not exceeded with the stated confidence."),
        ("Expected shortfall", "The mean loss in the years beyond value at risk."),
        ("Capital", "Simulated value at risk at 99.9%, less expected loss."),
        ("Risk weight", "12.5 times capital, over the exposure."),
        (
            "Granularity",
            "The extra risk of a book with few or unequal loans, which the closed form leaves out.",
        ),
    ),
)
