"""The inbox sensor and the monthly schedule."""

import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from time import time as now

import dagster as dg

from pipelines.instance import fail_dead_runs
from pipelines.jobs import build_book, files_config
from resources.books import BOOKS, PARTITION_TAG
from resources.failures import cause_of
from resources.inbox import Inbox, fingerprint, survey
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_books

QUIET_SECONDS = float(os.environ.get("ROLLRATE_QUIET_SECONDS", "20"))
_FIRST_RETRY_SECONDS, _DAY = 15, 86_400
_DELIVERY_TAG, _ECONOMY_TAG = "rollrate/delivery", "rollrate/economy"
_NOT_BEGUN = [dg.DagsterRunStatus[name] for name in ("QUEUED", "NOT_STARTED", "STARTING")]


def heartbeat(home: Home) -> Path:
    """A file that the sensor touches each time that it has looked at the inbox."""
    return home.path / "dagster" / "sensor-heartbeat"


def _reason_to_wait(instance: dg.DagsterInstance, book: str, tries: list[dg.RunRecord], economy: str) -> str:
    """Why a delivery that has had these tries, latest first, gets no run now. Nothing if it does."""
    if tries:
        run = tries[0].dagster_run
        if not run.is_finished:
            return "is being read"
        if run.is_success:
            return "has been read"
        # Bad input stays bad, and a user who cancels means it. Anything else may soon pass.
        lasting = run.status == dg.DagsterRunStatus.CANCELED or cause_of(instance, run.run_id).is_input
        pause = _DAY if lasting else min(_FIRST_RETRY_SECONDS * 4 ** (len(tries) - 1), _DAY)
        due = (tries[0].end_time or 0) + pause
        if now() < due and run.tags.get(_ECONOMY_TAG) == economy:
            return f"failed, and is tried again at {datetime.fromtimestamp(due, UTC):%Y-%m-%d %H:%M} UTC"
    waiting = instance.get_runs(dg.RunsFilter(statuses=_NOT_BEGUN, tags={PARTITION_TAG: book}), limit=1)
    return f"waits for the run {waiting[0].run_id[:8]} to start" if waiting else ""


@dg.sensor(job=build_book, minimum_interval_seconds=5, default_status=dg.DefaultSensorStatus.RUNNING)
def inbox_sensor(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Builds a book when the files in inbox/<book> are new and have stopped changing, and again if that fails."""
    home, instance = Home.locate().create(), context.instance
    fail_dead_runs(instance, home)
    inbox = Inbox.model_validate_json(context.cursor) if context.cursor else Inbox()
    folders, reasons = survey(home)
    inbox.look(list(folders.values()), now())
    economy, requests = f"{fingerprint(home.macro)}:{fingerprint(home.scenarios)}", {}
    for book, folder in folders.items():
        watch = inbox.folders.get(folder.name)
        if not watch or now() - watch.since < QUIET_SECONDS:
            reasons.append(f"inbox/{folder.name} {'is still changing' if watch else 'holds no tape'}.")
            continue
        # Dagster's own record says what became of a delivery, so no interruption can lose one.
        delivery = f"{book}:{watch.fingerprint}:{watch.since}"
        tries = list(instance.get_run_records(dg.RunsFilter(tags={_DELIVERY_TAG: delivery})))
        if reason := _reason_to_wait(instance, book, tries, economy):
            reasons.append(f"inbox/{folder.name} {reason}.")
        else:
            requests[book] = dg.RunRequest(
                run_key=f"{delivery}:{tries[0].dagster_run.run_id if tries else 'first'}",
                partition_key=book,
                run_config=files_config(folder=folder),
                tags={_DELIVERY_TAG: delivery, _ECONOMY_TAG: economy},
            )
    new = [book for book in requests if not instance.has_dynamic_partition(str(BOOKS.name), book)]
    heartbeat(home).parent.mkdir(exist_ok=True)
    heartbeat(home).touch()
    return dg.SensorResult(
        run_requests=list(requests.values()),
        skip_reason=None if requests else " ".join(reasons) or f"{home.inbox} is empty.",
        dynamic_partitions_requests=[BOOKS.build_add_request(new)] if new else [],
        cursor=inbox.model_dump_json(),
    )


@dg.schedule(job=build_book, cron_schedule="0 6 1 * *", default_status=dg.DefaultScheduleStatus.RUNNING)
def monthly_refresh(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest]:
    """Rebuilds every book from its folder and trains challengers, at 06:00 UTC on the first of the month.

    If Dagster is not running then, this happens once when it next starts.
    """
    home = Home.locate()
    published = published_books(home)
    for book in context.instance.get_dynamic_partitions(str(BOOKS.name)):
        if book in published or (home.inbox / book).is_dir():
            yield dg.RunRequest(run_key=book, partition_key=book, run_config=files_config(retrain=True))
