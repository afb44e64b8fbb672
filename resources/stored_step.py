"""One step of a run, with the lake, MLflow and any workers around it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

from resources.books import BookFiles
from resources.inbox import fingerprint
from resources.lake import BookStore, Staging
from resources.registry import Registry
from resources.tracking import TrackedRun, track
from resources.workers import broker, spread
from rollrate.errors import InputError
from rollrate.settings import load_settings
from rollrate.spread import in_turn
from rollrate.steps.graph import needs
from rollrate.steps.run import Outcome, run_step
from rollrate.steps.step import Context, Folders, Step
from rollrate.steps.tapes import raw
from rollrate.storage.closes import standing_closes
from rollrate.storage.manifest import Entry
from rollrate.storage.results import StoredResults


class StoredStep:
    def __init__(
        self, step: Step, store: BookStore, files: BookFiles, run_id: str, has_run: Callable[[str], bool]
    ) -> None:
        self.step, self.store, self.run_id, self.retrain = step, store, run_id, files.retrain
        self.has_run = has_run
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
        self.registries: dict[str, Registry] = {}
        self.links: list[str] = []
        """The addresses of its MLflow runs. For a step that has a champion, the champion's own comes first."""

    def run(self, planned: Sequence[str]) -> tuple[Outcome, Entry | None]:
        """Run the step, and add it to the draft unless a check fails. The last of those `planned` publishes it."""
        started, staging = time.monotonic(), Staging(self.store.root, self.step.name)
        shared = partial(spread, folder=self.store.root) if broker() else in_turn
        context = Context(
            self.settings,
            self._folders(),
            self._track,
            self._registry,
            shared,
            self.retrain,
            standing_closes(self.store.home, self.store.book),
        )
        files = fingerprint(context.folders.tapes) if self.step is raw else None
        try:
            outcome = run_step(self.step, self.results, context, self._last, staging)
        except BaseException:
            staging.discard()
            raise
        if outcome.failure:
            staging.discard()
            return outcome, None
        entry = Entry(
            folder=staging.folder,
            version=staging.seal(),
            tables=staging.tables,
            saved=staging.saved,
            needs=self.needs,
            notes=outcome.notes,
            settings=self.settings.model_dump(mode="json", exclude_defaults=True),
            dagster_run=self.run_id,
            mlflow_runs=[run.id for run in self.tracked],
            promoted={task: each.promoted for task, each in self.registries.items() if each.promoted},
            files=files,
            built_at=datetime.now(UTC),
            seconds=round(time.monotonic() - started, 2),
        )
        champions = (
            registry.run_url(version)
            for registry in self.registries.values()
            for version in self._champion(staging)
        )
        self.links = list(dict.fromkeys([*champions, *(run.url for run in self.tracked)]))
        self.store.commit(self.step.name, entry, planned, self.source)
        return outcome, entry

    def _champion(self, staging: Staging) -> list[int]:
        """The version in a training step's main table, unless it was skipped."""
        return staging.parts(self.step.tables[0])[0].collect()["version"].to_list()

    def _folders(self) -> Folders:
        home, source, last = self.store.home, self.source, self.store.published().source
        return Folders(
            tapes=home.path / source.folder,
            macro=home.path / source.macro if source.macro else home.macro,
            scenarios=home.path / source.scenarios if source.scenarios else home.scenarios,
            cache=self.store.cache,
            origin=source.folder,
            last_origin=last.folder if last else None,
            report=home.portable(home.report(self.store.book)),
        )

    def _last(self, name: str) -> bytes | None:
        """A file that this step kept in the last successful run, even if that is out of date by now."""
        entry = self.store.published().steps.get(self.step.name)
        return (self.store.root / entry.folder / name).read_bytes() if entry and name in entry.saved else None

    def _registry(self, task: str) -> Registry:
        if task not in self.registries:
            self.registries[task] = Registry(self.store.home, self.store.book, task, self.has_run)
        return self.registries[task]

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
