"""The loss distribution and capital."""

import polars as pl

from rollrate.allowance.ecl import weighted
from rollrate.capital.cohorts import CORRELATION_FIT, DEFAULT_COHORTS, build_correlation
from rollrate.capital.losses import build_losses
from rollrate.capital.parameters import Known, LossHistory, Projected, loss_parameters
from rollrate.capital.tables import LOSS_TABLES
from rollrate.cashflows.severity_model import Severity
from rollrate.macro.market import Market
from rollrate.models.learning.model import Saved
from rollrate.models.learning.tracking import Tracker
from rollrate.panel.panel import EVERYTHING, Facts, Panel
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.steps.step import step
from rollrate.tables import Frames, Shards


@step(
    "losses",
    "fitting the asset correlation",
    [CORRELATION_FIT, DEFAULT_COHORTS],
    title="fit of the asset correlation",
)
def correlation(labels: pl.LazyFrame, facts: Facts, track: Tracker) -> Frames:
    facts.require("exits")
    with track("correlation") as log:
        frames = build_correlation(labels, facts.cut_off)
        log.summary(frames, frames[CORRELATION_FIT.name])
    return frames


@step("losses", "simulating the loss distribution", LOSS_TABLES, title="loss distribution")
def losses(
    panel: Panel,
    market: Market,
    state_champion: Saved | None,
    projection_loans: Shards,
    scenarios: pl.DataFrame,
    commitments: Shards,
    product_assumptions: pl.DataFrame,
    severity_model: Severity,
    severity_by_product: pl.DataFrame,
    transitions_by_product: pl.DataFrame,
    correlation_fit: pl.DataFrame,
    segments: Shards,
    settings: Settings,
    spread: Spread,
) -> Frames:
    panel.facts.require(*EVERYTHING)
    shards = zip(*map(panel.matched, (projection_loans, commitments, segments)), strict=True)
    projected = Projected((_known(scenarios, *parts) for parts in shards), product_assumptions)
    history = LossHistory(severity_model, severity_by_product, transitions_by_product)
    parameters = loss_parameters(
        panel, market, state_champion, projected, history, correlation_fit, settings, spread
    )
    return build_losses(parameters, panel.facts, settings.loss, settings.seed)


def _known(
    scenarios: pl.DataFrame, loans: pl.LazyFrame, lines: pl.LazyFrame, segments: pl.LazyFrame
) -> Known:
    return Known(
        weighted(loans.collect(), scenarios), weighted(lines.collect(), scenarios), segments.collect()
    )
