"""The conditions that a book's history was made in, which its matrix is anchored to."""

import polars as pl

from rollrate.features.catalogue import CATALOGUE
from rollrate.features.feature import Economy
from rollrate.features.history import loan_months
from rollrate.macro.market import Market
from rollrate.panel.panel import Panel
from rollrate.parts import by_lot

c = pl.col
_LOANS_OF_A_PRODUCT = 1_000


def past_conditions(panel: Panel, market: Market) -> pl.DataFrame:
    """Some loans' open months, with `product`, `month`, `state`, `weight` and the reference's inputs."""
    listed = (shard.loans.select("loan_id", "product") for shard in panel.shards)
    loans = by_lot(listed, _LOANS_OF_A_PRODUCT, each="product")
    rows = loan_months(panel.only(loans["loan_id"]))
    rows = rows.filter(c("state").is_not_null(), ~c("forbearance").fill_null(False))
    economy = Economy(rows, market)
    inputs = (feature.on(economy) for feature in CATALOGUE if feature.for_reference or feature.name == "age")
    rows = rows.select("loan_id", "month", "state", "score", *inputs).with_columns(weight=1.0)
    return rows.join(loans, on="loan_id").sort("loan_id", "month")
