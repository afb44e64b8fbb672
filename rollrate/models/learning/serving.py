"""What MLflow calls to load a registered model. Every logged model names this module, so it must not move."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import polars as pl

from rollrate.lazy import pandas as pd
from rollrate.models.learning.model import Model, Saved


class Served:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Takes rows of `features`, or of `pool_months` for a prepayment model."""
        model = self.model
        columns = [pl.from_pandas(model_input[name].infer_objects()) for name in model.inputs]
        rows = pl.DataFrame([pl.Series("row", range(len(model_input))), *columns])
        return pd.DataFrame(model.predict(rows), index=model_input.index, columns=output_names(model))


def output_names(model: Model) -> list[str]:
    return [f"p_{name}" for name in model.outcomes] if len(model.outcomes) > 1 else list(model.outcomes)


def _load_pyfunc(path: str) -> Served:
    return Served(Saved.model_validate_json(Path(path).read_bytes()).model)
