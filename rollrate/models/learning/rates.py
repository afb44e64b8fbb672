"""The simplest rival: each outcome's observed rate from each state. For a month ahead it is the plain matrix."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.learning.model import Array, Floats, Model
from rollrate.panel.states import CHAIN, LIVE


def state_codes(rows: pl.DataFrame) -> NDArray[Any]:
    """Each row's place among the live states."""
    codes = rows["state"].cast(pl.String).cast(pl.Enum(LIVE), strict=False)
    if codes.has_nulls():
        raise ValueError(f"Every row's state must be one of {', '.join(LIVE)}.")
    return codes.to_physical().to_numpy().astype(np.intp)


def outcome_totals(rows: pl.DataFrame, outcomes: int) -> Floats:
    """Weighted counts, by state and outcome."""
    cells = state_codes(rows) * outcomes + rows["outcome"].to_numpy()
    return (
        np.bincount(cells, rows["weight"].to_numpy(), len(LIVE) * outcomes)
        .reshape(len(LIVE), outcomes)
        .astype(float)
    )


class Rates(Model):
    kind: str = "rates"
    table: Array
    """A row for each live state."""

    @classmethod
    def fit(cls, rows: pl.DataFrame, outcomes: Sequence[str], borrowed: Floats | None = None) -> Self:
        """A state with no rows stays in place. Where outcomes are not states, it takes the next better one's rates."""
        totals = outcome_totals(rows, len(outcomes)) + (0 if borrowed is None else borrowed)
        for index in range(len(LIVE)) if tuple(outcomes) != CHAIN else ():
            if not totals[index].any():
                totals[index] = totals[index - 1] if index else totals.sum(axis=0)
        return cls(outcomes=tuple(outcomes), table=transition_probabilities(totals))

    @property
    def inputs(self) -> list[str]:
        return ["state"]

    def _predict(self, rows: pl.DataFrame) -> Floats:
        return self.table[state_codes(rows)]
