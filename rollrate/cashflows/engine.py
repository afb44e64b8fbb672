"""Project a portfolio, a batch of loans at a time, so that memory does not grow with its months."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
import polars.selectors as cs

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


class Course(NamedTuple):
    """One way in which things may go for some loans. The fields are as `project` describes them."""

    loans: pl.DataFrame
    market: Market | Covariates | None
    severity: Severity = _NO_LOSS
    moves: Floats | None = None
    paths: int = 0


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
    course = Course(loans, market, severity, moves, paths)
    return project_each([course], transitions, partial, horizon, seed, threads)[0]


def project_each(
    courses: Sequence[Course],
    transitions: TransitionModel,
    partial: float = 0.0,
    horizon: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> list[Projection]:
    """Project the same loans on several courses. A network is run once for all that give it the same inputs."""
    from rollrate.compiled import default_threads

    def project_group(group: Integers) -> list[list[Floats]]:
        totals = [run.no_totals() for run in runs]
        for own in _cut(group, LANES):
            known: dict[Any, Any] = {}
            for run, total in zip(runs, totals, strict=True):
                run.add(own, known, *total)
        return totals

    with one_thread():
        runs = [_Run(course, transitions, float(partial), horizon, seed) for course in courses]
        sums = [run.no_totals() for run in runs]
        pool = ThreadPoolExecutor(threads or default_threads())
        try:
            # Groups are added in order, whoever ran them.
            for totals in pool.map(project_group, _cut(_alike_together(courses[0].loans), _GROUP)):
                sums = [list(map(np.add, *pair)) for pair in zip(sums, totals, strict=True)]
        finally:
            pool.shutdown(cancel_futures=True)
    return [run.result(*total) for run, total in zip(runs, sums, strict=True)]


def _alike_together(loans: pl.DataFrame) -> Integers:
    """A batch is quickest if its loans end at about the same time, and their inputs are alike on every course."""
    changed = pl.any_horizontal(cs.by_name("floats", "modified", require_all=False)).fill_null(False)
    keys = loans.select(
        changed.alias("changed"), "due", cs.by_name("region", require_all=False), "monthly_rate"
    )
    return keys.with_row_index().sort(*keys.columns, "index")["index"].to_numpy().astype(np.int64)


class _Run:
    """One course, laid out for the kernels. It keeps each loan's results."""

    def __init__(
        self, course: Course, transitions: TransitionModel, partial: float, horizon: int | None, seed: int
    ) -> None:
        loans, market, severity, moves, _ = self.course = course
        self.transitions, self.partial = transitions, partial
        self.terms = loans.select(c(TERMS).cast(pl.Float64)).to_numpy().T
        self.keys = loans["loan_id"].hash(seed).to_numpy()
        planned = loans.with_columns(reset_in=pl.when(moves is not None).then("reset_in"))
        self.recasts = planned.select(pl.coalesce("reset_in", "amortises_in").is_not_null()).to_numpy()[:, 0]
        resets = planned if self.recasts.any() else planned.clear()
        self.resets = resets.select(c(RESETS).cast(pl.Float64)).to_numpy().T
        self.lengths = np.clip(loans["due"].to_numpy() + RUN_ON_MONTHS, 1, horizon)
        self.length, self.ranges = horizon or int(self.lengths.max()), _market_ranges(transitions, severity)
        self.covariates = (
            market
            if isinstance(market, Covariates)
            else covariates_for(loans, transitions, severity, market, self.length)
        )
        self.odds = transitions.odds(self.covariates)
        self.scores = self.covariates.linear(severity.design, severity.coefficients[:, None])
        self.risks = np.zeros((len(RISKS), len(loans)))
        self.workings: Workings | None = None

    def no_totals(self) -> list[Floats]:
        """Zeros for `add` to add to."""
        simulated = np.zeros((self.length, self.course.paths, len(FLOWS)))
        return [np.zeros((self.length, len(FLOWS))), simulated, np.zeros(len(self.ranges) + 1)]

    def add(
        self, own: Integers, known: dict[Any, Any], expected: Floats, simulated: Floats, outside: Floats
    ) -> None:
        """Project the batch of loans in these places."""
        from rollrate.cashflows.flow_kernels import expect
        from rollrate.cashflows.path_kernel import simulate
        from rollrate.cashflows.schedule_kernel import amortise, recast

        (loans, _, severity, moves, paths), model, partial = self.course, self.transitions, self.partial
        # A short batch is filled with loans that owe nothing.
        places, terms = own[np.arange(LANES) % len(own)], np.zeros((len(TERMS), LANES))
        terms[:, : len(own)] = self.terms[:, own]
        rate, owed, seen = amortise(terms, self.lengths[own].max(), partial)
        if changing := self.recasts[own].any():
            indexes = np.zeros((1, 1)) if moves is None else moves
            recast(terms, self.resets[:, own].copy(), indexes, partial, rate, owed, seen)
        batch = self.covariates.batch(places, seen, rate if changing else None, known)
        odds = self.odds(batch)
        chain = (model.fixed, model.rows, odds.reshape(len(odds), *batch.shape), model.step)
        given = Workings(
            terms, rate, owed, severity.at(self.scores(batch)[0]).reshape(batch.shape), chain, partial
        )
        self.risks[:, own] = expect(*given, expected)[:, : len(own)]
        if len(loans) == 1:
            self.workings = given
        if paths:
            simulate(*given, self.keys[own], simulated)
        if self.ranges:
            outside += _outside(self.covariates, batch, terms, self.ranges)

    def result(self, expected: Floats, simulated: Floats, outside: Floats) -> Projection:
        loans = self.course.loans
        risks = pl.DataFrame({"loan_id": loans["loan_id"]} | dict(zip(RISKS, self.risks, strict=True)))
        risks = risks.with_columns(c("pd_12m", "pd_lifetime").clip(0, 1))
        beyond = dict(zip(self.ranges, outside[1:].tolist(), strict=True))
        return Projection(loans["month"][0], expected, simulated, risks, outside[0], beyond, self.workings)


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
