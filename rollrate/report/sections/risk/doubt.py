"""The allowance's range, and what the results borrow from the reference."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.ecl import STANDARD_NAMES
from rollrate.allowance.ranges import ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT
from rollrate.cashflows.borrowed import REFERENCE_EFFECTS, REFERENCE_WEIGHTS
from rollrate.report.blocks import Block, Section, Text, grid
from rollrate.report.formats import STATE_NAMES, money_unit, short_money
from rollrate.report.sections.risk.wording import marked, spoken
from rollrate.storage.results import Results

c = pl.col


def _blocks(book: Results) -> Iterator[Block]:
    currency, whole = book.facts.currency, book.read(ALLOWANCE_RANGE).drop_nulls("low")
    unit = money_unit(currency)
    if len(whole):
        spans = " and ".join(
            f"{short_money(low, currency)} to {short_money(high, currency)} under {STANDARD_NAMES[standard]}"
            for standard, low, high in whole["standard", "low", "high"].rows()
        )
        yield Text(
            marked(
                whole,
                f"Allowing for doubt about the models' parameters and severity, the allowance's 90% range is {spans}. "
                "It takes the scenarios and the form of the models as given.",
            )
        )
    products = book.read(ALLOWANCE_RANGE_BY_PRODUCT)
    if products["product"].n_unique() > 1:
        yield grid(
            f"Range by product ({unit})",
            products.with_columns(spoken("product"), c("standard").replace(STANDARD_NAMES)),
            {
                "standard": ("Standard", "text"),
                "product": ("Product", "text"),
                "low": ("Low", "money"),
                "allowance": ("Allowance", "money"),
                "high": ("High", "money"),
            },
            "The products' errors partly cancel, so their ends do not add up to the book's.",
        )
    if len(weights := book.read(REFERENCE_WEIGHTS)):
        names = {level: STATE_NAMES.get(level, level) for level in weights["level"]}
        yield grid(
            "The weight of the book's own history",
            weights.pivot("level", index="product", values="weight").with_columns(spoken("product")),
            {"product": ("Product", "text")}
            | {
                level: ("Severity" if level == "severity" else f"Moves from {name}", "percent")
                for level, name in names.items()
            },
            "The reference has the rest.",
        )
    effects = book.read(REFERENCE_EFFECTS)
    if (effects["effect"].abs() >= 0.5).any():
        yield grid(
            f"What the reference's response to the economy adds to lifetime loss ({unit})",
            effects.group_by(spoken("scenario"), maintain_order=True).agg(c("held", "effect", "loss").sum()),
            {
                "scenario": ("Scenario", "text"),
                "held": ("With its inputs held at the cut-off", "money"),
                "effect": ("Its effect", "money"),
                "loss": ("Projected", "money"),
            },
            "The effect is borrowed from published models, and not measured on this book.",
        )


SECTION = Section(
    "Range and reference",
    (ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT, REFERENCE_EFFECTS, REFERENCE_WEIGHTS),
    _blocks,
    terms=(
        (
            "Reference",
            "Published roll rates, severity and responses to the economy for each class of lending. They fill in "
            "what a book's own history cannot show.",
        ),
    ),
)
