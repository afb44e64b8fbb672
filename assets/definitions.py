"""A Dagster asset for each table of each step, with the lineage, checks and metadata that their declarations give."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from assets.fan_out import fanned_out
from assets.metadata import declared_metadata
from assets.steps import materialise
from resources.books import BOOKS, BookFiles
from rollrate.steps.graph import fans_out, nearest
from rollrate.steps.run import DECLARED_CHECKS
from rollrate.steps.step import Step


def definition(step: Step, on_workers: bool = False) -> dg.AssetsDefinition:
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
        yield from materialise(step, context.op_execution_context, book_files)

    return fanned_out(step, asset) if on_workers and fans_out(step) else asset
