"""What moves loans between states: a monthly model, a matrix, or the user's own speeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from rollrate.models.learning.contract import Floats, Model
from rollrate.notes import note
from rollrate.panel.states import CHAIN, LIVE
from rollrate.risk.basis import Basis
from rollrate.risk.projection.chances import constant, model_chances
from rollrate.risk.projection.contract import Integers
from rollrate.risk.projection.months import Months
from rollrate.risk.standard import monthly_rates
from rollrate.settings.risk import Assumptions

CURRENT, DEFAULT, PREPAID, LIQUIDATED = map(CHAIN.index, ("current", "dpd90", "prepaid", "liquidated"))


@dataclass(frozen=True)
class Driver:
    chances: Callable[[Months], Floats]
    """Live states × next states × rows, given that the loan does not mature."""
    bases: dict[str, Basis]
    """Where `speeds` come from, and `rolls` and `liquidations` if any had to be assumed."""
    inputs: tuple[str, ...] = ()
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    step: int = 1
    """Loans move only in every month that is a multiple of this."""


def model_driver(model: Model, source: str, counts: Integers, plain: Sequence[int] = ()) -> Driver:
    """Loans in the `plain` states move by the matrix of `counts`, and the others by the model."""
    matrix, states = _matrix(counts), [state for state in range(len(LIVE)) if state not in plain]

    def chances(months: Months) -> Floats:
        if not plain:
            return model_chances(model, months, states)
        found = constant(matrix, months)
        found[states] = model_chances(model, months, states)
        return found

    inputs = tuple(name for name in model.inputs if name != "state")
    return Driver(chances, {"speeds": Basis("modelled", source)}, inputs, model.ranges)


def matrix_driver(counts: Integers | Floats, step: int = 1) -> Driver:
    source = "the book's transition matrix" + (f", applied every {step} months" if step > 1 else "")
    return Driver(partial(constant, _matrix(counts)), {"speeds": Basis("modelled", source)}, step=step)


def _matrix(counts: Integers | Floats) -> Floats:
    """`counts` has a row for each live state. One with no moves stays in place."""
    totals = counts.sum(axis=1, keepdims=True)
    return np.divide(counts, totals, out=np.eye(len(LIVE), len(CHAIN)), where=totals > 0)


def assumed_driver(assumptions: Assumptions, loans: pl.DataFrame) -> Driver:
    """A default is liquidated at once, as is a loan already in default. Other late loans count as current."""
    speeds = [
        f"{v:g} {k.upper()}" if k in ("psa", "sda") else f"{v:.2%} {k.upper()}"
        for k, v in assumptions.speeds.items()
    ]
    if (assumptions.psa or assumptions.sda) and (ageless := loans["age"].null_count()):
        note(
            "assumed", f"{ageless:,} loans have no origination date, and start the PSA and SDA curves as new."
        )

    def chances(months: Months) -> Floats:
        ages = months.loans["age"].fill_null(0).to_numpy()[months.owner] + months.ahead + 1
        mdr = monthly_rates(ages, mdr=None, cdr=assumptions.cdr, sda=assumptions.sda)
        smm = np.minimum(monthly_rates(ages, smm=None, cpr=assumptions.cpr, psa=assumptions.psa), 1 - mdr)
        found = np.zeros((len(LIVE), len(CHAIN), len(months)))
        found[:DEFAULT, [CURRENT, PREPAID, LIQUIDATED]] = 1 - mdr - smm, smm, mdr
        found[DEFAULT, LIQUIDATED] = 1
        return found

    return Driver(
        chances, {"speeds": Basis("assumed", f"{' and '.join(speeds)}, from assumptions in book.toml")}
    )
