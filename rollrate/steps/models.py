"""The interval logits, the three forecasting tasks, and their validation."""

import io
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.macro.market import Market
from rollrate.models.learning.checks import drifted, miscalibrated
from rollrate.models.learning.model import Saved
from rollrate.models.learning.tables import (
    CHAMPIONS,
    INPUT_DRIFT,
    MONTHLY_MODEL,
    PREPAYMENT_MODEL,
    STATE_MODEL,
    VALIDATION,
)
from rollrate.models.learning.tracking import Tracker
from rollrate.models.learning.training import Trained, Training
from rollrate.models.prepayment import tables as pools
from rollrate.models.prepayment.dependence import dependence
from rollrate.models.prepayment.forecasts import forecasts as forecast_pools
from rollrate.models.prepayment.forecasts import warn_of_unseen_inputs
from rollrate.models.prepayment.task import PrepaymentTask
from rollrate.models.survival.spells import loan_spells
from rollrate.models.survival.study import build_intervals
from rollrate.models.survival.tables import INTERVAL_BACKTEST, INTERVAL_LOGITS, TABLES
from rollrate.models.transition.tables import MONTHLY_LASSO_PATH, MONTHLY_LOADINGS, describe_logit
from rollrate.models.transition.task import TransitionTask
from rollrate.models.twelve_month.explain import STATE_FIELDS, explain
from rollrate.models.twelve_month.forecasts import PD_GRADES, STATE_FORECASTS, forecasts, pd_grades
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.steps import views
from rollrate.steps.step import Artifact, Check, Made, as_json, step
from rollrate.steps.views import Train
from rollrate.tables import Frames, Shards


class Kept(NamedTuple):
    """What a task keeps for later steps and later runs."""

    champion: Artifact[Saved]
    training: Artifact[Training]
    validation: Artifact[Frames]

    @classmethod
    def by(cls, task: str) -> Self:
        names = {table.name: f"{task}-{table.name}.arrow" for table in VALIDATION}
        return cls(
            as_json(f"{task}_champion", f"{task}-champion.json", Saved),
            as_json(f"{task}_training", f"{task}-training.json", Training),
            Artifact(
                f"{task}_validation",
                lambda frames: {
                    names[name]: frame.write_ipc(None).getvalue() for name, frame in frames.items()
                },
                lambda files: {
                    name: pl.read_ipc(io.BytesIO(data))
                    for name, file in names.items()
                    if (data := files(file))
                },
            ),
        )

    def of(self, trained: Trained, table: str) -> Made:
        """The artifacts, and the champion's row under the name of its `table`."""
        row = trained.validation[CHAMPIONS.name].with_columns(
            inputs=pl.lit(", ".join(trained.champion.model.inputs))
        )
        return {
            table: row,
            self.champion: trained.champion,
            self.training: trained.training,
            self.validation: trained.validation,
        }


_TASKS = (TransitionTask, TwelveMonthTask, PrepaymentTask)
MONTHLY, STATE, PREPAYMENT = (Kept.by(task.name) for task in _TASKS)


@step("models", "fitting the interval logits", TABLES, title="interval logits")
def intervals(panel: Panel, features: Shards, market: Market, settings: Settings, track: Tracker) -> Frames:
    panel.facts.require("balances", "exits", "schedule")
    with track("interval logits") as log:
        frames = build_intervals(loan_spells(panel, features, market), panel.facts.step, settings.models)
        terms = frames[INTERVAL_LOGITS.name]["term"].unique(maintain_order=True)
        log.params({"terms": ", ".join(terms), "min_events": settings.models.min_events})
        log.metrics(
            {
                f"{row['model']} {row['event']} by {row['age']} {side}": row[side]
                for row in frames[INTERVAL_BACKTEST.name].to_dicts()
                for side in ("predicted", "observed")
            }
        )
        log.tables(frames)
    return frames


