"""Run the job, with a line of progress in place of Dagster's log."""

import time
from typing import Any

import dagster as dg
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from pipelines.definitions import defs
from pipelines.instance import open_instance
from pipelines.jobs import build_book, files_config
from resources.books import BOOKS, PARTITION_TAG
from resources.failures import cause_of
from resources.lake import BookStore
from resources.stored_step import UNCHANGED
from resources.workers import broker, require_workers
from rollrate.errors import InputError, RunFailed
from rollrate.progress import listen
from rollrate.steps.graph import STEPS, steps_until
from rollrate.storage.home import Home


class _Display:
    """At a terminal, a bar that ends with the run. In a log, a line for each finished step."""

    def __init__(self, console: Console, book: str, steps: int) -> None:
        self.console, self.book, self.steps = console, book, steps
        columns = (
            BarColumn(24),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        self.bar = Progress(*columns, console=console, transient=True, disable=not console.is_interactive)
        self.task = self.bar.add_task(f"{book}: starting", total=steps)
        self.stage, self.number, self.started = "", 0, time.monotonic()
        self.kept = False

    def __call__(self, stage: str, text: str) -> None:
        if stage != self.stage:
            self.finish_step()
            self.stage, self.number, self.started = stage, self.number + 1, time.monotonic()
        self.kept = text == UNCHANGED
        if not stage:
            self.console.print(Text(text))
        self.bar.update(
            self.task, completed=max(self.number - 1, 0), description=f"{self.book}: {stage} {text}"
        )

    def finish_step(self) -> None:
        if self.stage and not self.console.is_interactive:
            took = UNCHANGED if self.kept else f"{time.monotonic() - self.started:.1f} s"
            self.console.print(Text(f"{self.book} {self.number}/{self.steps} {self.stage} ({took})", "dim"))


def run_book(home: Home, book: str, until: str | None = None, **files: object) -> None:
    """Build a book. `files` are the fields of `BookFiles`."""
    steps = steps_until(until) if until else list(STEPS)
    selection = [dg.AssetKey(table.name) for step in steps for table in step.tables] if until else None
    config = files_config(**files) | {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
    display = _Display(Console(stderr=True), book, len(steps))
    with display.bar, listen(display), open_instance(home, for_run=True) as instance:
        instance.add_dynamic_partitions(str(BOOKS.name), [book])
        options: dict[str, Any] = {"instance": instance, "run_config": config, "asset_selection": selection}
        result: dg.JobExecutionResult | dg.ExecuteInProcessResult
        if broker():
            require_workers()
            result = dg.execute_job(dg.reconstructable(job), tags={PARTITION_TAG: book}, **options)
        else:
            result = job().execute_in_process(partition_key=book, raise_on_error=False, **options)
        if not result.success:
            raise _failure(instance, BookStore(home, book), result.run_id)
    display.finish_step()


def job() -> dg.JobDefinition:
    """Workers find the job by this function's name."""
    return defs.resolve_job_def(build_book.name)


def _failure(instance: dg.DagsterInstance, store: BookStore, run_id: str) -> Exception:
    cause = cause_of(instance, run_id)
    if store.published().run == run_id:
        outcome = "The run's results were published, but then it failed. Run the book again."
    elif cause.is_input:
        return InputError(cause.reason)
    else:
        outcome = "The run failed, and earlier results are unchanged."
    return RunFailed(f"{outcome} {cause.reason}\n{cause.trace}".strip())
