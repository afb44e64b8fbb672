"""Expected credit loss, and how it has moved."""

import io

import polars as pl

from rollrate.allowance.ecl import ALLOWANCE, ECL, build_ecl, order_faults
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, build_movement
from rollrate.allowance.summary import ALLOWANCE_SUMMARY, summarise
from rollrate.panel.panel import EVERYTHING, Facts, Panel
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
    [ALLOWANCE, ECL, ALLOWANCE_SUMMARY],
    checks=[IN_ORDER],
    title="allowance",
    stored_as=ECL.name,
)
def allowance(
    projection_loans: pl.DataFrame,
    commitments: pl.DataFrame,
    scenarios: pl.DataFrame,
    facts: Facts,
    settings: Settings,
) -> Frames:
    facts.require(*EVERYTHING)
    frames = build_ecl(projection_loans, scenarios, settings.ecl)
    return frames | {ALLOWANCE_SUMMARY.name: summarise(frames[ALLOWANCE.name], commitments, scenarios)}


@step("allowance", "explaining the allowance's movement", [ALLOWANCE_MOVEMENT], keeps=[SNAPSHOTS])
def movement(allowance: pl.DataFrame, panel: Panel, last_snapshots: pl.DataFrame | None) -> list[Made]:
    snapshots, frames = build_movement(allowance, panel, last_snapshots)
    return [frames, {SNAPSHOTS: snapshots}]
