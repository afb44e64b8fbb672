"""MLflow: a run for every fit, tied to the Dagster run and to the files behind it."""

import hashlib
import itertools
import json
import logging
import math
import os
import re
import shutil
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from resources.databases import prepare_mlflow, sqlite_uri
from resources.links import local_url
from resources.logged_model import write_model
from rollrate.errors import RunFailed, TooLittleData
from rollrate.models.learning.model import Saved
from rollrate.models.learning.tracking import FitLog
from rollrate.report.images import fit_images
from rollrate.storage.home import Home, write_atomically
from rollrate.storage.status import brief
from rollrate.tables import Frames

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
MODEL_FOLDER = "model"
_HASHES_AS_TAGS = 50
# Without it, MLflow's UI opens on its pages for language models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_RUNS_KEPT = """
    SELECT experiment_id FROM runs JOIN experiments USING (experiment_id)
    WHERE workspace = 'default' AND experiments.name = ? AND instr(artifact_location, ?) = 1
        AND runs.lifecycle_stage = 'active' AND run_uuid IN (SELECT value FROM json_each(?))
"""


def tracking_uri(home: Home) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(_database(home))


def store_id(home: Home) -> str:
    """Tells the MLflow in use from any other that the home has used."""
    return (
        "own"
        if _is_own(home)
        else hashlib.sha256(brief(tracking_uri(home)).rstrip("/").encode()).hexdigest()[:8]
    )


def artifacts_uri(home: Home) -> str:
    """Where fits' files are kept, unless a server keeps them."""
    return (home.path / "mlflow" / "artifacts").as_uri()


def _database(home: Home) -> Path:
    return home.path / "mlflow" / "mlflow.db"


def _is_own(home: Home) -> bool:
    return tracking_uri(home) == sqlite_uri(_database(home))


def connect(home: Home) -> "MlflowClient":
    os.environ.update(QUIET_MLFLOW)
    # By default MLflow waits four minutes for a server that is down, at every call.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    import mlflow

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    (home.path / "mlflow").mkdir(exist_ok=True)
    # Two processes must not both create or migrate the database.
    with home.lock(".mlflow"):
        if _is_own(home):
            prepare_mlflow(home, _database(home))
        client = mlflow.MlflowClient(tracking_uri(home), tracking_uri(home))
        _follow_move(home)
        return client


def look_up(home: Home, query: str, *values: object) -> list[Any] | None:
    """Rows of the home's own database, so that a run that fits nothing need not load MLflow, which takes seconds.

    None if MLflow must be asked: it is elsewhere, or the database is yet to be made, moved, migrated or mended.
    """
    if _is_own(home) and _database(home).exists() and _last_place(home) == artifacts_uri(home):
        with suppress(sqlite3.Error), closing(sqlite3.connect(_database(home), timeout=60)) as db:
            return db.execute(query, values).fetchall()
    return None


@contextmanager
def explaining_mlflow() -> Iterator[None]:
    """Turn MLflow's errors into a message for the user."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, getattr(sys.modules.get("mlflow.exceptions"), "MlflowException", ())):
            raise
        given = os.environ.get("MLFLOW_TRACKING_URI")
        where = "the server that MLFLOW_TRACKING_URI names" if given else "mlflow/mlflow.db in the home"
        raise RunFailed(
            f"MLflow could not be used. Check {where}, and run the book again. It said: {brief(str(error), 400)}"
        ) from error


def _marker(home: Home) -> Path:
    return home.path / "mlflow" / "location.txt"


def _last_place(home: Home) -> str | None:
    return _marker(home).read_text() if _marker(home).exists() else None


def _follow_move(home: Home) -> None:
    """MLflow stores absolute paths. In a home that was moved or copied, point them at the present place."""
    database, before, here = _database(home), _last_place(home), artifacts_uri(home)
    if before and before != here and database.exists():
        with closing(sqlite3.connect(database, timeout=60)) as db, db:
            for table, column in _PATH_COLUMNS:
                db.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", (before, here))
    if before != here:
        write_atomically(_marker(home), here.encode())


def end_runs_of(home: Home, book: str, dagster_run: str) -> None:
    """Mark the fits that a dead Dagster run left running as failed, and remove their half-written files."""
    if not (home.path / "mlflow").exists():
        return
    client = connect(home)
    if experiment := _experiment(home, client, book)[1]:
        left = f"tags.`dagster.run_id` = '{dagster_run}' AND attributes.status = 'RUNNING'"
        for run in client.search_runs([experiment.experiment_id], left):
            client.set_terminated(run.info.run_id, "FAILED")
            shutil.rmtree(home.path / "mlflow" / "artifacts" / book / run.info.run_id, ignore_errors=True)


def runs_logged(home: Home, book: str, ids: Sequence[str]) -> list["TrackedRun"]:
    """Those of a book's fits that MLflow still has."""
    if not ids:
        return []
    kept = look_up(home, _RUNS_KEPT, book, f"{artifacts_uri(home)}/", json.dumps(list(ids)))
    if kept and len(kept) == len(ids):
        return [TrackedRun(home, str(kept[0][0]), each) for each in ids]
    client = connect(home)
    if not (experiment := _experiment(home, client, book)[1]):
        return []
    wanted = f"attributes.run_id IN ({', '.join(map(repr, ids))})"
    found = {run.info.run_id for run in client.search_runs([experiment.experiment_id], wanted)}
    return [TrackedRun(home, experiment.experiment_id, each) for each in ids if each in found]


