"""A logit for one event in one interval, and the rule that joins the intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from rollrate.errors import require
from rollrate.lazy import block_diag, chdtrc
from rollrate.models.learning.design import MOST_MISSING
from rollrate.models.solvers.logistic import FailedCheck, Floats, LogitFit, fit_logit
from rollrate.models.survival.spells import OWN, PRICE, STANDARD, Interval, price_column

EVENTS_PER_INPUT = 10
_FEATURE_OF = {PRICE: "house_price_change"}


def choose_inputs(spells: pl.DataFrame, interval: Interval, exclude: Sequence[str]) -> list[str]:
    """The standard inputs that these loans have, and the book's own if they lack an LTV or a score."""

    def filled(names: Sequence[str]) -> list[str]:
        return [
            name
            for name in names
            if _FEATURE_OF.get(name, name.removeprefix("log_")) not in exclude
            and spells[column_of(name, interval)].null_count() <= MOST_MISSING * len(spells)
        ]

    inputs = filled([*STANDARD, PRICE])
    return inputs if {"cltv", "score"} <= set(inputs) else inputs + filled(list(OWN))


def column_of(name: str, interval: Interval) -> str:
    return price_column(interval.end) if name == PRICE else name


@dataclass(frozen=True)
class IntervalLogit:
    interval: Interval
    medians: dict[str, float]
    """The inputs in order, each with what a missing value is taken to be."""
    fit: LogitFit
    dropped: dict[str, str]
    """Inputs that could not be used here, and why."""

    @classmethod
    def fitted(
        cls, rows: pl.DataFrame, interval: Interval, event: str, inputs: list[str], least: int
    ) -> Self:
        """`rows` are the loans at risk. It needs `least` of them with the event, and as many without."""
        events = int(rows[event].sum())
        require(events, least, f"{event}s among {len(rows):,} loans at risk")
        require(len(rows) - events, least, f"loans at risk without a {event}")
        most = max(len(STANDARD) + 1, min(events, len(rows) - events) // EVENTS_PER_INPUT)
        dropped = dict.fromkeys(inputs[most:], f"there are under {EVENTS_PER_INPUT} events for each input")
        medians = {name: rows.select(pl.median(column_of(name, interval))).item() for name in inputs[:most]}
        while True:
            try:
                fit = fit_logit(design(rows, interval, medians), rows[event].to_numpy(), names=list(medians))
                return cls(interval, medians, fit, dropped)
            except FailedCheck as failure:
                if not failure.columns:
                    raise
                name = list(medians)[failure.columns[-1]]
                dropped[name] = failure.cause
                del medians[name]

    @property
    def terms(self) -> list[str]:
        return ["intercept", *self.medians]

    def predict(self, rows: pl.DataFrame) -> Floats:
        """The chance of the event in the interval, for a loan alive at its start."""
        return self.fit.predict(design(rows, self.interval, self.medians))


def design(rows: pl.DataFrame, interval: Interval, medians: Mapping[str, float]) -> Floats:
    columns = [rows[column_of(name, interval)].fill_null(median) for name, median in medians.items()]
    return np.array(columns, float).reshape(len(medians), len(rows)).T


def cumulative(defaults: Sequence[Floats], payoffs: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each loan's chances of having defaulted, and of having paid off, by the end of the last interval.

    Survival is floored at 0 loan by loan. Where the two logits add up to over 1, payoff gives way.
    """
    alive, defaulted = np.ones(len(defaults[0])), np.zeros(len(defaults[0]))
    for default, payoff in zip(defaults, payoffs, strict=True):
        defaulted = defaulted + alive * default
        alive = alive * np.maximum(0, 1 - default - payoff)
    return defaulted, 1 - alive - defaulted


def equality_test(logits: Sequence[IntervalLogit], terms: Sequence[str]) -> tuple[float, int, float]:
    """Wald's statistic, degrees of freedom and p-value for these terms being the same in every interval.

    Each logit is conditional on surviving the ones before, so the likelihood factorises and the estimates
    are independent.
    """
    places = [[logit.terms.index(term) for term in terms] for logit in logits]
    fits = [(logit.fit, place) for logit, place in zip(logits, places, strict=True)]
    estimates = np.concatenate([fit.parameters[place] for fit, place in fits])
    covariance = block_diag(*(fit.covariance[np.ix_(place, place)] for fit, place in fits))
    contrasts = np.kron(np.diff(np.eye(len(logits)), axis=0), np.eye(len(terms)))
    gaps = contrasts @ estimates
    statistic = float(gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps))
    return statistic, len(gaps), float(chdtrc(len(gaps), max(statistic, 0)))
