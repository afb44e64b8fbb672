"""MLflow: a run for every fit, tied to the Dagster run and to the files behind it."""

import logging
import math
import os
import re
import shutil
import sqlite3
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.models.learning import serving
from rollrate.models.learning.model import Saved
from rollrate.models.learning.tracking import FitLog
from rollrate.report.images import fit_images
from rollrate.storage.home import Home, write_atomically
from rollrate.tables import Frames

if TYPE_CHECKING:
    from mlflow import MlflowClient

PORTS = {"ROLLRATE_DAGSTER_PORT": 3000, "ROLLRATE_MLFLOW_PORT": 5000}
QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
MODEL_FOLDER, MODEL_FILE = "model", "model.json"
_HASHES_AS_TAGS = 50
# Without it, MLflow's UI opens on its pages for language models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def local_url(variable: str) -> str:
    return f"http://127.0.0.1:{os.environ.get(variable, PORTS[variable])}"


def tracking_uri(home: Home) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(_database(home))


def _database(home: Home) -> Path:
    return home.path / "mlflow" / "mlflow.db"


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def connect(home: Home) -> "MlflowClient":
    os.environ.update(QUIET_MLFLOW)
    import mlflow

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    (home.path / "mlflow").mkdir(exist_ok=True)
    # Two processes must not both create the database.
    with home.lock(".mlflow"):
        if not os.environ.get("MLFLOW_TRACKING_URI") and not _database(home).exists():
            # MLflow cannot resume making its tables, so the database appears whole or not at all.
            for leftover in (home.path / "mlflow").glob(".new-*"):
                leftover.unlink()
            new = home.path / "mlflow" / f".new-{uuid.uuid4().hex}"
            mlflow.MlflowClient(_sqlite_uri(new), _sqlite_uri(new))
            new.rename(_database(home))
        client = mlflow.MlflowClient(tracking_uri(home), tracking_uri(home))
        _follow_move(home)
        return client


def _follow_move(home: Home) -> None:
    """MLflow stores absolute paths. In a home that was moved or copied, point them at the present place."""
    marker, database = home.path / "mlflow" / "location.txt", _database(home)
    here = (home.path / "mlflow" / "artifacts").as_uri()
    before = marker.read_text() if marker.exists() else None
    if before and before != here and database.exists():
        with closing(sqlite3.connect(database, timeout=60)) as db, db:
            for table, column in _PATH_COLUMNS:
                db.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", (before, here))
    if before != here:
        write_atomically(marker, here.encode())


def end_runs_of(home: Home, book: str, dagster_run: str) -> None:
    """Mark the fits that a dead Dagster run left running as failed, and remove their half-written files."""
    if not (home.path / "mlflow").exists():
        return
    client = connect(home)
    if experiment := client.get_experiment_by_name(book):
        left = f"tags.`dagster.run_id` = '{dagster_run}' AND attributes.status = 'RUNNING'"
        for run in client.search_runs([experiment.experiment_id], left):
            client.set_terminated(run.info.run_id, "FAILED")
            shutil.rmtree(home.path / "mlflow" / "artifacts" / book / run.info.run_id, ignore_errors=True)


def _key(name: str) -> str:
    return re.sub(r"[^\w .-]|\.{2,}", "_", name)[-200:]


class TrackedRun(FitLog):
    def __init__(self, client: "MlflowClient", experiment: str, run_id: str) -> None:
        self.client, self.experiment, self.id = client, experiment, run_id

    @property
    def url(self) -> str:
        uri = self.client.tracking_uri
        server = uri.rstrip("/") if uri.startswith("http") else local_url("ROLLRATE_MLFLOW_PORT")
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
        """Log the model with its preprocessing and signature, in a form that `mlflow.pyfunc` loads."""
        from mlflow import pyfunc
        from mlflow.models import ModelSignature
        from mlflow.types import ColSpec, Schema
        from mlflow.types.schema import AnyType

        # pandas changes the type of whole numbers and flags where one is missing.
        types = {pl.Float64(): "double", pl.String(): "string"}
        inputs = [
            ColSpec(types.get(schema[name], AnyType()), name, required=False) for name in saved.model.inputs
        ]
        outputs = [ColSpec("double", name) for name in serving.output_names(saved.model)]
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            # An example would put a borrower's row into the registry.
            warnings.filterwarnings("ignore", ".*input example")
            data, folder = Path(scratch) / MODEL_FILE, Path(scratch) / MODEL_FOLDER
            data.write_text(saved.model_dump_json(), "utf-8")
            pyfunc.save_model(
                str(folder),
                loader_module=serving.__name__,
                data_path=str(data),
                signature=ModelSignature(Schema([*inputs]) if inputs else None, Schema([*outputs])),
                pip_requirements=[f"rollrate>={metadata.version('rollrate')}"],
            )
            self.client.log_artifacts(self.id, str(folder), MODEL_FOLDER)


@contextmanager
def track(
    home: Home, book: str, name: str, tags: dict[str, str], files: dict[str, str]
) -> Iterator[TrackedRun]:
    """A run in the book's experiment. It is marked failed if the block fails, and removed if the fit is skipped."""
    client = connect(home)
    found = client.get_experiment_by_name(book)
    if found and found.lifecycle_stage == "deleted":
        client.restore_experiment(found.experiment_id)
    local = (
        None
        if client.tracking_uri.startswith("http")
        else (home.path / "mlflow" / "artifacts" / book).as_uri()
    )
    experiment = found.experiment_id if found else client.create_experiment(book, local, _EXPERIMENT_TAGS)
    link = f"{local_url('ROLLRATE_DAGSTER_PORT')}/runs/{tags['dagster.run_id']}"
    tags = tags | {
        "book": book,
        "dagster.url": link,
        "mlflow.note.content": f"Built by [this Dagster run]({link}).",
    }
    tags |= {f"sha256.{_key(file)}": sha256 for file, sha256 in list(files.items())[:_HASHES_AS_TAGS]}
    run = TrackedRun(client, experiment, client.create_run(experiment, run_name=name, tags=tags).info.run_id)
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
