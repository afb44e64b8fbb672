"""MLflow's model registry: one registered model for each book and task, with the alias `champion`."""

import tempfile
import warnings
from importlib import metadata
from pathlib import Path

import polars as pl

from resources.home import Home
from resources.tracking import TrackedRun, connect
from rollrate.errors import InputError
from rollrate.models.learning import serving
from rollrate.models.learning.model import Saved

ALIAS = "champion"
_FOLDER, _FILE = "model", "model.json"


class Registry:
    def __init__(self, home: Home, book: str, task: str) -> None:
        self.client, self.name = connect(home), f"{book}-{task}"
        self.promoted: int | None = None

    def log(self, run: TrackedRun, saved: Saved, schema: pl.Schema) -> None:
        """Add the model to its run, with its preprocessing and signature, in a form that `mlflow.pyfunc` loads."""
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
            data, folder = Path(scratch) / _FILE, Path(scratch) / _FOLDER
            data.write_text(saved.model_dump_json(), "utf-8")
            pyfunc.save_model(
                str(folder),
                loader_module=serving.__name__,
                data_path=str(data),
                signature=ModelSignature(Schema([*inputs]) if inputs else None, Schema([*outputs])),
                pip_requirements=[f"rollrate>={metadata.version('rollrate')}"],
            )
            self.client.log_artifacts(run.id, str(folder), _FOLDER)

    def register(self, run_id: str, saved: Saved) -> Saved:
        if not self._exists():
            self.client.create_registered_model(self.name)
        source = f"{self.client.get_run(run_id).info.artifact_uri}/{_FOLDER}"
        tags = {"model": saved.name, "trained_to": saved.cut_off}
        return saved.model_copy(
            update={"version": int(self.client.create_model_version(self.name, source, run_id, tags).version)}
        )

    def promote(self, saved: Saved, reason: str) -> None:
        """The alias moves only when the run is published, so a run that fails leaves the champion as it was."""
        self.promoted = saved.version
        self.record(saved, reason)

    def move_alias(self, version: int) -> None:
        self.client.set_registered_model_alias(self.name, ALIAS, str(version))

    def record(self, saved: Saved, reason: str) -> None:
        self.client.set_model_version_tag(self.name, str(saved.version), "decision", reason)

    def champion(self) -> Saved | None:
        version = self.client.get_registered_model(self.name).aliases.get(ALIAS) if self._exists() else None
        return self.version(int(version)) if version else None

    def version(self, number: int) -> Saved:
        from mlflow.exceptions import MlflowException

        try:
            run_id = str(self.client.get_model_version(self.name, str(number)).run_id)
            with tempfile.TemporaryDirectory() as scratch:
                data = Path(
                    self.client.download_artifacts(run_id, f"{_FOLDER}/data/{_FILE}", scratch)
                ).read_bytes()
        except (MlflowException, OSError):
            raise InputError(
                f"Version {number} of the model {self.name} is not in MLflow, or its files are gone. "
                "Correct registry.pin in book.toml, or remove that version's alias in MLflow's UI."
            ) from None
        return Saved.model_validate_json(data).model_copy(update={"version": number})

    def _exists(self) -> bool:
        return bool(self.client.search_registered_models(f"name = '{self.name}'"))
