"""Settings for the monthly and 12-month models, and for the registry."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from rollrate.settings.base import Section

Width = Annotated[int, Field(ge=1, le=10_000)]


class NetworkSettings(Section):
    layers: list[Width] = [64, 64]
    """Units in each hidden layer."""
    optimizer: Literal["adam", "sgd"] = "adam"
    """The optimiser."""
    learning_rate: float = Field(default=0.004, gt=0, le=1)
    """Its first step size."""
    decay: float = Field(default=0.1, gt=0, le=1)
    """The share of that step size that is left by the last epoch."""
    batch: int = Field(default=1024, ge=1)
    """Rows in a step."""
    epochs: int = Field(default=15, ge=1)
    """The most passes over the training rows."""
    patience: int = Field(default=4, ge=1)
    """Epochs without a better validation loss before training stops."""
    l1: float = Field(default=3e-4, ge=0)
    """Group lasso penalty on each input's weights into the first layer."""
    ensemble: int = Field(default=3, ge=1, le=50)
    """Networks that are trained from different seeds and averaged."""


class MonthlyNetworkSettings(NetworkSettings):
    l1: float = Field(default=2e-5, ge=0)
    """Group lasso penalty on each input's weights into the first layer. It is small, since the logit leaves little."""


class StateNetworkSettings(NetworkSettings):
    preset: Literal["small", "deep"] = "small"
    """`deep` is 10 layers of 500 on buckets, with class weights and slow SGD. Other settings override it."""
    l1: float = Field(default=1e-3, ge=0)
    """Group lasso penalty on each input's weights into the first layer."""
    buckets: bool = False
    """Cut each number into 25 equal-width buckets and one for missing, in place of standardising it."""
    class_weights: bool = False
    """Weight outcomes by 1 ÷ frequency, doubled for the rare three. The weights are divided out afterwards."""

    DEEP: ClassVar[dict[str, Any]] = {
        "layers": [500] * 10,
        "optimizer": "sgd",
        "learning_rate": 1e-5,
        "decay": 1 / 3,
        "batch": 32,
        "epochs": 800,
        "patience": 800,
        "l1": 0.0,
        "ensemble": 1,
        "buckets": True,
        "class_weights": True,
    }

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        return cls.DEEP | given if isinstance(given, dict) and given.get("preset") == "deep" else given


class ModelSettings(Section):
    max_rows: int = Field(default=250_000, ge=1_000)
    """The most rows that a model trains on. Common outcomes are thinned, and weights undo it."""
    min_events: int = Field(default=50, ge=5)
    """The fewest training loans that must show an outcome before it is modelled."""
    exclude: list[str] = []
    """Features that no model may use."""
    select_by: Literal["log_loss", "auc"] = "log_loss"
    """How the monthly logit picks its lasso penalty on the validation loans."""
    monthly_network: MonthlyNetworkSettings = MonthlyNetworkSettings()
    state_network: StateNetworkSettings = StateNetworkSettings()


class RegistrySettings(Section):
    pin: dict[Literal["monthly", "state", "prepayment"], int] = {}
    """Task = the registered version that stays its champion."""
    needs_approval: bool = False
    """A challenger that would replace a champion waits until `approved` names it."""
    approved: dict[Literal["monthly", "state", "prepayment"], int] = {}
    """Task = the registered version that replaces any older champion."""
    tolerance: float = Field(default=1.25, gt=1)
    """Actual over expected passes within this factor of 1, or if its 95% interval covers 1."""
    max_drift: float = Field(default=0.25, gt=0)
    """The population stability index above which an input raises a warning."""
