"""A model with its preprocessing and signature, as a folder that `mlflow.pyfunc` loads.

`pyfunc.save_model` writes the same, but first looks at every file of every installed package, which takes a second.
"""

import platform
from importlib import metadata
from pathlib import Path

import polars as pl
import yaml

from rollrate.models.learning import serving
from rollrate.models.learning.model import Saved

MODEL_FILE = "data/model.json"
_CONDA, _VIRTUALENV, _REQUIREMENTS = "conda.yaml", "python_env.yaml", "requirements.txt"


def write_model(folder: Path, saved: Saved, schema: pl.Schema) -> None:
    """It has no input example, which would put a borrower's row into the registry."""
    import mlflow.pyfunc
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, Schema
    from mlflow.types.schema import AnyType

    # pandas changes the type of whole numbers and flags where one is missing.
    types = {pl.Float64(): "double", pl.String(): "string"}
    inputs = [
        ColSpec(types.get(schema[name], AnyType()), name, required=False) for name in saved.model.inputs
    ]
    outputs = [ColSpec("double", name) for name in serving.output_names(saved.model)]
    (folder / MODEL_FILE).parent.mkdir()
    model = Model(
        signature=ModelSignature(Schema([*inputs]) if inputs else None, Schema([*outputs])),
        model_size_bytes=(folder / MODEL_FILE).write_bytes(saved.model_dump_json().encode()),
    )
    mlflow.pyfunc.add_to_model(
        model, serving.__name__, data=MODEL_FILE, conda_env=_CONDA, python_env=_VIRTUALENV, streamable=False
    )
    model.save(str(folder / "MLmodel"))
    _write_environment(folder, [f"mlflow=={mlflow.__version__}", f"rollrate>={metadata.version('rollrate')}"])


def _write_environment(folder: Path, packages: list[str]) -> None:
    python = platform.python_version()
    environments = {
        _CONDA: {
            "name": "mlflow-env",
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": packages}],
        },
        _VIRTUALENV: {
            "python": python,
            "build_dependencies": ["pip", "setuptools", "wheel"],
            "dependencies": [f"-r {_REQUIREMENTS}"],
        },
    }
    for file, environment in environments.items():
        (folder / file).write_text(yaml.safe_dump(environment))
    (folder / _REQUIREMENTS).write_text("\n".join(packages))
