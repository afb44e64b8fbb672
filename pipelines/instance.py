"""The Dagster instance of a home."""

import os
import time
from contextlib import suppress
from importlib import resources

import dagster as dg
import yaml
from filelock import Timeout

from resources.books import DIED, PARTITION_TAG
from rollrate.storage.home import HOME_VARIABLE, Home, book_name, write_atomically

SILENT_SECONDS = 60


def open_instance(home: Home) -> dg.DagsterInstance:
    """Also points this process, and those it starts, at the home."""
    folder = home.create().path / "dagster"
    os.environ.update(
        {HOME_VARIABLE: str(home.path), "DAGSTER_HOME": str(folder), "DAGSTER_DISABLE_TELEMETRY": "1"}
    )
    # Two processes must not both create the databases.
    with home.lock(".dagster"):
        if not (folder / "dagster.yaml").exists():
            write_atomically(
                folder / "dagster.yaml", (resources.files("pipelines") / "dagster.yaml").read_bytes()
            )
        # Dagster takes the file's path for a pattern, and silently finds nothing if it has brackets.
        settings = yaml.safe_load((folder / "dagster.yaml").read_bytes()) or {}
        return dg.DagsterInstance.local_temp(
            str(folder), overrides=settings | {"telemetry": {"enabled": False}}
        )


def fail_dead_runs(instance: dg.DagsterInstance, home: Home) -> None:
    """A run whose process was killed never ends, and would hold up its book's later runs for ever.

    A living run holds its book's lock, except for a moment at each end.
    """
    statuses = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTED]
    for record in instance.get_run_records(dg.RunsFilter(statuses=statuses)):
        run = record.dagster_run
        events = instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
        heard = max([record.update_timestamp.timestamp(), *(event.timestamp for event in events)])
        if (book := run.tags.get(PARTITION_TAG)) and time.time() - heard > SILENT_SECONDS:
            with suppress(Timeout), home.lock(book_name(book)).acquire(timeout=0):
                instance.report_run_failed(run, DIED)
