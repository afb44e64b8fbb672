"""Settings for pools and their prepayment models."""

from typing import Annotated

from pydantic import Field

from rollrate.settings.base import Section
from rollrate.settings.models import NetworkSettings, Width


class RegressionSettings(NetworkSettings):
    layers: list[Width] = Field(default=[80] * 4, min_length=1)
    """Units in each hidden layer."""
    learning_rate: float = Field(default=0.001, gt=0, le=1)
    """The optimiser's first step size."""
    batch: int = Field(default=256, ge=1)
    """Pool-months in a step."""
    epochs: int = Field(default=100, ge=1)
    """The most passes over the training rows."""
    patience: int = Field(default=6, ge=1)
    """Epochs without a better validation loss before training stops."""


class ClassifierSettings(RegressionSettings):
    layers: list[Width] = Field(default=[80] * 2, min_length=1)
    """Units in each hidden layer."""


class GridSearchSettings(Section):
    folds: Annotated[int, Field(ge=2, le=20)] | None = None
    """Folds of training pools. Without it there is no search."""
    layers: list[list[Width]] = Field(default=[[40] * 2, [80] * 2, [80] * 4], min_length=1)
    """The shapes to try."""
    learning_rates: list[Annotated[float, Field(gt=0, le=1)]] = Field(default=[0.001, 0.003], min_length=1)
    """The step sizes to try with each shape."""


class PoolSettings(Section):
    min_loans: Annotated[int, Field(ge=1)] | None = None
    """Bands are widened until a pool has this many loans. By default 100, or 50 or 25 in a small book."""
    select: bool = True
    """Choose the prepayment models' inputs by group lasso. Otherwise they take every input."""
    regression: RegressionSettings = RegressionSettings()
    classifier: ClassifierSettings = ClassifierSettings()
    grid_search: GridSearchSettings = GridSearchSettings()

    def least_loans(self, loans: int) -> int:
        """Pools are split into samples, so a small book needs smaller ones to have enough of them."""
        return self.min_loans or (100 if loans >= 20_000 else 50 if loans >= 10_000 else 25)