@step(
    "models",
    "training the monthly models",
    [MONTHLY_MODEL, MONTHLY_LOADINGS, MONTHLY_LASSO_PATH],
    keeps=MONTHLY,
    title="monthly models",
    stored_as=MONTHLY_LOADINGS.name,
)
def monthly(
    transition_task: TransitionTask, last_monthly_training: Training | None, train: Train
) -> Iterator[Made]:
    trained = train(transition_task, last_monthly_training)
    # The check says so too, but no allowance depends on its step.
    for text in CALIBRATED.find_faults(trained.validation[CHAMPIONS.name]):
        note(
            "warning",
            text,
            plain="The model behind the allowance forecasts recent arrears or payoffs poorly.",
        )
    yield MONTHLY.of(trained, MONTHLY_MODEL.name)
    yield describe_logit(trained.training.models.get("logit"))


@step(
    "models",
    "training the 12-month models",
    [STATE_MODEL, STATE_FIELDS, PD_GRADES],
    keeps=STATE,
    title="12-month models",
    stored_as=STATE_FORECASTS.name,
)
def twelve_month(
    twelve_month_task: TwelveMonthTask, last_state_training: Training | None, train: Train
) -> Iterator[Made]:
    task = twelve_month_task
    trained = train(task, last_state_training)
    yield STATE.of(trained, STATE_MODEL.name)
    models = dict(list(trained.training.models.items())[1:])
    if "test" in trained.samples:
        rows = task.judged(trained.samples["test"])
        yield {"pd_grades": pd_grades(task, trained.champion.model)}
        yield from (
            {"state_fields": explain(name, model, rows, task.settings.seed)} for name, model in models.items()
        )


@step("models", "forecasting each loan's next 12 months", [STATE_FORECASTS], stored_as="state_scoring")
def state_forecasts(
    state_training: Training | None,
    panel: Panel,
    features: Shards,
    labels: Shards,
    settings: Settings,
    spread: Spread,
) -> Iterator[Frames]:
    if state_training is None:  # The step that trains them has said why there are no models.
        return
    task = views.twelve_month_task(panel, features, labels, settings)
    models = dict(list(state_training.models.items())[1:])
    yield from ({"state_forecasts": frame} for frame in forecasts(task, models, spread))


@step(
    "models",
    "training the prepayment models",
    [PREPAYMENT_MODEL, pools.POOL_LASSO_PATH, pools.POOL_INPUT_NORMS, pools.POOL_GRID_SEARCH],
    keeps=PREPAYMENT,
    title="prepayment models",
    stored_as=pools.POOL_LASSO_PATH.name,
)
def prepayment(
    prepayment_task: PrepaymentTask, last_prepayment_training: Training | None, train: Train
) -> Iterator[Made]:
    trained = train(prepayment_task, last_prepayment_training)
    yield PREPAYMENT.of(trained, PREPAYMENT_MODEL.name)
    yield pools.describe_fits(trained.training.models)


@step(
    "models",
    "forecasting the pools' prepayments",
    [pools.POOL_FORECASTS, pools.POOL_DEPENDENCE],
    title="prepayment forecasts",
)
def pool_forecasts(
    prepayment_task: PrepaymentTask, prepayment_training: Training | None, prepayment_champion: Saved | None
) -> Iterator[Frames]:
    task, training, champion = prepayment_task, prepayment_training, prepayment_champion
    if training is None or champion is None:
        raise TooLittleData("there is no prepayment model")
    models = training.models | ({} if training.holds(champion.model) else {"champion": champion.model})
    warn_of_unseen_inputs(champion.model, task.latest().collect())
    yield from (
        {"pool_forecasts": rows} for rows in forecast_pools(task, models, training.out_of_time, training.cut)
    )
    yield {"pool_dependence": dependence(task, models)}


CALIBRATED = Check(
    "calibration",
    CHAMPIONS,
    "Each champion's forecasts match the latest outcomes.",
    partial(miscalibrated, {task.name: task.title for task in _TASKS}),
    blocking=False,
)
STEADY = Check(
    "drift",
    INPUT_DRIFT,
    "The live loans resemble those that each champion learnt from.",
    drifted,
    blocking=False,
)


@step("models", "gathering the models' scores", VALIDATION, checks=[CALIBRATED, STEADY])
def validation(
    monthly_validation: Frames, state_validation: Frames, prepayment_validation: Frames
) -> list[Frames]:
    return [monthly_validation, state_validation, prepayment_validation]
