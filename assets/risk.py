"""Scenarios, severity, cash flows, expected credit loss and capital."""

from collections.abc import Iterator

import polars as pl

from assets.checks import Check
from assets.step import step
from assets.training import Training
from resources.stored_book import StoredBook
from resources.tracking import TrackedRun
from rollrate.allowance.ecl import ALLOWANCE, ECL, build_ecl, order_faults
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT, SNAPSHOTS_FILE, build_movement
from rollrate.capital.cohorts import CORRELATION_FIT, DEFAULT_COHORTS, build_correlation
from rollrate.capital.losses import build_losses
from rollrate.capital.tables import LOSS_TABLES
from rollrate.cashflows.backtest import BACKTEST, BACKTEST_SUMMARY, EarlierFits, build_backtest
from rollrate.cashflows.build import build_projection, roll_faults
from rollrate.cashflows.severity import SEVERITY, SEVERITY_FIT, build_severity
from rollrate.cashflows.tables import PROJECTION, PROJECTION_LOANS, PROJECTION_TABLES
from rollrate.features.build import FEATURES
from rollrate.macro.scenario_tables import SCENARIO_CHANGES, SCENARIO_PATHS, SCENARIOS, build_scenarios
from rollrate.macro.series import MACRO
from rollrate.models.chains.transitions import TRANSITIONS
from rollrate.models.segments.tables import SEGMENTS
from rollrate.models.transition.tables import MONTHLY_LOADINGS
from rollrate.models.transition.task import MONTHLY
from rollrate.models.twelve_month.forecasts import STATE_FORECASTS
from rollrate.panel.tables import LABELS, LOANS
from rollrate.tables import Frames

ROLLS_FORWARD = Check("rolls_forward", PROJECTION, "Balances roll forward to the cent.", roll_faults)
IN_ORDER = Check("in_order", ECL, "12-month ECL is no more than lifetime ECL.", order_faults, blocking=False)


@step("risk", [SCENARIOS, SCENARIO_CHANGES, SCENARIO_PATHS], needs=[LOANS, MACRO])
def scenarios(book: StoredBook) -> Frames:
    return build_scenarios(book, book.scenario_folder)


@step("risk", [SEVERITY, SEVERITY_FIT], needs=[LOANS, FEATURES])
def severity(book: StoredBook) -> Frames:
    with book.track("severity") as run:
        frames = build_severity(book)
        _log(run, frames, frames[SEVERITY.name])
    return frames


@step(
    "risk",
    PROJECTION_TABLES,
    needs=[SCENARIOS, SEVERITY, TRANSITIONS, MONTHLY_LOADINGS],
    checks=[ROLLS_FORWARD],
    title="projection",
)
def projection(book: StoredBook) -> Iterator[Frames]:
    return build_projection(book)


@step("risk", [BACKTEST, BACKTEST_SUMMARY], needs=[FEATURES, MONTHLY_LOADINGS], title="back-test")
def backtest(book: StoredBook) -> Frames:
    saved = book.load(f"{MONTHLY.name}-training.json")
    training = Training.model_validate_json(saved) if saved else None
    with book.track("backtest") as run:
        frames = build_backtest(book, EarlierFits(training.cut, training.out_of_time) if training else None)
        _log(run, frames, frames[BACKTEST_SUMMARY.name].filter(series="forecast"))
    return frames


@step("risk", [ECL, ALLOWANCE], needs=[PROJECTION_LOANS], checks=[IN_ORDER], title="allowance")
def ecl(book: StoredBook) -> Frames:
    return build_ecl(book)


@step("risk", [ALLOWANCE_MOVEMENT], needs=[ALLOWANCE])
def allowance_movement(book: StoredBook) -> Frames:
    return build_movement(book, book.load_published(SNAPSHOTS_FILE))


@step("risk", [CORRELATION_FIT, DEFAULT_COHORTS], needs=[LABELS], title="fit of the asset correlation")
def correlation_fit(book: StoredBook) -> Frames:
    with book.track("correlation") as run:
        frames = build_correlation(book)
        _log(run, frames, frames[CORRELATION_FIT.name])
    return frames


@step(
    "risk",
    LOSS_TABLES,
    needs=[PROJECTION_LOANS, STATE_FORECASTS, CORRELATION_FIT, SEGMENTS],
    title="loss distribution",
)
def losses(book: StoredBook) -> Frames:
    return build_losses(book)


def _log(run: TrackedRun, frames: Frames, summary: pl.DataFrame) -> None:
    """A fit's tables, and its one-row summary: numbers as metrics, and the rest as parameters."""
    row = summary.row(0, named=True)
    run.metrics({name: value for name, value in row.items() if isinstance(value, int | float)})
    run.params({name: value for name, value in row.items() if not isinstance(value, int | float | None)})
    run.tables(frames)


STEPS = (scenarios, severity, projection, backtest, ecl, allowance_movement, correlation_fit, losses)
