"""Expected credit loss, and how it has moved."""

import io

import polars as pl

from rollrate.allowance.build import History, Projected, build_allowance
from rollrate.allowance.ecl import ALLOWANCE, ECL, order_faults
from rollrate.allowance.judgements import ALLOWANCE_ADJUSTMENTS
from rollrate.allowance.methods import ALLOWANCE_METHODS
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, build_movement
from rollrate.allowance.staging import conduct
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.panel.panel import EVERYTHING, Panel
from rollrate.settings import Settings
from rollrate.steps.step import Artifact, Check, Made, step
from rollrate.tables import Frames

IN_ORDER = Check("in_order", ECL, "12-month ECL is no more than lifetime ECL.", order_faults, blocking=False)
SNAPSHOTS = Artifact[pl.DataFrame].in_file(
    "snapshots",
    "allowance-snapshots.arrow",
    lambda frame: frame.write_ipc(None, compression="zstd").getvalue(),
    lambda data: pl.read_ipc(io.BytesIO(data)),
)


@step(
    "allowance",
    "staging the loans and measuring the allowance",
    [ALLOWANCE, ECL, ALLOWANCE_SUMMARY, ALLOWANCE_METHODS, ALLOWANCE_ADJUSTMENTS],
    checks=[IN_ORDER],
    title="allowance",
    stored_as=ECL.name,
)
def allowance(
    panel: Panel,
    projection_loans: pl.DataFrame,
    projection_by_product: pl.DataFrame,
    commitments: pl.DataFrame,
    scenarios: pl.DataFrame,
    charge_offs: pl.DataFrame,
    product_months: pl.DataFrame,
    transitions_by_product: pl.DataFrame,
    severity_by_product: pl.DataFrame,
    settings: Settings,
) -> Frames:
    panel.facts.require(*EVERYTHING)
    return build_allowance(
        Projected(projection_loans, projection_by_product, commitments, scenarios),
        History(panel, charge_offs, product_months, transitions_by_product, severity_by_product),
        conduct(panel, panel.facts.cut_off, settings.ecl),
        settings,
    )


@step("allowance", "explaining the allowance's movement", [ALLOWANCE_MOVEMENT], keeps=[SNAPSHOTS])
def movement(allowance: pl.DataFrame, panel: Panel, last_snapshots: pl.DataFrame | None) -> list[Made]:
    snapshots, frames = build_movement(allowance, panel, last_snapshots)
    return [frames, {SNAPSHOTS: snapshots}]
