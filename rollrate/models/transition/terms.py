"""The monthly logit's candidate inputs, and the signs that they may take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.features.catalogue import market_features, moved_by
from rollrate.models.learning.design import (
    CALENDAR_MONTH,
    Design,
    Term,
    levels,
    plain_terms,
    quantiles,
    spline,
    usable,
)
from rollrate.models.learning.model import Floats
from rollrate.models.learning.signs import sign_bounds
from rollrate.models.learning.task import Split
from rollrate.models.reference.levels import WORSE
from rollrate.models.reference.response import Response
from rollrate.panel.states import CHAIN

c = pl.col
# Scenarios move the market's features, so their splines reach the ends of what was seen.
_MARKET_KNOTS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_BANDED = ("score", "original_balance", "rate")
_OF_THE_TIMES = (
    *("unemployment", "house_price_change"),
    *("estimated_unemployment", "unemployment_change", "house_price_growth"),
)
SHOW_ARREARS = ("balance", "balance_repaid", "headroom")
"""Beside its age, these tell how many payments a late loan has missed. A projection cannot follow that."""
_SHARP_RISE, _SHARP_FALL, _LEAST_MONTHS = 0.015, -0.05, 6


class Candidates(NamedTuple):
    design: Design
    response: Response
    weakens: dict[int, int]
    """For each term that can only take back some of the response, the response's term."""

    def bounds(self, start: int, end: int, stay: int, share: Floats) -> tuple[Floats, Floats]:
        """The least and greatest coefficients in a move, which takes this `share` of the responses."""
        lower, upper = sign_bounds(self.design, WORSE[stay, end])
        borrowed = self.response.weights @ share
        for place, term in enumerate(self.design.terms):
            if place in self.weakens:
                lower[place], upper[place] = sorted((0, -borrowed[self.weakens[place]] * term.scale))
            elif start and term.field in SHOW_ARREARS:
                lower[place] = upper[place] = 0
            elif term.field in moved_by("mortgage_rate") and term.form != "missing":
                # A high coupon marks a risky borrower, but a fall in market rates does not make one.
                lower[place], upper[place] = 0, np.inf if CHAIN[end] == "prepaid" else 0
        return lower, upper


def candidates(split: Split, response: Response) -> Candidates:
    """The book's own terms add to the response, and others may cancel it over the range that the book has seen.

    A history with no downturn cannot tell the economy from seasoning or from a drift in lending, so it gets neither
    kind for unemployment or house prices.
    """
    rows = split.train
    unproven = () if not response.weights[:, 0].any() or saw_a_downturn(rows) else _OF_THE_TIMES
    own = Design.fit(
        rows, _own_terms(split, [field for field in split.fields if field not in unproven])
    ).terms
    terms, weakens = list(own), {}
    for place, term in enumerate(response.design.terms):
        if term.form == "ramp" and term.when is None and term.field not in unproven:
            seen = quantiles(rows, term.field, [0.001, 0.999])
            within = term.model_copy(update={"low": max(term.low, seen[0]), "high": min(term.high, seen[-1])})
            if within.low < within.high and (varying := Design.fit(rows, [within]).terms):
                weakens[len(terms)] = place
                terms += varying
    return Candidates(Design(terms=terms), response, weakens)


def saw_a_downturn(rows: pl.DataFrame) -> bool:
    """Whether some of the months were calm, and in others unemployment rose or house prices fell sharply."""
    months = rows.group_by("month").agg(c("unemployment_change", "house_price_growth").mean())
    bad = (c("unemployment_change") >= _SHARP_RISE) | (c("house_price_growth") <= _SHARP_FALL)
    return bool(months.select((bad.sum() >= _LEAST_MONTHS) & ((~bad).sum() >= _LEAST_MONTHS)).item())


def _own_terms(split: Split, offered: list[str]) -> Iterator[Term]:
    rows = split.train
    fields = usable(rows, offered)
    for field in fields:
        if field == "age":
            yield from _age_terms(split, fields)
        elif field in market_features():
            yield from spline(rows, field, quantiles(rows, field, _MARKET_KNOTS), tail=0.001)
        elif field == "vintage":
            # Steps, so that a year not yet seen keeps the latest one's effect.
            yield from (
                Term(field=field, form="band", low=year)
                for year in rows[field].drop_nulls().unique().sort()[1:]
            )
        elif field == "month_sin" and "month_cos" in fields:
            yield from (
                Term(field=CALENDAR_MONTH, form="band", low=month, high=month + 1) for month in range(1, 13)
            )
            yield from spline(rows, field)
        else:
            yield from plain_terms(rows, [field])
        if field in _BANDED:
            yield from (
                Term(field=field, form="band", low=edge)
                for edge in quantiles(rows, field, np.arange(1, 6) / 6)
            )


def _age_terms(split: Split, fields: list[str]) -> Iterator[Term]:
    """A spline for all loans, and one more for each of the next two commonest terms."""
    terms = spline(split.train, "age", split.lending.age_knots, tail=0.001)
    yield from terms
    if "term" in fields:
        common = levels(split.train.select("weight", pl.col("term").cast(pl.String)), "term")
        for other in common[1:3]:
            yield from (
                t.model_copy(update={"when": ("term", float(other.level))}) for t in terms if t.form == "ramp"
            )
