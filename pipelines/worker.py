"""A Celery worker, which takes one step or one shard at a time."""

import os
import socket

from pipelines.instance import open_instance
from resources.workers import celery_app
from rollrate import system
from rollrate.storage.home import Home


def work(home: Home) -> int:
    """Runs until it is stopped. Returns the exit status."""
    app = celery_app()
    from dagster_celery.tasks import create_task

    open_instance(home).dispose()
    # A step's result quotes the first rows of its tables, which do not belong in a log.
    create_task(app, resultrepr_maxsize=1)
    # So that a run can tell a task that is queued from one whose worker is lost.
    app.conf.task_track_started = True
    # A busy worker must not reserve a step that an idle one could start.
    app.conf.worker_disable_prefetch = True
    # Celery's command line, called from Python, drops the worker's exit status.
    worker = app.Worker(
        hostname=f"{os.getpid()}@{socket.gethostname()}",
        concurrency=1,
        pool_cls=system.worker_pool(),
        loglevel="INFO",
        without_mingle=True,
        without_gossip=True,
    )
    worker.start()
    return 1 if worker.exitcode else 0
