"""The Dagster instance of a home."""

import os
import time
from contextlib import suppress
from importlib import resources

import dagster as dg
import yaml
from filelock import Timeout

from pipelines.event_log import kept_open
from resources.books import PARTITION_TAG
from resources.databases import migrate_dagster
from rollrate.storage.home import HOME_VARIABLE, Home, book_name, write_atomically
from rollrate.storage.status import DIED

SILENT_SECONDS = 120
_UNFINISHED = [dg.DagsterRunStatus[name] for name in ("NOT_STARTED", "STARTING", "STARTED", "CANCELING")]


def open_instance(home: Home, for_run: bool = False) -> dg.DagsterInstance:
    """Also points this process, and those it starts, at the home. One `for_run` keeps its event log open."""
    folder = home.create().path / "dagster"
    os.environ.update(
        {HOME_VARIABLE: str(home.path), "DAGSTER_HOME": str(folder), "DAGSTER_DISABLE_TELEMETRY": "1"}
    )
    # Two processes must not both create or migrate the databases.
    with home.lock(".dagster"):
        if not (folder / "dagster.yaml").exists():
            write_atomically(
                folder / "dagster.yaml", (resources.files("pipelines") / "dagster.yaml").read_bytes()
            )
        # Dagster takes the file's path for a pattern, and silently finds nothing if it has brackets.
        settings = yaml.safe_load((folder / "dagster.yaml").read_bytes()) or {}
        settings |= kept_open(folder, settings) if for_run else {}
        instance = dg.DagsterInstance.local_temp(
            str(folder), overrides=settings | {"telemetry": {"enabled": False}}
        )
        migrate_dagster(home, instance)
        return instance


def fail_dead_runs(instance: dg.DagsterInstance, home: Home, serving: bool = True) -> None:
    """End the runs whose processes were killed, which would hold up their books' later runs for ever.

    A living run holds its book's lock, except for a while at each end. If Dagster's servers are not `serving`, a run
    that they started cannot be in such a while.
    """
    for record in instance.get_run_records(dg.RunsFilter(statuses=_UNFINISHED)):
        run = record.dagster_run
        events = instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
        heard = max([record.update_timestamp.timestamp(), *(event.timestamp for event in events)])
        is_silent = time.time() - heard > SILENT_SECONDS or (not serving and run.remote_job_origin)
        if (book := run.tags.get(PARTITION_TAG)) and is_silent:
            with suppress(Timeout), home.lock(book_name(book)).acquire(timeout=0):
                if run.status == dg.DagsterRunStatus.CANCELING:
                    instance.report_run_canceled(run, DIED)
                else:
                    instance.report_run_failed(run, DIED)
