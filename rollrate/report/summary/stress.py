"""What each scenario would cost, and the capital for a very bad year."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.ecl import AMOUNTS, ECL, STANDARD_NAMES
from rollrate.capital.tables import CAPITAL, LOSS_SUMMARY
from rollrate.cashflows.tables import PROJECTION_SUMMARY
from rollrate.macro.scenario_tables import SCENARIOS
from rollrate.report.blocks import Block, Text, grid
from rollrate.report.formats import money_unit
from rollrate.report.sections.risk.wording import marked, spoken
from rollrate.storage.results import Results

c = pl.col
_MOST_SCENARIOS = 6


def blocks(book: Results) -> Iterator[Block]:
    unit, standards = money_unit(book.facts.currency), book.settings.ecl.leading
    ecl = book.scan(ECL).group_by("scenario").agg(c(*AMOUNTS.values()).sum()).collect()
    if len(ecl):
        flows = book.read(PROJECTION_SUMMARY)
        rows = (
            book.read(SCENARIOS)
            .join(ecl, on="scenario")
            .join(flows.select("scenario", "loss"), on="scenario")
            .sort("weight", "loss", "scenario", descending=True)
        )
        yield grid(
            f"If each scenario were certain ({unit})",
            rows.with_columns(spoken("scenario"), (c("unemployment", "mortgage_rate") * 100).round(1)),
            {
                "scenario": ("Scenario", "text"),
                "weight": ("Its weight", "percent"),
                "unemployment": ("Move in unemployment, points", "number"),
                "mortgage_rate": ("Move in rates, points", "number"),
                "house_prices": ("Move in house prices", "percent"),
                "loss": ("Lifetime net charge-offs", "money"),
            }
            | {AMOUNTS[each]: (f"{STANDARD_NAMES[each]} allowance", "money") for each in standards},
            marked(
                flows,
                "By the model, before adjustments. Each move is the largest from today. Charge-offs are not "
                f"discounted, and {'allowances are' if book.settings.ecl.discounted else 'nor is CECL'}.",
            ),
            most=_MOST_SCENARIOS,
        )
    if (capital := book.read(CAPITAL)).is_empty():
        yield Text(book.skipped(CAPITAL) or "There is no capital figure.")
        return
    amounts = dict(capital["method", "capital"].rows())
    expected = book.read(LOSS_SUMMARY).filter(method="vasicek", measure="expected_loss")["amount"].item()
    figures = {
        "Expected loss on loans in default now or within 12 months": expected,
        "Capital on top of that, for the worst year in 1,000": amounts["simulation"],
        "The same by the Basel formula, with no floors": amounts.get("basel"),
    }
    yield grid(
        f"A very bad year ({unit})",
        pl.DataFrame({"item": list(figures), "amount": list(figures.values())}),
        {"item": ("", "text"), "amount": ("Amount", "money")},
        marked(
            capital, "These take a long-run loss rate and no discounting, so they differ from the allowance."
        ),
    )