def _experiment(home: Home, client: "MlflowClient", book: str) -> tuple[str, "Experiment | None"]:
    """The name of the book's experiment, and the experiment if it exists.

    One that keeps its files anywhere else, as MLflow's own `Default` and another home's do, is passed over.
    """
    for number in itertools.count(1):
        name = book if number == 1 else f"{book} ({number})"
        found = client.get_experiment_by_name(name)
        if not found or _is_server(home) or found.artifact_location.startswith(f"{artifacts_uri(home)}/"):
            break
    return name, found


def _is_server(home: Home) -> bool:
    return tracking_uri(home).startswith("http")


def _key(name: str) -> str:
    return re.sub(r"[^\w .-]|\.{2,}", "_", name)[-200:]


class TrackedRun(FitLog):
    def __init__(self, home: Home, experiment: str, run_id: str) -> None:
        self.home, self.experiment, self.id = home, experiment, run_id

    @cached_property
    def client(self) -> "MlflowClient":
        return connect(self.home)

    @property
    def url(self) -> str:
        home = self.home
        server = brief(tracking_uri(home)).rstrip("/") if _is_server(home) else local_url(home, "mlflow")
        return f"{server}/#/experiments/{self.experiment}/runs/{self.id}"

    def params(self, values: Mapping[str, Any]) -> None:
        from mlflow.entities import Param

        self.client.log_batch(
            self.id, params=[Param(_key(name), str(value)[:6000]) for name, value in values.items()]
        )

    def metrics(self, values: Mapping[str, float | list[float] | None]) -> None:
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        metrics = [
            Metric(_key(name), float(value), now, step)
            for name, series in values.items()
            for step, value in enumerate(series if isinstance(series, list) else [series])
            if value is not None and math.isfinite(value)
        ]
        self.client.log_batch(self.id, metrics=metrics)

    def text(self, name: str, text: str) -> None:
        self.client.log_text(self.id, text, name)

    def tables(self, frames: Mapping[str, pl.DataFrame]) -> None:
        for name, frame in frames.items():
            self.text(f"{name}.json", frame.write_json())

    def charts(self, scores: Frames) -> None:
        for file, image in fit_images(scores):
            self.text(file, image)

    def model(self, saved: Saved, schema: pl.Schema) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            write_model(Path(scratch), saved, schema)
            self.client.log_artifacts(self.id, scratch, MODEL_FOLDER)


@contextmanager
def track(
    home: Home, book: str, name: str, tags: dict[str, str], files: dict[str, str]
) -> Iterator[TrackedRun]:
    """A run in the book's experiment. It is marked failed if the block fails, and removed if the fit is skipped."""
    client = connect(home)
    title, found = _experiment(home, client, book)
    if found and found.lifecycle_stage == "deleted":
        client.restore_experiment(found.experiment_id)
    local = None if _is_server(home) else (home.path / "mlflow" / "artifacts" / book).as_uri()
    experiment = found.experiment_id if found else client.create_experiment(title, local, _EXPERIMENT_TAGS)
    link = f"{local_url(home, 'dagster')}/runs/{tags['dagster.run_id']}"
    tags = tags | {
        "book": book,
        "dagster.url": link,
        "mlflow.note.content": f"Built by [this Dagster run]({link}).",
    }
    tags |= {f"sha256.{_key(file)}": sha256 for file, sha256 in list(files.items())[:_HASHES_AS_TAGS]}
    run = TrackedRun(home, experiment, client.create_run(experiment, run_name=name, tags=tags).info.run_id)
    try:
        client.log_dict(run.id, files, "input_hashes.json")
        yield run
    except TooLittleData:
        client.set_terminated(run.id, "KILLED")
        client.delete_run(run.id)
        raise
    except BaseException:
        client.set_terminated(run.id, "FAILED")
        raise
    client.set_terminated(run.id)
