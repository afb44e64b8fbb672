"""MLflow's model registry: one registered model for each book and task, with the alias `champion`.

Homes may share a server and a book's name, and a copy of a home shares its past. So a home keeps a ledger of the fits
that it registered, uses no other, and moves to a name of its own when the champion is another home's.
"""

import tempfile
import uuid
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from pydantic import BaseModel

from resources.logged_model import MODEL_FILE
from resources.tracking import MODEL_FOLDER, TrackedRun, artifacts_uri, connect, look_up, store_id
from rollrate.errors import InputError
from rollrate.models.learning.model import Saved
from rollrate.notes import note
from rollrate.storage.home import Home, write_atomically

if TYPE_CHECKING:
    from mlflow import MlflowClient

ALIAS = "champion"
_ALIASES = "SELECT alias, version FROM registered_model_aliases WHERE workspace = 'default' AND name = ?"
_VERSIONS = """
    SELECT version, run_id, key, value FROM model_versions LEFT JOIN model_version_tags USING (workspace, name, version)
    WHERE workspace = 'default' AND name = ? AND current_stage != 'Deleted_Internal'
"""


class Ledger(BaseModel):
    """What a home knows of one task's registered model, in one MLflow."""

    task: str
    name: str
    fits: list[str] = []
    """The MLflow runs that it registered."""
    promoted: int | None = None
    """The version that is published as the champion, until the alias has moved to it."""

    @classmethod
    def read(cls, home: Home, book: str, task: str) -> Self:
        path = home.lake / book / _file(home, task)
        return (
            cls.model_validate_json(path.read_bytes())
            if path.exists()
            else cls(task=task, name=f"{book}-{task}")
        )

    def write(self, home: Home, book: str) -> None:
        write_atomically(home.lake / book / _file(home, self.task), self.model_dump_json().encode())


def _file(home: Home, task: str) -> str:
    return f"registry-{store_id(home)}-{task}.json"


def promise_alias(home: Home, book: str, task: str, version: int) -> None:
    """Record a published champion without MLflow. Its alias moves before the task's registry is next used."""
    Ledger.read(home, book, task).model_copy(update={"promoted": version}).write(home, book)


def move_promised_aliases(home: Home, book: str) -> None:
    for path in sorted((home.lake / book).glob(_file(home, "*"))):
        if (ledger := Ledger.model_validate_json(path.read_bytes())).promoted:
            Registry(home, book, ledger.task)


class Version(NamedTuple):
    run_id: str | None
    tags: list[tuple[str, str]]


class State(NamedTuple):
    """All of a registered model that can bear on which version serves."""

    name: str
    aliases: dict[str, str]
    versions: dict[str, Version]


