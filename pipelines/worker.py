"""A Celery worker, which takes one step or one share of a step at a time."""

import os
import socket

from pipelines.instance import open_instance
from resources.workers import SHARE_TASK, celery_app, share
from rollrate.storage.home import Home


def work(home: Home) -> None:
    app = celery_app()
    from dagster_celery.tasks import create_task

    open_instance(home).dispose()
    # A step's result quotes the first rows of its tables, which do not belong in a log.
    create_task(app, resultrepr_maxsize=1)
    app.task(name=SHARE_TASK, ignore_result=True)(share)
    # A busy worker must not reserve a step that an idle one could start.
    app.conf.worker_disable_prefetch = True
    name = f"{os.getpid()}@{socket.gethostname()}"
    app.worker_main(
        [
            "worker",
            "--concurrency=1",
            "--loglevel=INFO",
            f"--hostname={name}",
            "--without-mingle",
            "--without-gossip",
        ]
    )
