"""Project a portfolio, a batch of loans at a time, so that memory does not grow with its months."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.contracts import LANES, RUN_ON_MONTHS, TERMS, Integers
from rollrate.cashflows.covariates import Batch, Covariates
from rollrate.cashflows.resets import RESETS
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import TransitionModel
from rollrate.features.catalogue import moved_by, reference_features
from rollrate.macro.market import Market
from rollrate.macro.scenario import MEASURE_NAMES
from rollrate.models.learning.model import Floats
from rollrate.models.solvers.blas import one_thread
from rollrate.months import shift_month

c = pl.col
Ranges = dict[tuple[str, str], tuple[float, float]]
FLOWS = ("begin_balance", "scheduled_principal", "prepaid", "defaulted", "end_balance", "interest", "loss")
RISKS = ("pd_12m", "ecl_12m", "ecl_lifetime", "ecl_undiscounted", "pd_lifetime")
WATCHED_MONTHS = 36
"""Inputs are set against the models' ranges over this many months."""
# The loans that a thread takes at a time.
_GROUP = 8 * LANES
_NO_LOSS = Severity(mean=0, basis=Basis("assumed", "losses are not wanted"))


class Workings(NamedTuple):
    """All that the engines were given for one loan. It is the first of its batch."""

    terms: Floats
    rate: Floats
    owed: Floats
    severity: Floats
    chain: Any
    partial: float


@dataclass(frozen=True)
class Projection:
    start: date
    expected: Floats
    """Months × `FLOWS`."""
    simulated: Floats
    """Months × paths × `FLOWS`."""
    loans: pl.DataFrame
    """`loan_id` and the `RISKS`."""
    watched: float
    """The opening balance, added up over each loan's watched months."""
    outside: dict[tuple[str, str], float]
    """By model and market input, the part of that which is beyond the model's range."""
    workings: Workings | None = None
    """Kept for a portfolio of one loan, so that it can be explained."""

    @property
    def flows(self) -> pl.DataFrame:
        """The expected flows, with their `month`."""
        dates = pl.Series(
            "month", [shift_month(self.start, ahead + 1) for ahead in range(len(self.expected))]
        )
        return pl.DataFrame(self.expected, schema=FLOWS, orient="row").insert_column(0, dates)

    def totals(self) -> Self:
        """Without the rows for each loan."""
        return replace(self, loans=self.loans.clear())

    def __add__(self, other: Self) -> "Projection":
        """The projection of both portfolios together."""
        return Projection(
            self.start,
            _added(self.expected, other.expected),
            _added(self.simulated, other.simulated),
            pl.concat([self.loans, other.loans]),
            self.watched + other.watched,
            {
                key: self.outside.get(key, 0) + other.outside.get(key, 0)
                for key in self.outside | other.outside
            },
        )


def _added(one: Floats, other: Floats) -> Floats:
    shorter, longer = sorted((one, other), key=len)
    return np.concatenate([longer[: len(shorter)] + shorter, longer[len(shorter) :]])


