"""Where fits are logged and models are registered. The pipeline uses MLflow for both; these keep them in memory."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import polars as pl

from rollrate.errors import InputError
from rollrate.models.learning.model import Saved
from rollrate.tables import Frames


class FitLog:
    """The log of one fit. This one keeps nothing, and a tracker's subclass keeps it all."""

    id = ""

    def params(self, values: Mapping[str, Any]) -> None:
        """Log what the fit was given."""

    def metrics(self, values: Mapping[str, float | list[float] | None]) -> None:
        """Log what it measured. A list is logged by step, as the loss of each epoch is."""

    def text(self, name: str, text: str) -> None:
        """Log a file."""

    def tables(self, frames: Mapping[str, pl.DataFrame]) -> None:
        """Log some tables."""

    def summary(self, frames: Frames, row: pl.DataFrame) -> None:
        """Log a fit's tables, and its summary in one row: numbers as metrics, and the rest as parameters."""
        values = row.row(0, named=True)
        self.metrics({name: value for name, value in values.items() if isinstance(value, int | float)})
        self.params(
            {name: value for name, value in values.items() if not isinstance(value, int | float | None)}
        )
        self.tables(frames)

    def charts(self, scores: Frames) -> None:
        """Log the charts of one model's rows of the validation tables."""

    def model(self, saved: Saved, schema: pl.Schema) -> None:
        """Log a model, whose inputs have these types."""


Tracker = Callable[[str], AbstractContextManager[FitLog]]
"""Opens the log of a fit of this name."""


@contextmanager
def untracked(name: str) -> Iterator[FitLog]:
    yield FitLog()


class Registry(Protocol):
    """The numbered versions of one task's model, of which one may be the champion."""

    def register(self, run_id: str, saved: Saved) -> Saved:
        """Add the model that this fit logged, and return it with its version."""

    def record(self, saved: Saved, reason: str) -> None:
        """Keep the decision that was made about a version."""

    def promote(self, saved: Saved, reason: str) -> None:
        """Make a version the champion."""

    def champion(self) -> Saved | None: ...

    def version(self, number: int) -> Saved: ...


class MemoryRegistry:
    """A registry that lasts as long as its book in memory."""

    def __init__(self) -> None:
        self.versions: list[Saved] = []
        self.decisions: dict[int | None, str] = {}
        self._champion: Saved | None = None

    def register(self, run_id: str, saved: Saved) -> Saved:
        self.versions.append(saved.model_copy(update={"version": len(self.versions) + 1}))
        return self.versions[-1]

    def record(self, saved: Saved, reason: str) -> None:
        self.decisions[saved.version] = reason

    def promote(self, saved: Saved, reason: str) -> None:
        self._champion = saved
        self.record(saved, reason)

    def champion(self) -> Saved | None:
        return self._champion

    def version(self, number: int) -> Saved:
        raise InputError(
            f"registry.pin names version {number}, but a book in memory has no stored models. Use open_book "
            "for the stored results, or remove registry.pin."
        )
