"""The inbox sensor and the monthly schedule."""

import os
from collections.abc import Iterator
from time import time as now

import dagster as dg

from pipelines.instance import fail_dead_runs
from pipelines.jobs import build_book, files_config
from resources.books import BOOKS, PARTITION_TAG
from resources.inbox import Inbox
from rollrate.storage.home import Home, book_name
from rollrate.storage.manifest import published_books

QUIET_SECONDS = float(os.environ.get("ROLLRATE_QUIET_SECONDS", "20"))
_UNDER_WAY = [dg.DagsterRunStatus[name] for name in ("QUEUED", "NOT_STARTED", "STARTING")]


def _is_waiting(instance: dg.DagsterInstance, book: str) -> bool:
    return instance.get_runs_count(dg.RunsFilter(statuses=_UNDER_WAY, tags={PARTITION_TAG: book})) > 0


@dg.sensor(job=build_book, minimum_interval_seconds=5, default_status=dg.DefaultSensorStatus.RUNNING)
def inbox_sensor(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Builds a book when the files in inbox/<book> are new, and have stopped changing."""
    home = Home.locate().create()
    fail_dead_runs(context.instance, home)
    inbox = Inbox.model_validate_json(context.cursor) if context.cursor else Inbox()
    requests = {}
    for folder in inbox.settled(home, now(), QUIET_SECONDS):
        book, watch = book_name(folder.name), inbox.folders[folder.name]
        if book not in requests and not _is_waiting(context.instance, book):
            watch.started = True
            key = f"{folder.name}:{watch.fingerprint}:{watch.since}"
            requests[book] = dg.RunRequest(
                run_key=key, partition_key=book, run_config=files_config(folder=folder)
            )
    new = [book for book in requests if not context.instance.has_dynamic_partition(str(BOOKS.name), book)]
    return dg.SensorResult(
        run_requests=list(requests.values()),
        skip_reason=None
        if requests
        else f"No folder in {home.inbox} has new files that have stopped changing.",
        dynamic_partitions_requests=[BOOKS.build_add_request(new)] if new else [],
        cursor=inbox.model_dump_json(),
    )


@dg.schedule(job=build_book, cron_schedule="0 6 1 * *", default_status=dg.DefaultScheduleStatus.RUNNING)
def monthly_refresh(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest]:
    """Rebuilds every book from its folder and trains challengers, at 06:00 UTC on the first of the month."""
    home = Home.locate()
    published = published_books(home)
    for book in context.instance.get_dynamic_partitions(str(BOOKS.name)):
        if book in published or (home.inbox / book).is_dir():
            yield dg.RunRequest(run_key=book, partition_key=book, run_config=files_config(retrain=True))