def project(
    loans: pl.DataFrame,
    transitions: TransitionModel,
    market: Market | Covariates | None,
    severity: Severity = _NO_LOSS,
    *,
    partial: float = 0.0,
    moves: Floats | None = None,
    horizon: int | None = None,
    paths: int = 0,
    seed: int = 0,
    threads: int | None = None,
) -> Projection:
    """Project loans from `with_contract` until they are gone, or for `horizon` months.

    `partial` is the monthly rate of part prepayments. With no market, its conditions stay as `loans` have them.
    What `covariates_for` made of a market can stand for it.
    `moves` comes from `index_moves`; without it, no rate resets.
    The result does not depend on `threads`, which defaults to the cores available.
    """
    from rollrate.cashflows.flow_kernels import expect, simulate
    from rollrate.cashflows.schedule_kernel import amortise, recast
    from rollrate.compiled import default_threads

    terms, keys = loans.select(c(TERMS).cast(pl.Float64)).to_numpy().T, loans["loan_id"].hash(seed).to_numpy()
    due = loans["due"].to_numpy()
    planned = loans.with_columns(reset_in=pl.when(moves is not None).then("reset_in"))
    recasts = planned.select(pl.coalesce("reset_in", "amortises_in").is_not_null()).to_series().to_numpy()
    resets = planned.select(c(RESETS).cast(pl.Float64)).to_numpy().T if recasts.any() else np.empty((0, 0))
    indexes = np.zeros((1, 1)) if moves is None else moves
    lengths = np.clip(due + RUN_ON_MONTHS, 1, horizon)
    length, ranges = horizon or int(lengths.max()), _market_ranges(transitions, severity)
    results = np.zeros((len(RISKS), len(loans)))
    workings: list[Workings] = []

    def run(group: Integers) -> list[Floats]:
        expected, simulated = np.zeros((length, len(FLOWS))), np.zeros((length, paths, len(FLOWS)))
        outside = np.zeros(len(ranges) + 1)
        for own in _cut(group, LANES):
            # A short batch is filled with loans that owe nothing.
            places, batch_terms = own[np.arange(LANES) % len(own)], np.zeros((len(TERMS), LANES))
            batch_terms[:, : len(own)] = terms[:, own]
            rate, owed, seen = amortise(batch_terms, lengths[own].max(), float(partial))
            if changing := recasts[own].any():
                recast(batch_terms, resets[:, own].copy(), indexes, float(partial), rate, owed, seen)
            batch = covariates.batch(places, seen, rate if changing else None)
            chances = odds(batch)
            chain = (
                transitions.fixed,
                transitions.rows,
                chances.reshape(len(chances), *batch.shape),
                transitions.step,
            )
            arguments = (
                batch_terms,
                rate,
                owed,
                severity.at(scores(batch)[0]).reshape(batch.shape),
                chain,
                float(partial),
            )
            results[:, own] = expect(*arguments, expected)[:, : len(own)]
            if len(loans) == 1:
                workings.append(Workings(*arguments))
            if paths:
                simulate(*arguments, keys[own], simulated)
            if ranges:
                outside += _outside(covariates, batch, batch_terms, ranges)
        return [expected, simulated, outside]

    with one_thread():
        covariates = (
            market
            if isinstance(market, Covariates)
            else covariates_for(loans, transitions, severity, market, length)
        )
        odds, scores = (
            transitions.odds(covariates),
            covariates.linear(severity.design, severity.coefficients[:, None]),
        )
        pool = ThreadPoolExecutor(threads or default_threads())
        try:
            # Loans that end at about the same time go together. Groups are added in order, whoever ran them.
            totals = pool.map(run, _cut(np.argsort(due, kind="stable"), _GROUP))
            expected, simulated, outside = reduce(lambda one, other: list(map(np.add, one, other)), totals)
        finally:
            pool.shutdown(cancel_futures=True)
    risks = pl.DataFrame({"loan_id": loans["loan_id"]} | dict(zip(RISKS, results, strict=True)))
    risks = risks.with_columns(c("pd_12m", "pd_lifetime").clip(0, 1))
    beyond = dict(zip(ranges, outside[1:].tolist(), strict=True))
    return Projection(loans["month"][0], expected, simulated, risks, outside[0], beyond, *workings)


def covariates_for(
    loans: pl.DataFrame,
    transitions: TransitionModel,
    severity: Severity,
    market: Market | None,
    length: int = 0,
) -> Covariates:
    """The inputs of both models, for `length` months or until the loans are gone."""
    length = length or max(int(loans["due"].to_numpy().max()) + RUN_ON_MONTHS, 1)
    return Covariates(loans, [*transitions.design.terms, *severity.design.terms], market, length)


def _cut(places: Integers, size: int) -> Iterator[Integers]:
    return (places[first : first + size] for first in range(0, len(places), size))


def _market_ranges(transitions: TransitionModel, severity: Severity) -> Ranges:
    """The range that each model has seen, of each input that a scenario can move."""
    return {
        (model, name): ranges[name]
        for model, ranges in (("monthly", transitions.ranges), ("severity", severity.design.ranges))
        for name in moved_by(*MEASURE_NAMES)
        if name in ranges and name not in reference_features()
    }


def _outside(covariates: Covariates, batch: Batch, terms: Floats, ranges: Ranges) -> list[float]:
    """The opening balance of the watched rows, and then of those beyond each range."""
    ahead = np.arange(min(batch.shape[0], WATCHED_MONTHS))[:, None]
    weights = terms[TERMS.index("balance")] * (ahead < terms[TERMS.index("due")].clip(1))
    totals = [weights.sum()]
    for (_, name), ends in ranges.items():
        values, (low, high) = covariates.values(batch, name)[:WATCHED_MONTHS], ends
        # Inputs are in single precision, and one held at the end of its range is not beyond it.
        margin = 1e-5 * (high - low)
        totals.append(np.vdot(weights, (values < low - margin) | (values > high + margin)))
    return totals
