"""Why a Dagster run failed, and the record of that in its book."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

import dagster as dg

from resources.lake import BookStore
from resources.tracking import end_runs_of
from rollrate.steps.graph import STEP_OF
from rollrate.storage.status import DIED, Failure, abandoned_run, recorded_failure

INPUT_ERROR = "input_error"
STOPPED = "It was stopped before it had finished."
_EVENTS = {dg.DagsterEventType[name] for name in ("STEP_FAILURE", "RESOURCE_INIT_FAILURE", "RUN_FAILURE")}
_INTERRUPTS = ("KeyboardInterrupt", "DagsterExecutionInterruptedError")


class Cause(NamedTuple):
    reason: str
    is_input: bool = False
    trace: str = ""
    """The traceback of an error that was not foreseen."""


def cause_of(instance: dg.DagsterInstance, run_id: str) -> Cause:
    """Why a run did not succeed, from its first event that says so."""
    for record in instance.get_records_for_run(run_id, of_type=_EVENTS).records:
        event = record.event_log_entry.get_dagster_event()
        details: Any = event.event_specific_data
        if failure := event.is_step_failure and details.user_failure_data:
            return Cause(failure.description, INPUT_ERROR in failure.metadata)
        if not (error := details and details.error):
            return Cause(event.message or STOPPED)
        error = error.cause or error
        if error.cls_name in _INTERRUPTS:
            break
        if error.cls_name in ("InputError", "RunFailed", "Failure"):
            return Cause(error.message.split(": ", 1)[-1].strip(), error.cls_name == "InputError")
        what = f"The step {event.step_key}" if event.is_step_failure else "The run"
        return Cause(f"{what} met an error: {error.message.strip()}", trace=error.to_string())
    return Cause(STOPPED)


def record_failure(store: BookStore, run: dg.DagsterRun, reason: str) -> None:
    """Say wherever the book's results are read that the run failed, unless it had published."""
    if store.published().run != run.run_id:
        tables = [key.to_user_string() for key in run.asset_selection or ()]
        steps = [STEP_OF[table].name for table in tables if table in STEP_OF]
        store.fail(Failure(at=datetime.now(UTC), reason=reason, run=run.run_id, steps=steps))


@contextmanager
def recording_failure(store: BookStore) -> Iterator[None]:
    """Record a failure that comes before a book's run has begun, such as a folder that is gone."""
    before = (store.published().run, recorded_failure(store.home, store.book))
    try:
        yield
    except Exception as error:
        if before[0] and before == (store.published().run, recorded_failure(store.home, store.book)):
            with suppress(OSError):
                store.fail(Failure(at=datetime.now(UTC), reason=str(error)))
        raise


def clear_up(instance: dg.DagsterInstance, store: BookStore) -> None:
    """Account for a run that was killed while it held the book. The caller holds the book's lock."""
    if not (left := store.draft().run):
        return
    if abandoned_run(store.home, store.book):
        run = instance.get_run_by_id(left)
        if run and not run.is_finished:
            instance.report_run_failed(run, DIED)
        if store.published().run == left:
            store.catch_up()
        else:
            reason = cause_of(instance, left).reason if run else DIED
            # A run of a Dagster instance that is gone is taken to have been of the whole book.
            record_failure(store, run or dg.DagsterRun("", left), reason)
    # MLflow may be down, which must not hold up the book.
    with suppress(Exception):
        end_runs_of(store.home, store.book, left)
