"""The allowance by standard and product, with undrawn limits."""

import polars as pl

from rollrate.basis import ASSUMED
from rollrate.panel.tables import PRODUCT
from rollrate.tables import Column, Table

c = pl.col

ALLOWANCE_SUMMARY = Table(
    "allowance_summary",
    "The allowance of each product, weighted over scenarios. The products add up to the book.",
    (Column("standard", "text", "The accounting standard.", ("cecl", "ifrs9")), PRODUCT),
    (
        Column("balance", "money", "Principal owed at the cut-off."),
        Column("allowance", "money", "On that balance."),
        Column(
            "undrawn", "money", "Limits that can still be drawn. CECL leaves out those that can be cancelled."
        ),
        Column("commitments", "money", "The provision for them, which is shown apart from the allowance."),
        ASSUMED,
    ),
)


def summarise(allowance: pl.DataFrame, commitments: pl.DataFrame, scenarios: pl.DataFrame) -> pl.DataFrame:
    """From the tables of those names. A limit takes its line's stage, and stage 1 if nothing is drawn."""
    lines = commitments.join(scenarios.select("scenario", "weight"), on="scenario", maintain_order="left")
    lines = lines.with_columns(c("undrawn", "ecl_12m", "ecl_lifetime") * c("weight"))
    lines = lines.join(allowance.select("loan_id", "stage"), on="loan_id", how="left", maintain_order="left")
    staged = pl.when(c("stage") > 1).then("ecl_lifetime").otherwise("ecl_12m")
    frames = []
    for standard, amount, held in (
        ("cecl", c("ecl_lifetime"), ~c("cancellable")),
        ("ifrs9", staged, pl.lit(True)),
    ):
        drawn = allowance.select("product", "balance", "assumed", allowance=amount)
        undrawn = lines.filter(held).select("product", "undrawn", "assumed", commitments=amount)
        totals = pl.concat([drawn, undrawn], how="diagonal").group_by("product")
        totals_by_product = totals.agg(
            c("balance", "allowance", "undrawn", "commitments").sum(), c("assumed").first()
        )
        frames.append(totals_by_product.with_columns(standard=pl.lit(standard)).sort("product"))
    return pl.concat(frames)
