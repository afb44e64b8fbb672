"""Run a step inside a Dagster op, and report what it made."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dagster as dg

from assets.metadata import result_metadata
from resources.books import BookFiles
from resources.failures import INPUT_ERROR
from resources.lake import BookStore
from resources.stored_step import StoredStep
from resources.tracking import explaining_mlflow
from rollrate.errors import InputError, RunFailed
from rollrate.progress import Listener, listen
from rollrate.steps.graph import STEP_OF
from rollrate.steps.run import Finding
from rollrate.steps.step import Step
from rollrate.storage.home import Home


def step_of(key: str) -> Step:
    """The step that a Dagster step, such as `labels` or `panel.shard[2]`, is or is a part of."""
    return STEP_OF[key.split(".")[0]]


def stored_step(step: Step, context: dg.OpExecutionContext, files: BookFiles) -> StoredStep:
    store = BookStore(Home.locate(), context.partition_key)
    return StoredStep(step, store, files, context.run_id, context.instance.has_run)


@contextmanager
def failing_plainly(context: dg.OpExecutionContext) -> Iterator[None]:
    """Log progress, and turn an error that was foreseen into a failure with its message."""
    try:
        with listen(_log_now_and_then(context)), explaining_mlflow():
            yield
    except InputError as error:
        raise dg.Failure(str(error), metadata={INPUT_ERROR: True}, allow_retries=False) from None
    except RunFailed as error:
        raise dg.Failure(str(error), allow_retries=False) from error


def materialise(step: Step, context: dg.OpExecutionContext, files: BookFiles) -> Iterator[Any]:
    planned = context.run.step_keys_to_execute or [node.name for node in context.job_def.nodes]
    with failing_plainly(context):
        stored = stored_step(step, context, files)
        outcome, entry = stored.run([step_of(key).name for key in planned])
    if entry is None:
        yield from (_result(finding) for finding in outcome.findings if finding.faults)
        raise dg.Failure(outcome.failure)
    for remark in outcome.notes:
        (context.log.info if remark.kind == "info" else context.log.warning)(remark.text)
    for table in step.tables:
        metadata = result_metadata(table, entry, stored)
        yield dg.MaterializeResult(
            asset_key=table.name, metadata=metadata, data_version=dg.DataVersion(entry.data_version)
        )
    yield from map(_result, outcome.findings)


def _result(finding: Finding) -> dg.AssetCheckResult:
    return dg.AssetCheckResult(
        passed=not finding.faults,
        asset_key=finding.table,
        check_name=finding.check,
        severity=dg.AssetCheckSeverity.ERROR if finding.blocking else dg.AssetCheckSeverity.WARN,
        description=" ".join(finding.faults) or None,
    )


def _log_now_and_then(context: dg.OpExecutionContext, seconds: float = 5.0) -> Listener:
    last = time.monotonic()

    def log(stage: str, text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= seconds:
            last = time.monotonic()
            context.log.info(f"{stage}: {text}")

    return log
