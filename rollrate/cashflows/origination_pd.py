"""The PDs that were expected of each loan when it was first reported. Staging sets today's against them."""

import polars as pl

from rollrate.cashflows.engine import project
from rollrate.cashflows.plan import PART_PREPAYMENTS, ProductPlan
from rollrate.cashflows.portfolio import CONDITIONS, FIRST_REPORTED
from rollrate.tables import EXTRA

c = pl.col


def origination_pds(loans: pl.DataFrame, own: ProductPlan) -> pl.DataFrame:
    """The PDs over the same months had nothing happened since the first report. So ageing alone is no rise in risk."""
    declared = [name for name in loans.columns if name.startswith(EXTRA)]
    then = {name: c(FIRST_REPORTED + name) for name in (*CONDITIONS, "balance")}
    for name in ("indexed_ltv", "valuation_ltv"):
        # The LTV that it would have on today's balance.
        then[name] = pl.when(then["balance"] > 0).then(then[name] * c("balance") / then["balance"])
    as_first_reported = loans.with_columns(
        *(pl.coalesce(then[name], name).alias(name) for name in CONDITIONS),
        # A declared input may mean something by a blank, as a flag that is not yet raised does.
        *(c(FIRST_REPORTED + name).alias(name) for name in declared),
        months_since_modification=pl.when(then["modified"]).then("months_since_modification"),
        state_code=pl.lit(0),
    )
    risks = project(as_first_reported, own.transitions, None, partial=own.value(PART_PREPAYMENTS)).loans
    return risks.select(reference_pd="pd_12m", reference_pd_lifetime="pd_lifetime")
