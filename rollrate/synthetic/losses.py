"""What a liquidation costs. Each function adds the parts of the loss, and `net_loss`, to closing rows."""

import numpy as np
import polars as pl

SERVICING_FEE = 0.0035
"""Both US agencies leave this out of the interest lost."""


def mortgage_losses(rng: np.random.Generator, closed: pl.DataFrame) -> pl.DataFrame:
    """The home sells below its indexed value, small ones most of all. Insurance covers part of the rest."""
    balance = pl.col("exit_balance")
    unpaid_months = pl.col("exit_month") - pl.col("last_paid_month")
    interest = unpaid_months * (pl.col("exit_rate") - SERVICING_FEE) * (balance - pl.col("exit_forborne"))
    discount = 0.41 - 0.1 * (pl.col("original_balance") / 200_000).log()
    value = pl.col("original_balance") / pl.col("ltv") * pl.col("exit_price_ratio")
    cover = pl.col("insurance") if "insurance" in closed.columns else pl.lit(0.0)

    def scatter(spread: float) -> pl.Series:
        return pl.Series(rng.lognormal(0, spread, closed.height))

    costs = pl.sum_horizontal("legal_costs", "upkeep_costs", "tax_costs", "other_costs")
    claim = balance + pl.col("lost_interest") + costs
    shortfall = claim - pl.col("sale_proceeds") - pl.col("other_proceeds")
    return (
        closed.with_columns(
            lost_interest=(interest / 12).round(2),
            legal_costs=(pl.lit(3500) * scatter(0.3)).round(2),
            upkeep_costs=(pl.lit(3000) * scatter(0.6)).round(2),
            tax_costs=(0.001 * value * unpaid_months * scatter(0.2)).round(2),
            other_costs=(pl.lit(500) * scatter(0.6) - 300).round(2),
            other_proceeds=(pl.lit(600) * scatter(0.8)).round(2),
        )
        # A surplus belongs to the borrower, so gains are small.
        .with_columns(
            sale_proceeds=pl.min_horizontal(value * (1 - discount) * scatter(0.2), 1.03 * claim).round(2)
        )
        .with_columns(insurance_proceeds=pl.min_horizontal(cover * claim, shortfall.clip(0)).round(2))
        .with_columns(net_loss=(shortfall - pl.col("insurance_proceeds")).round(2))
    )


def consumer_losses(rng: np.random.Generator, closed: pl.DataFrame) -> pl.DataFrame:
    """Most charge-offs recover a little, less the collector's fee."""
    share = rng.beta(1.5, 10, closed.height) * (rng.random(closed.height) < 0.75)
    recovered = pl.col("recoveries")
    return (
        closed.with_columns(recoveries=(pl.col("exit_balance") * pl.Series(share)).round(2))
        .with_columns(collection_fee=(0.17 * recovered).round(2))
        .with_columns(net_loss=(pl.col("exit_balance") - recovered + pl.col("collection_fee")).round(2))
    )
