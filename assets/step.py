"""What every asset has in common: write, check, then publish.

A step is a function from a book to its tables. `step` makes a Dagster asset of each table, with the checks
and metadata that its declaration gives. A step that raises `TooLittleData` is skipped: its tables are empty,
and the reason is kept.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import dagster as dg

from assets.checks import Check, Inspection, check_specs
from assets.metadata import declared_metadata, result_metadata
from resources.books import BOOKS, BookFiles
from resources.home import Home
from resources.lake import BookStore, Staging
from resources.manifest import Entry
from resources.stored_book import StoredBook
from rollrate.errors import InputError, TooLittleData
from rollrate.notes import collect_notes, note
from rollrate.progress import Listener, listen, stage
from rollrate.tables import Frames, Table

INPUT_ERROR = "input_error"
Build = Callable[[StoredBook], Frames | Iterable[Frames]]
"""Returns its tables, or yields them a shard at a time."""


@dataclass(frozen=True)
class Step:
    build: Build
    group: str
    tables: Sequence[Table]
    needs: Sequence[Table]
    checks: Sequence[Check]
    title: str
    """What a reader calls it, if it can be skipped."""

    @property
    def name(self) -> str:
        return self.tables[0].name

    def note_skipped(self, reason: TooLittleData) -> None:
        subject = f"The {self.title}" if self.title else self.name
        note("skipped", f"{subject} {'were' if self.title.endswith('s') else 'was'} skipped: {reason}.")

    def definition(self) -> dg.AssetsDefinition:
        specs = [
            dg.AssetSpec(
                table.name,
                deps=[need.name for need in self.needs],
                description=table.description,
                group_name=self.group,
                metadata=declared_metadata(table),
                partitions_def=BOOKS,
            )
            for table in self.tables
        ]

        @dg.multi_asset(name=self.name, specs=specs, check_specs=check_specs(self.tables, self.checks))
        def asset(context: dg.AssetExecutionContext, book_files: BookFiles) -> Iterator[Any]:
            try:
                with listen(_log_now_and_then(context)), stage(self.name):
                    events, faults = self._run(context, book_files)
            except InputError as error:
                raise dg.Failure(str(error), metadata={INPUT_ERROR: True}, allow_retries=False) from None
            yield from events
            if faults:
                raise dg.Failure(f"Nothing was published, because a check failed: {'; '.join(faults)}")

        return asset

    def _run(self, context: dg.AssetExecutionContext, files: BookFiles) -> tuple[list[Any], list[str]]:
        started, run_id = time.monotonic(), context.run.run_id
        store = BookStore(Home.locate(), context.partition_key)
        book = StoredBook(store, files, self.name, self.needs, run_id)
        try:
            with collect_notes() as notes:
                inspection = self._write(book)
                results, faults = inspection.results(book.staging, self.checks)
        except BaseException:
            book.staging.discard()
            raise
        if faults:
            book.staging.discard()
            return [result for result in results if not result.passed], faults
        entry = Entry(
            folder=book.staging.folder,
            version=book.staging.seal(),
            tables=book.staging.tables,
            saved=book.staging.saved,
            needs=book.needs,
            notes=notes,
            settings=book.settings.model_dump(mode="json", exclude_defaults=True),
            dagster_run=run_id,
            mlflow_runs=[run.id for run in book.tracked],
            promoted={task: r.promoted for task, r in book.registries.items() if r.promoted},
            built_at=datetime.now(UTC),
            seconds=round(time.monotonic() - started, 2),
        )
        planned = context.run.step_keys_to_execute or [node.name for node in context.job_def.nodes]
        store.commit(self.name, entry, planned, book.source)
        for remark in notes:
            (context.log.info if remark.kind == "info" else context.log.warning)(remark.text)
        built = [
            dg.MaterializeResult(asset_key=table.name, metadata=result_metadata(table, entry, book))  # type: ignore[var-annotated]
            for table in self.tables
        ]
        return [*built, *results], []

    def _write(self, book: StoredBook) -> Inspection:
        inspection = Inspection(self.tables)
        try:
            built = self.build(book)
            for frames in [built] if isinstance(built, dict) else built:
                for name, frame in frames.items():
                    book.staging.append(*inspection.conform(name, frame))
        except TooLittleData as reason:
            self.note_skipped(reason)
            book.staging.discard()
            book.staging = Staging(book.store.root, self.name)
        for table in self.tables:
            if table.name not in book.staging.tables:
                book.staging.append(table, table.empty())
        return inspection


def step(
    group: str,
    tables: Sequence[Table],
    needs: Sequence[Table] = (),
    checks: Sequence[Check] = (),
    title: str = "",
) -> Callable[[Build], Step]:
    """Declare a step. It can read the tables that it `needs`, and whatever is upstream of those."""
    return lambda build: Step(build, group, tables, needs, checks, title)


def _log_now_and_then(context: dg.AssetExecutionContext, seconds: float = 5.0) -> Listener:
    last = time.monotonic()

    def log(_: str, text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= seconds:
            last = time.monotonic()
            context.log.info(text)

    return log
