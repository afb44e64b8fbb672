"""Each loan as it was expected to be when it was first reported. Staging sets today's PDs against those it then has."""

import polars as pl

from rollrate.cashflows.portfolio import CONDITIONS, FIRST_REPORTED
from rollrate.tables import EXTRA

c = pl.col
_YEARLY_CHANGES = ("unemployment_change", "house_price_growth")


def as_first_reported(loans: pl.DataFrame) -> pl.DataFrame:
    """The loans today, had nothing happened since the first report. So ageing alone is no rise in risk."""
    declared = [name for name in loans.columns if name.startswith(EXTRA)]
    then = {name: c(FIRST_REPORTED + name) for name in (*CONDITIONS, "balance")}
    for name in ("indexed_ltv", "valuation_ltv"):
        # The LTV that it would have on today's balance.
        then[name] = pl.when(then["balance"] > 0).then(then[name] * c("balance") / then["balance"])
    amortised = then["estimated_ltv"] * c("balance") / pl.when(then["balance"] > 0).then(then["balance"])
    then["estimated_ltv"] = (
        pl.when(c("valuation_ltv").is_null() | c("revolving"))
        .then(then["estimated_ltv"])
        .otherwise(amortised)
    )
    # Nobody expected one year's boom or slump to repeat for life, and a blank is read as a usual year.
    loans = loans.with_columns(pl.lit(None, pl.Float64).alias(name) for name in _YEARLY_CHANGES)
    return loans.with_columns(
        *(pl.coalesce(then[name], name).alias(name) for name in CONDITIONS if name not in _YEARLY_CHANGES),
        # A declared input may mean something by a blank, as a flag that is not yet raised does.
        *(c(FIRST_REPORTED + name).alias(name) for name in declared),
        months_since_modification=pl.when(then["modified"]).then("months_since_modification"),
        state_code=pl.lit(0),
    )
