"""The months ahead of some loans, a batch at a time, and the model inputs in each."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.cashflows.contracts import LANES, Integers
from rollrate.features.catalogue import CATALOGUE
from rollrate.features.paths import CovariatePath, Horizon
from rollrate.macro.market import Market
from rollrate.models.learning.design import BASELINE, CALENDAR_MONTH, Design, Matrix, Term, numbers
from rollrate.models.learning.model import Floats

_FORMS = ("ramp", "band", "missing")
# Below any ramp's start.
_OFF = -1e30


@dataclass(frozen=True)
class Batch:
    """`LANES` loans. A row is a month of a loan, and month 0 holds what decides its first move."""

    places: Integers
    """Each loan's row in the portfolio."""
    values: Matrix
    """The inputs that move, as inputs × months × loans."""
    known: dict[Any, Any]
    """What models have worked out for the same loans on other courses."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]


def covariate_paths(horizon: Horizon, names: Collection[str]) -> dict[str, CovariatePath]:
    """The path of each of these inputs that changes over the horizon."""
    market = horizon.market
    usual = replace(horizon, market=market and (market.baseline or market))
    found = {
        prefix + f.name: f.ahead(f, over)
        for prefix, over in (("", horizon), (BASELINE, usual))
        for f in CATALOGUE
        if prefix + f.name in names
        and callable(f.ahead)
        and not (f.for_reference and market and not market.completed)
    }
    if CALENDAR_MONTH in names:
        found[CALENDAR_MONTH] = CovariatePath(
            horizon.dates["month"].dt.month().to_numpy()[:, None], slope=1.0
        )
    return {name: path for name, path in found.items() if path}


class Covariates:
    """The model inputs of loans from `with_contract`, month by month. Fixed ones are worked on once for each loan."""

    def __init__(
        self, loans: pl.DataFrame, terms: Collection[Term], market: Market | None, length: int
    ) -> None:
        self.loans = loans
        found = covariate_paths(Horizon(loans, length, market), {term.field for term in terms})
        moving = {
            (term.field, term.when): self._where(found[term.field], term)
            for term in terms
            if term.field in found
        }
        self._slots = {key: slot for slot, key in enumerate(moving)}
        self._following = [slot for slot, covariate in enumerate(moving.values()) if covariate.follows_rate]
        self._numbers = np.empty((len(moving), 3, len(loans)), np.float32)
        self._path = np.empty((len(moving), len(loans)), np.uint32)
        paths = [np.empty((length, 0))]
        for slot, covariate in enumerate(moving.values()):
            for out, value in zip(
                self._numbers[slot], (covariate.base, covariate.slope, covariate.per_balance), strict=True
            ):
                out[:] = value
            self._path[slot] = covariate.path + sum(each.shape[1] for each in paths)
            paths.append(covariate.paths)
        self._paths = np.ascontiguousarray(np.hstack(paths), np.float32)

    def _where(self, covariate: CovariatePath, term: Term) -> CovariatePath:
        """A ramp that counts only for some loans reads an input of its own, which is below it for the others."""
        if term.when is None:
            return covariate
        counts = term.applies(self.loans)
        base, slope = np.where(counts, covariate.base, _OFF), np.where(counts, covariate.slope, 0)
        return covariate._replace(base=base, slope=slope)

    def batch(
        self,
        places: Integers,
        balance: Matrix,
        rate: Floats | None = None,
        known: dict[Any, Any] | None = None,
    ) -> Batch:
        """`balance` is months × loans, and so is the monthly `rate`, for loans that may reset."""
        from rollrate.cashflows.covariate_kernels import fill_covariates

        values = np.empty((len(self._slots), *balance.shape), np.float32)
        fill_covariates(
            self._numbers.take(places, axis=2), self._path.take(places, axis=1), self._paths, balance, values
        )
        if rate is not None:
            values[self._following] += 12 * (rate - rate[0])
        return Batch(places, values, {} if known is None else known)

    def values(self, batch: Batch, name: str) -> Matrix:
        """A numeric input, as months × loans."""
        if (name, None) in self._slots:
            return batch.values[self._slots[name, None]]
        return np.broadcast_to(numbers(self.loans[batch.places], name).astype(np.float32), batch.shape)

    def moving(self, design: Design) -> NDArray[np.bool_]:
        """Whether each of its terms changes from month to month."""
        return np.array([(term.field, term.when) in self._slots for term in design.terms], bool)

    def linear(
        self, design: Design, weights: NDArray[Any], intercepts: Any = 0.0
    ) -> Callable[[Batch], Matrix]:
        """Gives a batch's `design.matrix(rows) @ weights + intercepts`, as outputs × rows."""
        from rollrate.cashflows.covariate_kernels import add_terms

        moves = self.moving(design)
        moving = design.keep(np.flatnonzero(moves)).terms
        scaled = weights[moves] / np.array([term.scale for term in moving])[:, None]
        still = design.keep(np.flatnonzero(~moves)).matrix(self.loans) @ weights[~moves].astype(np.float32)
        start = (still + (intercepts - np.array([term.centre for term in moving]) @ scaled)).astype(
            np.float32
        )
        terms = np.array([(self._slots[t.field, t.when], _FORMS.index(t.form)) for t in moving], np.int64)
        limits = np.array([(term.low, term.high, term.fill) for term in moving], np.float32)
        fixed = terms.reshape(-1, 2), limits.reshape(-1, 3), np.ascontiguousarray(scaled, np.float32)

        def scores(batch: Batch) -> Matrix:
            rows = batch.shape[0] * LANES
            found = np.empty((weights.shape[1], rows), np.float32)
            values = batch.values.reshape(len(batch.values), rows)
            add_terms(values, *fixed, start[batch.places].T.copy(), found)
            return found

        return scores
