"""Run the job in this process, with a line of progress in place of Dagster's log."""

import time
from pathlib import Path

import dagster as dg
from rich.console import Console
from rich.text import Text

from assets.graph import STEPS, steps_until
from assets.step import INPUT_ERROR
from pipelines.definitions import defs
from pipelines.instance import open_instance
from pipelines.jobs import build_book, files_config
from resources.books import BOOKS
from resources.home import Home
from rollrate.errors import InputError, RunFailed
from rollrate.progress import listen


class _Display:
    """Keeps a line for each finished step, and a spinner on the present one."""

    def __init__(self, console: Console, book: str, steps: int) -> None:
        self.console, self.book, self.steps = console, book, steps
        self.status = console.status("starting")
        self.stage, self.number, self.started = "", 0, time.monotonic()

    def __call__(self, stage: str, text: str) -> None:
        if stage != self.stage:
            self.finish_step()
            self.stage, self.number, self.started = stage, self.number + 1, time.monotonic()
        if not stage:
            self.console.print(Text(text))
        self.status.update(Text(f"{self.book} {self.number}/{self.steps} {stage} {text}"))

    def finish_step(self) -> None:
        if self.stage:
            seconds = time.monotonic() - self.started
            self.console.print(
                Text(f"{self.book} {self.number}/{self.steps} {self.stage} ({seconds:.1f} s)", "dim")
            )


def run_book(home: Home, book: str, until: str | None = None, **files: Path | str | bool | None) -> None:
    """Build a book. `files` are the fields of `BookFiles`."""
    steps = steps_until(until) if until else list(STEPS)
    display = _Display(Console(stderr=True), book, len(steps))
    with display.status, listen(display), open_instance(home) as instance:
        instance.add_dynamic_partitions(str(BOOKS.name), [book])
        result = defs.resolve_job_def(build_book.name).execute_in_process(
            run_config=files_config(**files)
            | {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
            instance=instance,
            partition_key=book,
            asset_selection=[dg.AssetKey(table.name) for step in steps for table in step.tables]
            if until
            else None,
            raise_on_error=False,
        )
    if result.success:
        display.finish_step()
        return
    for event in result.get_step_failure_events():
        failure = event.step_failure_data
        if failure.user_failure_data and INPUT_ERROR in failure.user_failure_data.metadata:
            raise InputError(failure.user_failure_data.description)
        error = failure.error and (failure.error.cause or failure.error)
        raise RunFailed(
            f"The step {event.step_key} failed, and earlier results are unchanged.\n{error and error.to_string()}"
        )
    raise RunFailed(f"The run {result.run_id} was stopped, and earlier results are unchanged.")
