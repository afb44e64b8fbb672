"""MLflow's model registry: one registered model for each book and task, with the alias `champion`."""

import tempfile
from pathlib import Path

from resources.tracking import MODEL_FILE, MODEL_FOLDER, TrackedRun, connect
from rollrate.errors import InputError
from rollrate.models.learning.model import Saved
from rollrate.storage.home import Home

ALIAS = "champion"


class Registry:
    def __init__(self, home: Home, book: str, task: str) -> None:
        self.client, self.name = connect(home), f"{book}-{task}"
        self.promoted: int | None = None

    def register(self, run_id: str, saved: Saved) -> Saved:
        if not self._exists():
            self.client.create_registered_model(self.name)
        source = f"{self.client.get_run(run_id).info.artifact_uri}/{MODEL_FOLDER}"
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
                    self.client.download_artifacts(run_id, f"{MODEL_FOLDER}/data/{MODEL_FILE}", scratch)
                ).read_bytes()
        except (MlflowException, OSError):
            raise InputError(
                f"Version {number} of the model {self.name} is not in MLflow, or its files are gone. "
                "Correct registry.pin in book.toml, or remove that version's alias in MLflow's UI."
            ) from None
        return Saved.model_validate_json(data).model_copy(update={"version": number})

    def run_url(self, number: int) -> str:
        """The address of the run that fitted a version."""
        run = self.client.get_run(str(self.client.get_model_version(self.name, str(number)).run_id)).info
        return TrackedRun(self.client, run.experiment_id, run.run_id).url

    def _exists(self) -> bool:
        return bool(self.client.search_registered_models(f"name = '{self.name}'"))
