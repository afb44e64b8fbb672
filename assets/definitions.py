"""A Dagster asset for each table of each step, with the lineage, checks and metadata that their declarations give."""

import time
from collections.abc import Iterator
from typing import Any

import dagster as dg

from assets.metadata import declared_metadata, result_metadata
from resources.books import BOOKS, BookFiles
from resources.failures import INPUT_ERROR
from resources.lake import BookStore
from resources.stored_step import StoredStep
from resources.tracking import explaining_mlflow
from rollrate.errors import InputError, RunFailed
from rollrate.progress import Listener, listen
from rollrate.steps.graph import STEP_OF, nearest
from rollrate.steps.run import DECLARED_CHECKS, Finding
from rollrate.steps.step import Step
from rollrate.storage.home import Home


def definition(step: Step) -> dg.AssetsDefinition:
    """The step's main table depends on those of earlier steps, and its other tables hang off it."""
    specs = [
        dg.AssetSpec(
            table.name,
            deps=[need.main for need in nearest(step)] if table.name == step.main else [step.main],
            description=table.description,
            group_name=step.group if table.name == step.main else f"{step.group}/details",
            metadata=declared_metadata(step, table),
            partitions_def=BOOKS,
        )
        for table in step.tables
    ]
    checks = [
        *(
            dg.AssetCheckSpec(name, asset=table.name, description=text, blocking=True)
            for table in step.tables
            for name, text in DECLARED_CHECKS.items()
        ),
        *(
            dg.AssetCheckSpec(c.name, asset=c.table.name, description=c.description, blocking=c.blocking)
            for c in step.checks
        ),
    ]

    @dg.multi_asset(
        name=step.main, description=f"{step.doing.capitalize()}.", specs=specs, check_specs=checks
    )
    def asset(context: dg.AssetExecutionContext, book_files: BookFiles) -> Iterator[Any]:
        planned = context.run.step_keys_to_execute or [node.name for node in context.job_def.nodes]
        try:
            with listen(_log_now_and_then(context)), explaining_mlflow():
                store = BookStore(Home.locate(), context.partition_key)
                stored = StoredStep(step, store, book_files, context.run.run_id, context.instance.has_run)
                outcome, entry = stored.run([STEP_OF[key].name for key in planned])
        except InputError as error:
            raise dg.Failure(str(error), metadata={INPUT_ERROR: True}, allow_retries=False) from None
        except RunFailed as error:
            raise dg.Failure(str(error)) from error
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

    return asset


def _result(finding: Finding) -> dg.AssetCheckResult:
    return dg.AssetCheckResult(
        passed=not finding.faults,
        asset_key=finding.table,
        check_name=finding.check,
        severity=dg.AssetCheckSeverity.ERROR if finding.blocking else dg.AssetCheckSeverity.WARN,
        description=" ".join(finding.faults) or None,
    )


def _log_now_and_then(context: dg.AssetExecutionContext, seconds: float = 5.0) -> Listener:
    last = time.monotonic()

    def log(stage: str, text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= seconds:
            last = time.monotonic()
            context.log.info(f"{stage}: {text}")

    return log
