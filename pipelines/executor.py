"""Dagster's Celery executor, holding the book for as long as the run lasts."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg
from dagster._core.execution.retries import RetryMode

from assets.metadata import UNCHANGED_SINCE
from assets.steps import step_of
from resources.books import hold_book
from resources.stored_step import UNCHANGED
from resources.workers import broker, require_workers
from rollrate.progress import progress, stage


@dg.executor(name="celery", requirements=dg.multiple_process_executor_requirements())
def on_workers(_: dg.InitExecutorContext) -> dg.Executor:
    # The broker's address may hold a password, so it is kept out of the run's configuration.
    from dagster_celery.core_execution_loop import core_celery_execution_loop
    from dagster_celery.executor import CeleryExecutor

    from pipelines.lost_tasks import Tasks

    class Holding(CeleryExecutor):
        def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
            require_workers()
            # Dagster declares the same task again for each step.
            warnings.filterwarnings("ignore", "Task name 'execute_plan' is already registered")
            with hold_book(plan_context.instance, plan_context.dagster_run):
                for event in core_celery_execution_loop(plan_context, execution_plan, Tasks().submit):
                    if event.is_step_materialization:
                        with stage(step_of(event.step_key).doing):
                            progress(UNCHANGED if UNCHANGED_SINCE in event.materialization.metadata else "")
                    yield event

    return Holding(RetryMode.ENABLED, broker=broker(), backend=broker())
