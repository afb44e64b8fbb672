"""One step of a run, with the lake, MLflow and any workers around it."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from resources.books import BookFiles
from resources.inbox import fingerprint
from resources.inputs import Inputs
from resources.lake import BookStore, Staging
from resources.registry import Registry
from resources.shards import Dealt, ShardFiles
from resources.tracking import TrackedRun, runs_logged, track
from resources.workers import broker
from rollrate.errors import InputError
from rollrate.models.learning.tracking import untracked
from rollrate.notes import Note, collect_notes, note
from rollrate.progress import progress, stage
from rollrate.settings import load_settings
from rollrate.spread import Result, in_turn
from rollrate.steps.graph import needs
from rollrate.steps.memory import Held
from rollrate.steps.run import Outcome, findings_of, run_step
from rollrate.steps.step import Context, Folders, Step
from rollrate.steps.tapes import raw
from rollrate.storage.closes import standing_closes
from rollrate.storage.manifest import Entry
from rollrate.storage.results import StoredResults, scan_part

UNCHANGED = "unchanged"
"""The progress of a step whose earlier results are kept."""


class StoredStep:
    def __init__(
        self, step: Step, store: BookStore, files: BookFiles, run_id: str, has_run: Callable[[str], bool]
    ) -> None:
        self.step, self.store, self.run_id, self.has_run = step, store, run_id, has_run
        self.source, draft = files.source(store), store.draft()
        for need in needs(step):
            if need.name not in draft.steps or draft.is_stale(need.name):
                problem = "is out of date" if need.name in draft.steps else "has not been built"
                raise InputError(
                    f"{need.main} {problem} for the book {store.book}. Materialise it too, with what it needs."
                )
        self.needs = {need.name: draft.steps[need.name].version for need in needs(step)}
        self.results = StoredResults(store.home, store.book, draft.upstream(self.needs))
        self.settings = self.results.settings = load_settings(
            store.home.path / self.source.folder, **{"as_of": self.source.as_of} | files.settings
        )
        self.tracked: list[TrackedRun] = []
        self.registries: dict[str, tuple[Registry, list[Note]]] = {}
        """Each that has been opened, with the notes that opening it made."""
        self.links: list[str] = []
        """The addresses of its MLflow runs. For a step that has a champion, the champion's own comes first."""
        self.shards = ShardFiles(store.root, run_id, step.name)
        shared = self._gather if broker() else in_turn
        closes = standing_closes(store.home, store.book)
        context = Context(
            self.settings,
            self._folders(),
            self._track,
            self._registry_for_step,
            shared,
            files.retrain,
            closes,
        )
        self.inputs = Inputs(step, context, self.results, store.home, self._registry)
        self.earlier = None if files.rebuild else draft.steps.get(step.name)

    def run(self, planned: Sequence[str]) -> tuple[Outcome, Entry | None]:
        """Keep the step's results or else run it, and add it to the draft unless a check fails.

        The last of those `planned` publishes the draft.
        """
        this_run = {
            "settings": self.settings.model_dump(mode="json", exclude_defaults=True),
            "files": fingerprint(self._folders().tapes) if self.step is raw else None,
        }
        if entry := self.unchanged():
            with stage(self.step.doing):
                progress(UNCHANGED)
            outcome = Outcome(entry.notes, findings_of(self.step, entry.faults))
            entry = entry.model_copy(update=this_run | {"kept_by": self.run_id, "kept_at": datetime.now(UTC)})
        else:
            outcome, entry = self._build(this_run)
        if entry:
            champions = (
                registry.run_url(version)
                for registry, _ in self.registries.values()
                for version in self._champion(entry)
            )
            self.links = list(dict.fromkeys([*champions, *(run.url for run in self.tracked)]))
            self.store.commit(self.step.name, entry, planned, self.source)
        return outcome, entry

    def deal(self) -> int:
        """Begin the step only to deal its calls, logging and keeping nothing. Gives their number."""
        self.shards.clear()
        if not self.unchanged():
            deal = partial(self.shards.deal, inputs=self.inputs.so_far)
            context = replace(self.inputs.watched(), track=untracked, spread=deal)
            with suppress(Dealt):
                run_step(self.step, self.results, context, self._last, Held())
        return dealt.calls if (dealt := self.shards.dealt()) else 0

    def _gather(self, calls: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        return self.shards.gather(calls, self.inputs.now)

    def unchanged(self) -> Entry | None:
        """The step's earlier results, if nothing that they rest on has changed and all of them are still there."""
        entry = self.earlier
        if (
            entry
            and entry.needs == self.needs
            and self.inputs.match(entry.inputs)
            and self.store.is_whole(entry)
        ):
            logged = runs_logged(self.store.home, self.store.book, entry.mlflow_runs)
            if len(logged) == len(entry.mlflow_runs):
                self.tracked = logged
                return entry
        return None

    def _build(self, this_run: dict[str, Any]) -> tuple[Outcome, Entry | None]:
        started, staging = time.monotonic(), Staging(self.store.root, self.step.name)
        try:
            outcome = run_step(self.step, self.results, self.inputs.watched(), self._last, staging)
        except BaseException:
            staging.discard()
            raise
        finally:
            self.shards.clear()
        if outcome.failure:
            staging.discard()
            return outcome, None
        return outcome, Entry(
            folder=staging.folder,
            version=staging.seal(),
            tables=staging.tables,
            saved=staging.saved,
            needs=self.needs,
            notes=outcome.notes,
            dagster_run=self.run_id,
            mlflow_runs=[run.id for run in self.tracked],
            promoted={task: each.promoted for task, (each, _) in self.registries.items() if each.promoted},
            built_at=datetime.now(UTC),
            seconds=round(time.monotonic() - started, 2),
            faults={each.check: each.faults for each in outcome.findings if each.faults},
            inputs=self.inputs.taken(),
            **this_run,
        )

    def _champion(self, entry: Entry) -> list[int]:
        """The version in a training step's main table, unless it was skipped."""
        return (
            scan_part(self.store.root / entry.tables[self.step.main].parts[0]).collect()["version"].to_list()
        )

    def _folders(self) -> Folders:
        home, source, last = self.store.home, self.source, self.store.published().source
        return Folders(
            tapes=home.path / source.folder,
            macro=home.path / source.macro if source.macro else home.macro,
            scenarios=home.path / source.scenarios if source.scenarios else home.scenarios,
            cache=self.store.cache,
            origin=source.folder,
            last_origin=last.folder if last and last.folder != source.folder else None,
            report=home.portable(home.report(self.store.book)),
        )

    def _last(self, name: str) -> bytes | None:
        """A file that this step kept in the last successful run, even if that is out of date by now."""
        entry = self.store.published().steps.get(self.step.name)
        return (self.store.root / entry.folder / name).read_bytes() if entry and name in entry.saved else None

    def _registry(self, task: str) -> Registry:
        if task not in self.registries:
            with collect_notes() as notes:
                self.registries[task] = Registry(self.store.home, self.store.book, task, self.has_run), notes
        return self.registries[task][0]

    def _registry_for_step(self, task: str) -> Registry:
        """It may have been opened before the step began, to see whether it had changed."""
        registry = self._registry(task)
        for remark in self.registries[task][1]:
            note(*remark)
        return registry

    @contextmanager
    def _track(self, name: str) -> Iterator[TrackedRun]:
        """An MLflow run for one fit, which records the hashes of every file upstream."""
        upstream, facts = self.results, self.results.facts
        files = {
            file: sha256
            for table in ("raw", "macro")
            if upstream.manifest.step_of(table)
            for file, sha256 in upstream[table].select("file", "sha256").unique(maintain_order=True).rows()
        }
        tags = {"dagster.run_id": self.run_id, "synthetic": str(facts.synthetic).lower()}
        with track(self.store.home, self.store.book, name, tags, files) as run:
            run.params({"cut_off": f"{facts.cut_off:%Y-%m}", "seed": self.settings.seed})
            run.text("settings.json", self.settings.model_dump_json(indent=1))
            yield run
        self.tracked.append(run)
