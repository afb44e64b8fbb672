"""Dagster's Celery executor, holding the book for as long as the run lasts."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg

from resources.books import hold_book
from resources.workers import broker, require_workers
from rollrate.progress import stage
from rollrate.steps.graph import STEP_OF


@dg.executor(name="celery", requirements=dg.multiple_process_executor_requirements())
def on_workers(_: dg.InitExecutorContext) -> dg.Executor:
    # The broker's address may hold a password, so it is kept out of the run's configuration.
    from dagster_celery.executor import CeleryExecutor

    class Holding(CeleryExecutor):
        def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
            require_workers()
            # Dagster declares the same task again for each step.
            warnings.filterwarnings("ignore", "Task name 'execute_plan' is already registered")
            with hold_book(plan_context.instance, plan_context.dagster_run):
                for event in super().execute(plan_context, execution_plan):
                    if event.is_step_success:
                        with stage(STEP_OF[event.step_key].doing):
                            yield event
                    else:
                        yield event

    # `for_cli` is a static method, so it cannot make a subclass.
    return Holding(CeleryExecutor.for_cli().retries, broker=broker(), backend=broker())
