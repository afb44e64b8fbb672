"""The allowance, its disclosures, and how it has moved."""

import io
import json
from collections.abc import Iterator

import polars as pl

from rollrate.allowance.build import History, Projected, build_allowance
from rollrate.allowance.challenger import CHALLENGER_ALLOWANCE, build_challenger
from rollrate.allowance.closes import Closes, latest_before
from rollrate.allowance.disclosures import AGEING, ALLOWANCE_BY_STAGE, CREDIT_QUALITY
from rollrate.allowance.ecl import ALLOWANCE, ECL, OUT_OF_ORDER, order_faults
from rollrate.allowance.judgements import ALLOWANCE_ADJUSTMENTS
from rollrate.allowance.ledger import DEPARTURES, departures, whole_ledger
from rollrate.allowance.methods import ALLOWANCE_METHODS
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, build_movement, hand_on
from rollrate.allowance.premises import Premises
from rollrate.allowance.provision import PROVISION, Period, build_provision
from rollrate.allowance.restatements import RESTATEMENTS, build_restatements
from rollrate.allowance.roll_forward import (
    ROLL_FORWARD,
    opening_of,
    period_entries,
    period_start,
    roll_forward,
    warn_if_closed,
)
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.errors import TooLittleData
from rollrate.models.learning.training import Training
from rollrate.notes import A_WHOLE_FIGURE, note
from rollrate.panel.panel import EVERYTHING, Panel
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.steps.step import Artifact, Check, Made, step
from rollrate.tables import Frames, Shards


def _frame(name: str, file: str) -> Artifact[pl.DataFrame]:
    return Artifact.in_file(
        name,
        file,
        lambda frame: frame.write_ipc(None, compression="zstd").getvalue(),
        lambda data: pl.read_ipc(io.BytesIO(data)),
    )


IN_ORDER = Check(
    "in_order",
    ECL,
    "12-month ECL is no more than lifetime ECL.",
    order_faults,
    blocking=False,
    suspect=OUT_OF_ORDER,
)
SNAPSHOTS = _frame("snapshots", "allowance-snapshots.arrow")
SUMMARIES = _frame("summaries", "allowance-summaries.arrow")
CLOSES_SEEN = Artifact[list[int]].in_file(
    "closes_seen", "closes-seen.json", lambda numbers: json.dumps(numbers).encode(), json.loads
)


@step(
    "allowance",
    "staging the loans and measuring the allowance",
    [
        ALLOWANCE,
        ECL,
        ALLOWANCE_SUMMARY,
        ALLOWANCE_METHODS,
        ALLOWANCE_ADJUSTMENTS,
        AGEING,
        CREDIT_QUALITY,
        ALLOWANCE_BY_STAGE,
    ],
    checks=[IN_ORDER],
    title="allowance",
    stored_as=ECL.name,
)
def allowance(
    panel: Panel,
    projection_loans: Shards,
    projection_by_product: pl.DataFrame,
    commitments: Shards,
    scenarios: pl.DataFrame,
    charge_offs: pl.DataFrame,
    other_charge_offs: pl.DataFrame,
    product_months: pl.DataFrame,
    transitions_by_product: pl.DataFrame,
    severity_by_product: pl.DataFrame,
    closes: Closes,
    settings: Settings,
) -> Iterator[Frames]:
    panel.facts.require(*EVERYTHING)
    ledger = whole_ledger(panel, charge_offs, other_charge_offs)
    return build_allowance(
        Projected(projection_loans, projection_by_product, commitments, scenarios),
        History(panel, charge_offs, product_months, transitions_by_product, severity_by_product, ledger),
        closes,
        settings,
    )


@step("allowance", "explaining the allowance's movement", [ALLOWANCE_MOVEMENT], keeps=[SNAPSHOTS])
def movement(
    allowance: pl.LazyFrame, panel: Panel, closes: Closes, last_snapshots: pl.DataFrame | None
) -> list[Made]:
    close = latest_before(closes, panel.facts.cut_off)
    snapshots, frames = build_movement(allowance, panel, last_snapshots, close)
    return [frames, {SNAPSHOTS: snapshots}]


@step(
    "allowance",
    "rolling the allowance forward",
    [ROLL_FORWARD, PROVISION, RESTATEMENTS, DEPARTURES],
    keeps=[SUMMARIES, CLOSES_SEEN],
)
def provision(
    panel: Panel,
    premises: Premises,
    allowance: Shards,
    allowance_summary: pl.DataFrame,
    allowance_methods: pl.DataFrame,
    charge_offs: pl.DataFrame,
    other_charge_offs: pl.DataFrame,
    book_months: pl.DataFrame,
    closes: Closes,
    last_summaries: pl.DataFrame | None,
    spread: Spread,
) -> Iterator[Made]:
    """It never raises `TooLittleData`, because a skipped step would lose what it hands to the next run."""
    cut_off, ledger = panel.facts.cut_off, whole_ledger(panel, charge_offs, other_charge_offs)
    kept, earlier = hand_on(
        last_summaries, allowance_summary.select("standard", "product", "allowance"), cut_off
    )
    restatements = build_restatements(closes, panel, ledger, book_months)
    yield {SUMMARIES: kept, CLOSES_SEEN: [close.number for close in closes], RESTATEMENTS.name: restatements}
    if allowance_summary.is_empty():
        return
    warn_if_closed(closes, allowance_summary, cut_off)
    opening = opening_of(closes, earlier, cut_off)
    yield {DEPARTURES.name: departures(panel, period_start(opening, cut_off))}
    if not (opening and opening.close):
        note(
            "info",
            "Close a period with `rollrate close`, and later runs explain the provision since by cause.",
        )
    if opening is None:
        return
    try:
        entries = period_entries(opening, panel, ledger, restatements)
    except TooLittleData as reason:
        note("warning", f"The roll-forward is withheld: {reason}.", A_WHOLE_FIGURE)
        return
    yield {ROLL_FORWARD.name: (lines := roll_forward(opening, allowance_summary, entries))}
    if opening.close:
        period = Period(
            opening.close, panel, premises, allowance, allowance_methods, restatements, ledger, closes
        )
        try:
            yield {PROVISION.name: build_provision(period, entries, lines, spread)}
        except TooLittleData as reason:
            note(
                "warning",
                f"The provision's causes are withheld, since on the last close's settings {reason}.",
                A_WHOLE_FIGURE,
            )


@step("allowance", "trying any challenger that waits for approval", [CHALLENGER_ALLOWANCE])
def challenger(
    panel: Panel,
    premises: Premises,
    monthly_training: Training | None,
    allowance: pl.LazyFrame,
    allowance_summary: pl.DataFrame,
    allowance_methods: pl.DataFrame,
    closes: Closes,
) -> Frames:
    if not (monthly_training and monthly_training.waiting and len(allowance_summary)):
        return {}
    tables = (allowance, allowance_summary, allowance_methods)
    return {
        CHALLENGER_ALLOWANCE.name: build_challenger(
            monthly_training.waiting, panel, premises, closes, *tables
        )
    }
