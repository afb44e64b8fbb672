"""How sure the allowance is, and how much of it is borrowed from the reference."""

import polars as pl

from rollrate.allowance.premises import Premises
from rollrate.allowance.ranges import ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT, build_ranges
from rollrate.cashflows.borrowed import REFERENCE_EFFECTS, REFERENCE_WEIGHTS, describe_borrowing
from rollrate.panel.panel import Panel
from rollrate.steps.step import step
from rollrate.tables import Frames, Shards


@step(
    "cash_flows",
    "measuring what is borrowed",
    [REFERENCE_EFFECTS, REFERENCE_WEIGHTS],
    title="reference's part",
)
def borrowing(panel: Panel, premises: Premises, projection_loans: Shards) -> Frames:
    return describe_borrowing(panel, premises.valuer(panel).plan, projection_loans)


@step(
    "allowance",
    "measuring the allowance's range",
    [ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT],
    title="allowance's range",
)
def ranges(
    panel: Panel,
    premises: Premises,
    allowance: pl.LazyFrame,
    allowance_summary: pl.DataFrame,
    scenarios: pl.DataFrame,
) -> Frames:
    return build_ranges(panel, premises.valuer(panel).plan, allowance, allowance_summary, scenarios)