class Registry:
    """Opening it settles the model's name, and moves the alias if that is due.

    `has_run` says whether a Dagster run is the home's, for the fits that were registered before it kept a ledger.
    """

    def __init__(
        self, home: Home, book: str, task: str, has_run: Callable[[str], bool] = lambda _: False
    ) -> None:
        self.home, self.book, self.has_run = home, book, has_run
        self.ledger = Ledger.read(home, book, task)
        self.promoted: int | None = None
        if (champion := self._find(self._aliased())) and not self._is_ours(champion):
            self._rename()
        if self.name != f"{book}-{task}":
            note(
                "info", f"In MLflow the {task} model is {self.name}, because {book}-{task} is another home's."
            )
        if self.ledger.promoted:
            if (version := self._find(self.ledger.promoted)) and self._is_ours(version):
                self.move_alias(self.ledger.promoted)
            self._keep(promoted=None)
        self.as_found = State(self.name, self._aliases(), self._versions())
        self._decided: set[str] = set()

    @cached_property
    def client(self) -> "MlflowClient":
        return connect(self.home)

    @property
    def name(self) -> str:
        return self.ledger.name

    def as_left(self) -> State:
        """What the next run will find once this one is published, unless someone else changes the registry."""
        name, aliases, versions = self.as_found
        ours = {number: each for number, each in self._versions().items() if number in self._decided}
        promoted = {ALIAS: str(self.promoted)} if self.promoted else {}
        return State(
            name, dict(sorted((aliases | promoted).items())), dict(sorted((versions | ours).items()))
        )

    def register(self, run_id: str, saved: Saved) -> Saved:
        self._keep(fits=[*self.ledger.fits, run_id])
        if not self._exists():
            self.client.create_registered_model(self.name)
        source = f"{self.client.get_run(run_id).info.artifact_uri}/{MODEL_FOLDER}"
        tags = {"model": saved.name, "trained_to": saved.cut_off}
        version = self.client.create_model_version(self.name, source, run_id, tags).version
        self._decided.add(str(version))
        return saved.model_copy(update={"version": int(version)})

    def promote(self, saved: Saved, reason: str) -> None:
        """The alias moves only when the run is published, so a run that fails leaves the champion as it was."""
        self.promoted = saved.version
        self.record(saved, reason)

    def move_alias(self, version: int) -> None:
        self.client.set_registered_model_alias(self.name, ALIAS, str(version))

    def record(self, saved: Saved, reason: str) -> None:
        self._decided.add(str(saved.version))
        self.client.set_model_version_tag(self.name, str(saved.version), "decision", reason)

    def champion(self) -> Saved | None:
        number = self._aliased()
        return self.version(number) if number else None

    def version(self, number: int) -> Saved:
        version, file = self._find(number), f"{MODEL_FOLDER}/{MODEL_FILE}"
        run_id = str(version.run_id) if version and self._is_ours(version) else None
        listed = self.client.list_artifacts(run_id, f"{MODEL_FOLDER}/data") if run_id else []
        if not run_id or file not in [each.path for each in listed]:
            raise InputError(
                f"Version {number} of the model {self.name} is not in MLflow, is another home's, or its files are "
                "gone. Correct registry.pin or registry.approved in book.toml, or remove that version's alias in "
                "MLflow's UI."
            )
        with tempfile.TemporaryDirectory() as scratch:
            data = Path(self.client.download_artifacts(run_id, file, scratch)).read_bytes()
        return Saved.model_validate_json(data).model_copy(update={"version": number})

    def run_url(self, number: int) -> str:
        """The address of the run that fitted a version."""
        version = self._find(number) or self.client.get_model_version(self.name, str(number))
        run = str(version.run_id)
        rows = look_up(self.home, "SELECT experiment_id FROM runs WHERE run_uuid = ?", run)
        experiment = rows[0][0] if rows else self.client.get_run(run).info.experiment_id
        return TrackedRun(self.home, str(experiment), run).url

    def _exists(self) -> bool:
        return bool(self.client.search_registered_models(f"name = '{self.name}'"))

    def _aliases(self) -> dict[str, str]:
        if (rows := look_up(self.home, _ALIASES, self.name)) is None:
            rows = list(self.client.get_registered_model(self.name).aliases.items()) if self._exists() else []
        return {alias: str(number) for alias, number in sorted(rows)}

    def _aliased(self) -> int | None:
        number = self._aliases().get(ALIAS)
        return int(number) if number else None

    def _versions(self) -> dict[str, Version]:
        if (rows := look_up(self.home, _VERSIONS, self.name)) is None:
            rows = [
                (each.version, each.run_id, *tag)
                for each in self.client.search_model_versions(f"name = '{self.name}'")
                for tag in each.tags.items() or [(None, None)]
            ]
        versions: dict[str, Version] = {}
        for number, run_id, key, value in sorted(rows, key=lambda row: (str(row[0]), row[2])):
            versions.setdefault(str(number), Version(run_id, [])).tags.extend([(key, value)] if key else [])
        return versions

    def _find(self, number: int | None) -> Version | None:
        return self._versions().get(str(number)) if number else None

    def _is_ours(self, version: Version) -> bool:
        if not version.run_id or version.run_id in self.ledger.fits:
            return bool(version.run_id)
        run = self.client.get_run(version.run_id)
        kept_here = str(run.info.artifact_uri).startswith(f"{artifacts_uri(self.home)}/")
        if ours := kept_here or self.has_run(run.data.tags.get("dagster.run_id", "")):
            self._keep(fits=[*self.ledger.fits, version.run_id])
        return ours

    def _rename(self) -> None:
        if any(map(self._is_ours, self._versions().values())):
            note(
                "warning",
                f"The champion of {self.name} in MLflow is another home's, so this book's {self.ledger.task} model "
                "was trained afresh under a new name. Its versions start again from 1.",
            )
        self._keep(name=f"{self.book}-{self.ledger.task}-{uuid.uuid4().hex[:8]}", promoted=None)

    def _keep(self, **changes: object) -> None:
        self.ledger = self.ledger.model_copy(update=changes)
        self.ledger.write(self.home, self.book)
