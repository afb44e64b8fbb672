"""What `rollrate ui` does beside its servers: it clears up after runs, and says what happens to each book."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import dagster as dg
from filelock import Timeout

from pipelines.alerts import alert
from pipelines.automation import heartbeat
from pipelines.instance import fail_dead_runs
from resources.books import PARTITION_TAG
from resources.failures import cause_of, clear_up, record_failure
from resources.inbox import post_notice, survey
from resources.lake import BookStore
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.manifest import DRAFT, published_books
from rollrate.storage.status import Trouble, abandoned_run, behind, brief, recorded_failure, troubles

SECONDS_BETWEEN_LOOKS = 3
RETRY_SECONDS = 60
# Five minutes and two hours. They are counted in looks, because a clock runs on while a laptop sleeps.
SILENT_LOOKS, STALLED_LOOKS = 100, 2_400
UNREAD_NOTICE = "~NOT-READ.txt"
_FAILED = [dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.CANCELED]
_CAUSES = {
    "dagster/sensor_name": "reading new files",
    "dagster/schedule_name": "monthly refresh, which trains challengers",
}


class Watcher:
    def __init__(self, home: Home, instance: dg.DagsterInstance, command: str | None) -> None:
        self.home, self.instance, self.command = home, instance, command
        self.published = {book: manifest.run for book, manifest in published_books(home).items()}
        self.started: set[str] = set()
        self.printed: set[str] = set()
        self.retry_at = 0.0
        self.seen: dict[Path, tuple[int, int]] = {}
        """Each watched file's time, and the looks since that changed."""

    def look(self, serving: bool = True) -> None:
        """Unless Dagster is `serving`, a run that it started is known to have died."""
        try:
            fail_dead_runs(self.instance, self.home, serving)
            folders, unread = survey(self.home)
            post_notice(self.home.inbox / UNREAD_NOTICE, unread)
            books, retry = sorted({*folders, *published_books(self.home)}), time.monotonic() >= self.retry_at
            for book in books:
                self._settle(BookStore(self.home, book), retry)
            if retry:
                self.retry_at = time.monotonic() + RETRY_SECONDS
            self._say_progress()
            found = [trouble for book in books for trouble in troubles(self.home, book)]
            self._announce([*found, *map(Trouble, unread), *self._silences(books)])
        except Exception as error:
            self._announce([Trouble(brief(f"The books could not be checked: {error}"))], complete=False)

    def _settle(self, store: BookStore, retry: bool) -> None:
        """Do for an idle book what its last run could not."""
        home, book = self.home, store.book
        # At the start, in case a run was killed between recording its failure and showing it.
        due = (retry and behind(home, book)) or (not self.retry_at and recorded_failure(home, book))
        if due or abandoned_run(home, book) or self._unrecorded(store):
            with suppress(Timeout), home.lock(book).acquire(timeout=0):
                clear_up(self.instance, store)
                if record := self._unrecorded(store):
                    run = record.dagster_run
                    record_failure(store, run, cause_of(self.instance, run.run_id).reason)
                elif due:
                    store.catch_up()

    def _unrecorded(self, store: BookStore) -> dg.RunRecord | None:
        """The book's last failed run, if that never got as far as holding the book, and nothing has happened since."""
        failed = dg.RunsFilter(statuses=_FAILED, tags={PARTITION_TAG: store.book})
        failure, published = recorded_failure(self.home, store.book), store.published()
        known = [at.timestamp() for at in (failure and failure.at, published.built_at) if at]
        for record in self.instance.get_run_records(failed, limit=1):
            is_known = record.dagster_run.run_id in (failure and failure.run, published.run)
            if not is_known and (record.end_time or 0) > max(known, default=0):
                return record
        return None

    def _say_progress(self) -> None:
        for book, manifest in published_books(self.home).items():
            if manifest.run != self.published.get(book) and not self.home.is_locked(book):
                self.published[book] = manifest.run
                _say(f"{book}: updated. {self.home.report(book) if 'report' in manifest.steps else ''}")
        for run in self.instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])):
            if run.run_id not in self.started:
                self.started.add(run.run_id)
                cause = next((text for tag, text in _CAUSES.items() if tag in run.tags), "running")
                _say(f"{run.tags.get(PARTITION_TAG)}: {cause}")

    def _unchanged_for(self, path: Path) -> int:
        changed = path.stat().st_mtime_ns if path.exists() else 0
        before, looks = self.seen.get(path, (None, 0))
        self.seen[path] = changed, looks + 1 if changed == before else 0
        return self.seen[path][1]

    def _silences(self, books: list[str]) -> Iterator[Trouble]:
        """What has not failed, but has stopped moving."""
        for book in books:
            draft = self.home.lake / book / DRAFT
            if self._unchanged_for(draft) >= STALLED_LOOKS and abandoned_run(self.home, book):
                yield Trouble(
                    f"A run of {book} has finished no step for two hours. If it is stuck, end it in Dagster.",
                    book,
                )
        if self._unchanged_for(heartbeat(self.home)) >= SILENT_LOOKS:
            yield Trouble(
                "The inbox is not being watched. Turn on inbox_sensor in Dagster, or see "
                f"{self.home.path / 'dagster' / 'server.log'}."
            )

    def _announce(self, found: list[Trouble], complete: bool = True) -> None:
        """Print each trouble once in each session, and run the user's command for it once in all."""
        now, file = {trouble.key: trouble for trouble in found}, self.home.path / "dagster" / "alerted.json"
        alerted = set(json.loads(file.read_bytes())) if file.exists() else set()
        for key, trouble in now.items():
            if key not in self.printed:
                _say(f"FAILED: {trouble.text}")
                if key not in alerted:
                    alert(self.command, self.home, trouble.book, trouble.text)
        # What has been put right is forgotten, so that it is announced if it comes back.
        self.printed = set(now) if complete else self.printed | set(now)
        if self.command and complete and alerted != self.printed:
            with suppress(OSError):
                write_atomically(file, json.dumps(sorted(self.printed)).encode())


def _say(text: str) -> None:
    print(f"{datetime.now():%Y-%m-%d %H:%M:%S}  {text.strip()}", flush=True)
