"""All the forecasting models' scores, side by side, and the checks on their champions."""

from collections.abc import Iterator

import polars as pl

from assets.checks import Check
from assets.step import step
from assets.training import validation_tables
from resources.stored_book import StoredBook
from rollrate.models.learning.tables import CHAMPIONS, INPUT_DRIFT, VALIDATION
from rollrate.models.prepayment.tables import POOL_LASSO_PATH
from rollrate.models.prepayment.task import PREPAYMENT
from rollrate.models.transition.tables import MONTHLY_LOADINGS
from rollrate.models.transition.task import MONTHLY
from rollrate.models.twelve_month.forecasts import STATE_FORECASTS
from rollrate.models.twelve_month.task import STATE
from rollrate.tables import Frames

TASKS = {MONTHLY: MONTHLY_LOADINGS, STATE: STATE_FORECASTS, PREPAYMENT: POOL_LASSO_PATH}
_TITLES = {task.name: task.title for task in TASKS}


def _miscalibrated(champions: pl.DataFrame) -> list[str]:
    failed = champions.filter(~pl.col("calibrated")).select("task", "calibration")
    return [
        f"The {_TITLES[task]} champion is poorly calibrated: {detail}." for task, detail in failed.iter_rows()
    ]


def _drifted(drift: pl.DataFrame) -> list[str]:
    fields = drift.filter("drifted")["field"].unique().sort()
    return (
        [f"The live loans differ from those that the models learnt from in {', '.join(fields)}."]
        if len(fields)
        else []
    )


CHECKS = [
    Check(
        "calibration",
        CHAMPIONS,
        "Each champion's forecasts match the latest outcomes.",
        _miscalibrated,
        blocking=False,
    ),
    Check(
        "drift",
        INPUT_DRIFT,
        "The live loans resemble those that each champion learnt from.",
        _drifted,
        blocking=False,
    ),
]


@step("models", VALIDATION, needs=list(TASKS.values()), checks=CHECKS)
def validation(book: StoredBook) -> Iterator[Frames]:
    return (validation_tables(book, task) for task in TASKS)


STEPS = (validation,)
