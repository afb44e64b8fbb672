"""Run one step, the same way in memory and in the pipeline: give it its arguments, keep what it made, check that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.notes import Note, collect_notes, note
from rollrate.progress import stage
from rollrate.steps.graph import ARTIFACTS, LAST, STEP_OF, Parameter, needs, parameters
from rollrate.steps.step import Artifact, Context, Files, Step
from rollrate.steps.views import VIEWS
from rollrate.storage.results import Results
from rollrate.tables import Shards, Table

DECLARED_CHECKS = {
    "schema": "Columns, types and allowed values are as declared.",
    "key": "No two rows share a key.",
}
"""The blocking checks that every table has."""


class Output(Protocol):
    """Where a step's results wait until they have been checked."""

    def append(self, table: Table, frame: pl.DataFrame) -> None: ...

    def save(self, name: str, data: bytes) -> None: ...

    def parts(self, table: Table) -> Shards:
        """What has been appended to the table so far."""

    def repeated_keys(self, table: Table) -> int:
        """The rows of a table with a key that repeat an earlier row's."""

    def clear(self) -> None: ...


class Finding(NamedTuple):
    """What one check found in one table."""

    table: str
    check: str
    faults: list[str]
    blocking: bool = True


def findings_of(step: Step, faults: Mapping[str, list[str]]) -> list[Finding]:
    """The findings of results that were kept, given the faults that their non-blocking checks found."""
    return [
        *(Finding(table.name, check, []) for check in DECLARED_CHECKS for table in step.tables),
        *(Finding(c.table.name, c.name, faults.get(c.name, []), c.blocking) for c in step.checks),
    ]


class Outcome(NamedTuple):
    notes: list[Note]
    findings: list[Finding]

    @property
    def failure(self) -> str | None:
        """Why the results must not be used, if a blocking check failed."""
        faults = [
            f"{each.table}: {fault}" for each in self.findings if each.blocking for fault in each.faults
        ]
        return f"Nothing was published, because a check failed: {'; '.join(faults)}" if faults else None


class _Declared(Results):
    """Only what a step has declared that it reads."""

    def __init__(self, results: Results, step: Step) -> None:
        self.name, self.settings, self._results, self._step = results.name, results.settings, results, step
        self._allowed = {need.name for need in needs(step)}
        self.manifest = results.manifest.upstream(self._allowed)

    def parts(self, table: str) -> Shards:
        self._check(STEP_OF[table].name, table)
        return self._results.parts(table)

    def file(self, step: str, name: str) -> bytes | None:
        self._check(step, name)
        return self._results.file(step, name)

    def _check(self, step: str, wanted: str) -> None:
        if step not in self._allowed:
            raise LookupError(f"The step {self._step.name} does not declare that it reads {wanted}.")


@dataclass(frozen=True)
class Arguments:
    """Fills the parameters of steps and views from a book's results."""

    results: Results
    context: Mapping[str, Any]
    last: Files = lambda _: None
    """The files that the step kept in the last run."""
    optional: Mapping[str, Table] = field(default_factory=dict)
    """Tables that count as empty in results that were stored before there were such tables."""

    def call(self, function: Callable[..., Any]) -> Any:
        return function(**{each.name: self._value(each) for each in parameters(function)})

    def _value(self, parameter: Parameter) -> Any:
        name, kind, annotation = parameter
        match kind:
            case "table" if name in self.optional and self.results.predates(name):
                return self.optional[name].empty()
            case "table" if annotation is pl.DataFrame:
                return self.results[name]
            case "table":
                parts = self.results.parts(name)
                return pl.concat(parts) if annotation is pl.LazyFrame else parts
            case "artifact":
                step, artifact = ARTIFACTS[name]
                return artifact.load(partial(self.results.file, step.name))
            case "last":
                return ARTIFACTS[name.removeprefix(LAST)][1].load(self.last)
            case "view":
                return self.call(VIEWS[name])
            case "context":
                return self.context[name]
            case "results":
                return self.results


def run_step(step: Step, results: Results, context: Context, last: Files, output: Output) -> Outcome:
    """Run a step whose needs are in `results`. If it is skipped, its tables are empty and a note says why."""
    with stage(step.doing), collect_notes() as notes:
        faults = _write(step, Arguments(_Declared(results, step), vars(context), last), output)
        findings = [Finding(table, "schema", found) for table, found in faults.items()]
        if not any(faults.values()):
            findings += _check(step, output)
    return Outcome(notes, findings)


def _write(step: Step, arguments: Arguments, output: Output) -> dict[str, list[str]]:
    """Hand what the step makes to the output, and return how each table departs from its declaration."""
    tables = {table.name: table for table in step.tables}
    faults: dict[str, list[str]] = {name: [] for name in tables}
    try:
        built = arguments.call(step.build)
        for made in [built] if isinstance(built, Mapping) else built:
            for key, value in made.items():
                if isinstance(key, Artifact):
                    for name, data in key.dump(value).items():
                        output.save(name, data)
                else:
                    frame = tables[key].conform(value)
                    faults[key] = list(dict.fromkeys(faults[key] + tables[key].faults(frame)))
                    output.append(tables[key], frame)
            # A shard's frames must not stay in memory while the next is built.
            made = value = frame = None  # type: ignore[assignment]
    except TooLittleData as reason:
        note_skipped(step, reason)
        output.clear()
    for table in step.tables:
        if not output.parts(table):
            output.append(table, table.empty())
    return faults


def note_skipped(step: Step, reason: TooLittleData) -> None:
    subject = f"The {step.title}" if step.title else step.name
    note("skipped", f"{subject} {'were' if step.title.endswith('s') else 'was'} skipped: {reason}.")


def _check(step: Step, output: Output) -> list[Finding]:
    findings = []
    for table in step.tables:
        key = ", ".join(column.name for column in table.key)
        rows = sum(part.select(pl.len()).collect().item() for part in output.parts(table))
        repeats = output.repeated_keys(table) if key and rows > 1 else max(rows - 1, 0)
        findings.append(
            Finding(table.name, "key", [f"{repeats:,} rows repeat the key ({key})"] if repeats else [])
        )
    for check in step.checks:
        faults = check.find_faults(pl.concat(output.parts(check.table)).filter(check.suspect).collect())
        findings.append(Finding(check.table.name, check.name, faults, check.blocking))
        for fault in () if check.blocking else faults:
            note("warning", fault)
    return findings
