"""The allowance by standard and product, with adjustments and undrawn limits."""

import polars as pl

from rollrate.allowance.ecl import BALANCE, INDIVIDUAL, STANDARD, STANDARD_NAMES, by_standard, modelled
from rollrate.basis import ASSUMED
from rollrate.errors import InputError
from rollrate.panel.tables import PRODUCT
from rollrate.settings.allowance import METHODS, EclSettings
from rollrate.tables import Column, Table

c = pl.col

ALLOWANCE_SUMMARY = Table(
    "allowance_summary",
    "The allowance to report for each product, weighted over scenarios. The products add up to the book.",
    (STANDARD, PRODUCT),
    (
        BALANCE,
        Column("modelled", "money", "On the pooled loans, by the product's `method`."),
        Column(
            "adjustments", "money", "Management's adjustments, and the loans that it assessed one by one."
        ),
        Column("allowance", "money", "The two together."),
        Column("individual", "money", "The part of `adjustments` on loans that were assessed one by one."),
        Column("method", "text", "What gives `modelled`.", METHODS),
        Column(
            "undrawn", "money", "Limits that can still be drawn. CECL leaves out those that can be cancelled."
        ),
        Column("commitments", "money", "The provision for them, which is shown apart from the allowance."),
        ASSUMED,
    ),
)


def undrawn_limits(
    commitments: pl.DataFrame, stages: pl.DataFrame, scenarios: pl.DataFrame, settings: EclSettings
) -> pl.DataFrame:
    """Totals of some rows of `commitments`. A limit takes its line's stage, and stage 1 if nothing is drawn."""
    lines = commitments.join(scenarios.select("scenario", "weight"), on="scenario", maintain_order="left")
    lines = lines.join(stages, on="loan_id", how="left", maintain_order="left")
    undrawn = [
        lines.filter(~c("cancellable") | (standard == "ifrs9")).select(
            "product",
            "assumed",
            standard=pl.lit(standard),
            undrawn=c("undrawn") * c("weight"),
            commitments=amount * c("weight"),
        )
        for standard, amount in modelled(settings).items()
    ]
    return pl.concat(undrawn).group_by("standard", "product", "assumed", maintain_order=True).sum()


def summarise(
    allowance: pl.DataFrame, adjustments: pl.DataFrame, undrawn: pl.DataFrame, settings: EclSettings
) -> pl.DataFrame:
    """From the `subtotals` of `allowance`, the table `allowance_adjustments`, and the `undrawn_limits`."""
    drawn = by_standard(allowance, "product", "balance", "assumed", "method")
    drawn = drawn.with_columns(modelled=pl.when(c("method") != INDIVIDUAL).then("allowance"))
    judged = adjustments.select(
        "standard", "product", adjustments="amount", individual=pl.when(kind=INDIVIDUAL).then("amount")
    )
    sums = c("balance", "modelled", "adjustments", "individual", "undrawn", "commitments").sum()
    totals = pl.concat([drawn, judged, undrawn], how="diagonal").group_by("standard", "product")
    summary = totals.agg(sums, c("assumed").drop_nulls().first()).sort("standard", "product")
    summary = summary.with_columns(
        allowance=c("modelled") + c("adjustments"),
        method=c("product").replace_strict(settings.methods, default="model", return_dtype=pl.String),
    )
    below = summary.filter(c("allowance") < -0.005, c("adjustments") < 0)
    for standard, product, amount in below["standard", "product", "allowance"].rows():
        raise InputError(
            f"book.toml: ecl.adjustments take the {STANDARD_NAMES[standard]} allowance of {product} to "
            f"{amount:,.2f}. Make them smaller, or give each its standard."
        )
    return summary
