"""The one shape of a fitted model: rows in, a column of predictions for each outcome out.

A model is plain data, saved as JSON, and predicts with NumPy. So loading one runs no stored code, and needs
neither the library that trained it nor any particular version of that library.
"""

import base64
import io
from importlib import import_module
from typing import Annotated, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, PlainValidator, SerializeAsAny

Floats = NDArray[np.float64]

# A kind is stored with each model, so it must never be renamed.
_KINDS = {
    "rates": "learning.rates:Rates",
    "by_product": "learning.by_product:ByProduct",
    "network": "learning.network:Network",
    "monthly_logit": "transition.logit:MonthlyLogit",
    "boosting": "twelve_month.boosting:Boosting",
    "pool_mean": "prepayment.models:PoolMean",
    "pool_network": "prepayment.models:PoolNetwork",
}
_BATCH_ROWS = 50_000


def _read_array(value: Any) -> NDArray[Any]:
    return (
        np.load(io.BytesIO(base64.b64decode(value)), allow_pickle=False)
        if isinstance(value, str)
        else np.asarray(value)
    )


def _write_array(array: NDArray[Any]) -> str:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()


Array = Annotated[NDArray[Any], PlainValidator(_read_array), PlainSerializer(_write_array)]


class Data(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, ser_json_inf_nan="strings")


class Model(Data):
    kind: str
    outcomes: tuple[str, ...]
    ranges: dict[str, tuple[float, float]] = {}
    """The least and greatest training value of each numeric input. Beyond them, its effect is held flat."""
    history: dict[str, list[float]] = {}
    """Curves from the fit, such as the loss by epoch."""

    @property
    def inputs(self) -> list[str]:
        """The columns that `predict` reads."""
        raise NotImplementedError

    def _predict(self, rows: pl.DataFrame) -> Floats:
        raise NotImplementedError

    def predict(self, rows: pl.DataFrame) -> Floats:
        """A row for each of `rows` and a column for each of `outcomes`."""
        batches = [self._predict(batch) for batch in rows.iter_slices(_BATCH_ROWS)]
        return np.concatenate(batches) if batches else np.empty((0, len(self.outcomes)))


def _read_model(value: Any) -> Model:
    if isinstance(value, Model):
        return value
    module, name = _KINDS[value["kind"]].split(":")
    return getattr(import_module(f"rollrate.models.{module}"), name)(**value)


AnyModel = Annotated[SerializeAsAny[Model], BeforeValidator(_read_model)]


class Saved(Data):
    """A model, and what must be known to use it later."""

    task: str
    name: str
    model: AnyModel
    cut_off: str
    """The last month that its training could see, as YYYY-MM."""
    version: int | None = None
    """Its version in the registry."""
    revisions: dict[str, int] = {}
    """The version of each feature that was past its first when the model was trained."""
    method: str = ""
    """Its task's `method` then."""


def softmax(scores: NDArray[Any]) -> Floats:
    """Along each row. NumPy is slow on short rows, so the work is done by column."""
    odds = np.array(scores.T, np.float64, order="C")
    odds -= odds.max(axis=0)
    np.exp(odds, out=odds)
    odds /= odds.sum(axis=0)
    return odds.T
