"""The macro scenarios."""

from collections.abc import Iterator

import polars as pl

from rollrate.macro.scenario_tables import SCENARIO_PATHS, SCENARIOS
from rollrate.report.blocks import Block, Section, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.sections.risk.wording import other_scenarios, spoken
from rollrate.storage.results import Results

c = pl.col
_CHARTS = {
    "unemployment": ("Unemployment", Axis("value", "Unemployment rate", "percent")),
    "house_prices": ("House prices", Axis("value", "Index, 100 at the cut-off")),
    "mortgage_rate": ("Market rate", Axis("value", "Rate on new loans", "percent")),
}


def _blocks(book: Results) -> Iterator[Block]:
    yield grid(
        "Scenarios, and the furthest that each moves from the cut-off",
        book.read(SCENARIOS).with_columns(spoken("scenario"), c("unemployment", "mortgage_rate") * 100),
        {
            "scenario": ("Scenario", "text"),
            "weight": ("Weight" if book.settings.ecl.weights else "Weight, assumed", "percent"),
            "unemployment": ("Unemployment, points", "number"),
            "mortgage_rate": ("Market rate, points", "number"),
            "house_prices": ("House prices", "percent"),
            "source": ("Source", "text"),
        },
        "After a scenario ends, rates return to their long-run means and house prices to their trend.",
    )
    paths = book.read(SCENARIO_PATHS).with_columns(spoken("scenario"))
    for measure, (title, axis) in _CHARTS.items():
        rows = paths.filter(measure=measure)
        if rows.is_empty() or (measure == "house_prices" and not book.facts.lending.secured_on_home):
            continue
        if measure == "house_prices":
            base = c("value").filter(c("month") <= book.facts.cut_off).last().over("scenario", "region")
            rows = rows.with_columns(value=100 * c("value") / base)
        national = rows.filter(c("region").str.len_chars() == 2)
        rows = national if len(national) else rows
        regions = rows["region"].unique()
        place = f"The mean of {len(regions)} regions" if len(regions) > 1 else f"Region: {regions[0]}"
        means = (
            rows.sort("month", maintain_order=True)
            .group_by("scenario", "month", maintain_order=True)
            .agg(c("value").mean())
        )
        history = means.filter(c("month") <= book.facts.cut_off, scenario="baseline")
        yield plot(
            title,
            pl.concat(
                [
                    means.filter(c("month") >= book.facts.cut_off),
                    history.with_columns(scenario=pl.lit("observed")),
                ]
            ),
            Axis("month", "Month", "month"),
            axis,
            "scenario",
            dashed=other_scenarios(paths),
            from_zero=False,
            caption="The book's own rate for new loans."
            if "book" in regions and len(regions) == 1
            else f"{place}.",
        )


SECTION = Section("Scenarios", (SCENARIOS, SCENARIO_PATHS), _blocks)
