"""The one-year loss distribution, and the capital that it implies."""

from collections.abc import Iterator

import polars as pl

from rollrate.book import Book
from rollrate.report.blocks import Block, Section, Tile, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES, money_unit, short_money
from rollrate.risk.losses import CAPITAL_LEVEL, LOSS_ASSUMPTIONS, LOSS_CURVE, LOSS_INPUTS, LOSS_SUMMARY

c = pl.col
_PARAMETERS = {"pd": "PD", "lgd": "LGD", "correlation": "correlation"}
_MEASURES = {"expected_loss": "Expected loss", "var": "Value at risk", "es": "Expected shortfall"}


def _assumed(book: Book, *parameters: str) -> str:
    names = book.read(LOSS_ASSUMPTIONS).filter(c("basis") == "assumed", c("parameter").is_in(parameters))[
        "parameter"
    ]
    return f"{', '.join(names.replace(_PARAMETERS))} assumed" if len(names) else ""


def _headline(book: Book) -> Iterator[Tile]:
    summary, currency = book.read(LOSS_SUMMARY), book.facts.currency
    if len(summary):
        expected = summary.filter(method="vasicek", measure="expected_loss")["amount"].item()
        var = summary.filter(method="simulation", measure="var", level=CAPITAL_LEVEL)["amount"].item()
        yield Tile("Expected loss, 12 months", short_money(expected, currency), _assumed(book, "pd", "lgd"))
        yield Tile("Capital at 99.9%", short_money(var - expected, currency), _assumed(book, *_PARAMETERS))


def _blocks(book: Book) -> Iterator[Block]:
    summary, loans = book.read(LOSS_SUMMARY), book.read(LOSS_INPUTS)
    if summary.is_empty():
        return
    unit, assumed = money_unit(book.facts.currency), _assumed(book, *_PARAMETERS)
    caption = f"With {assumed}." if assumed else ""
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
            share=c("simulation") / loans["exposure"].sum(),
        ),
        {
            "measure": ("Measure", "text"),
            "level": ("Level", "percent"),
            "amount": ("Closed form", "money"),
            "simulation": ("Simulation", "money"),
            "standard_error simulated": ("Its standard error", "money"),
            "share": ("Share of balance", "percent"),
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
    expected = c("exposure") * c("pd") * c("lgd")
    by_state = loans.group_by("state").agg(
        c("exposure").sum(),
        loans=pl.len(),
        pd=(c("exposure") * c("pd")).sum() / c("exposure").sum(),
        expected=expected.sum(),
    )
    yield grid(
        f"Expected loss by state ({unit})",
        by_state.sort("state").with_columns(c("state").replace(STATE_NAMES)),
        {
            "state": ("State", "text"),
            "loans": ("Loans", "count"),
            "exposure": ("Balance", "money"),
            "pd": ("PD", "percent"),
            "expected": ("Expected loss", "money"),
        },
        f"With {both}." if (both := _assumed(book, "pd", "lgd")) else "",
        wide=False,
    )
    yield grid(
        "Parameters",
        book.read(LOSS_ASSUMPTIONS).with_columns(c("parameter").replace(_PARAMETERS)),
        {
            "parameter": ("Parameter", "text"),
            "value": ("Mean by balance", "percent"),
            "basis": ("Basis", "text"),
            "source": ("Source", "text"),
        },
    )


SECTION = Section(
    "Losses and capital",
    (LOSS_SUMMARY, LOSS_ASSUMPTIONS, LOSS_INPUTS, LOSS_CURVE),
    _blocks,
    _headline,
    terms=(
        ("Default", "Reaching 90 days late, or being liquidated."),
        ("PD", "Probability of default within 12 months. It is 100% for a loan already in default."),
        ("LGD", "Loss given default: the share of the balance lost, allowing for defaults that cure."),
        ("Severity", "Net loss on a liquidation, over the balance then owed."),
        (
            "Asset correlation",
            "How far borrowers' fortunes move together. The higher it is, the worse a bad year is.",
        ),
        ("Value at risk", "The loss that is not exceeded with the stated confidence."),
        ("Expected shortfall", "The mean loss in the years beyond value at risk."),
        ("Capital", "Simulated value at risk at 99.9%, less expected loss."),
    ),
)
