"""Market conditions for any loan and month, looked up so that a missing value never drops a row."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.macro.series import INDEXES
from rollrate.months import month_number, months_between
from rollrate.panel.panel import Panel
from rollrate.parts import gathered
from rollrate.regions import places

Floats = NDArray[np.float64]
c = pl.col

START, END = 1940 * 12, 2140 * 12
"""Series are arrays over these month numbers, with NaN where there is no value."""
OWN = "book"
"""The place under which the book's own rate for new loans is kept."""
STEADY = "steady"
"""The place of a series that never moved, which stands in where none is published."""
USUAL_UNEMPLOYMENT = 0.05
# A leap of this much in two months comes from a lockdown or a disaster. It is over once it is back within the margin.
_LEAP, _LEAP_MARGIN, _LEAP_MONTHS = 0.025, 0.005, 24
_NEW_FOR_MONTHS = 6
_OWN_RATE_MONTHS = 3


@dataclass(frozen=True)
class Market:
    series: dict[tuple[str, str], Floats]
    """By measure and place."""
    currency: str | None
    indexes: dict[str, Floats] = field(default_factory=dict)
    """The rate indexes of the book's own country, by measure."""
    completed: "Market | None" = None
    """What the reference responds to: the same with a steady series behind each measure, and leaps bridged.
    Without it, the reference's inputs stay as they are in a projection."""
    baseline: "Market | None" = None
    """The market under the baseline, if this one is under another scenario."""

    @classmethod
    def of(cls, macro: pl.DataFrame, panel: Panel) -> Self:
        """From the `macro` table. Nothing after the panel's cut-off is kept."""
        facts = panel.facts
        known = macro.filter(c("month") <= facts.cut_off)
        if not facts.lending.secured_on_home:
            known = known.filter(c("measure") != "mortgage_rate")
        found = {key: _spread(rows, "value") for key, rows in known.group_by("measure", "region")}
        series = {key: values for key, values in found.items() if key[0] not in INDEXES}
        home = places(None, facts.currency or "USD")
        indexes = {key[0]: values for key, values in found.items() if key[0] in INDEXES and key[1] in home}
        wanted = [c("loan_id").is_first_distinct(), c("original_rate") > 0]
        # In a book of several products, the own rate that counts is that of its mortgages.
        homes = [name for name, each in panel.classes.items() if each.secured_on_home and not each.line]
        if homes and len(panel.classes) > 1:
            wanted.append(c("product").is_in(homes))
        firsts = gathered(
            shard.terms.filter(wanted).select("month", "origination_month", "original_rate")
            for shard in panel.shards
        ).lazy()
        market = cls(series | {("mortgage_rate", OWN): _own_rate(firsts)}, facts.currency, indexes)
        return market.with_completion(firsts.select(c("original_rate").median()).collect().item() or 0.0)

    def with_completion(self, usual_rate: float) -> Self:
        series = {key: _bridged(v) if key[0] == "unemployment" else v for key, v in self.series.items()}
        steady = {"unemployment": USUAL_UNEMPLOYMENT, "house_prices": 1.0, "mortgage_rate": usual_rate}
        series |= {(measure, STEADY): np.full(END - START, level) for measure, level in steady.items()}
        return replace(self, completed=Market(series, self.currency))

    def choices(self, measure: str, region: str | None) -> list[Floats]:
        """The series that could serve a loan, best first."""
        keys = [(measure, place) for place in (*places(region, self.currency), OWN) if place]
        found = [self.series[key] for key in keys if key in self.series]
        # The book's own rate is on another footing, so it never patches a published series.
        found = found[:-1] if len(found) > 1 and (measure, OWN) in self.series else found
        return found + ([self.series[measure, STEADY]] if (measure, STEADY) in self.series else [])

    def uses_own_rate(self, region: str | None) -> bool:
        return self.choices("mortgage_rate", region)[0] is self.series["mortgage_rate", OWN]


class Lookup:
    """The market's series for each row of a frame that has `region`."""

    def __init__(self, market: Market, regions: pl.Series) -> None:
        self.market = market
        self.regions = regions.unique().sort().to_list()
        self.codes = (
            regions.replace_strict(self.regions, range(len(self.regions)), return_dtype=pl.Int64).to_numpy()
            if len(regions)
            else np.zeros(0, int)
        )

    def _grids(self, measure: str) -> Floats:
        """Preference × region × month, with a last month that is always NaN."""
        grids = np.full((3, len(self.regions), END - START + 1), np.nan)
        for code, region in enumerate(self.regions):
            for rank, values in enumerate(self.market.choices(measure, region)):
                grids[rank, code, :-1] = values
        return grids

    def _places(self, months: pl.Series) -> NDArray[np.int64]:
        """Where each row's region and month are in a flattened grid."""
        index, width = months.fill_null(END).to_numpy() - START, END - START + 1
        return self.codes * width + np.where((index >= 0) & (index < width), index, width - 1)

    def _at(self, grid: Floats, months: pl.Series) -> Floats:
        return grid.take(self._places(months))

    def _between(self, measure: str, then: pl.Series, now: pl.Series, compare: np.ufunc) -> pl.Series:
        """From the first series that knows both months."""
        before, after, found = self._places(then), self._places(now), np.full(len(now), np.nan)
        for grid in self._grids(measure):
            if not np.isnan(grid).all() and (unknown := np.isnan(found)).any():
                np.copyto(found, compare(grid.take(after), grid.take(before)), where=unknown)
        return _series(found)

    def level(self, measure: str, months: pl.Series) -> pl.Series:
        """The regional value, or else the national one, in the months with these numbers."""
        return _series(self._at(_first_known(*self._grids(measure)), months))

    def ratio(self, measure: str, then: pl.Series, now: pl.Series) -> pl.Series:
        """Now over then, both from one series."""
        return self._between(measure, then, now, np.divide)

    def change(self, measure: str, then: pl.Series, now: pl.Series) -> pl.Series:
        """Now less then, both from one series."""
        return self._between(measure, then, now, np.subtract)

    def mean(self, measure: str, after: pl.Series, until: pl.Series) -> pl.Series:
        """The mean of the values known in a run of months."""
        grid = _first_known(*self._grids(measure))
        totals, counts = np.nancumsum(grid, axis=1), np.cumsum(np.isfinite(grid), axis=1).astype(float)
        totals[:, -1] = np.nan
        count = self._at(counts, until) - self._at(counts, after)
        return _series(
            (self._at(totals, until) - self._at(totals, after)) / np.where(count > 0, count, np.nan)
        )

    def uses_own_rate(self) -> pl.Series:
        return pl.Series(
            np.array([self.market.uses_own_rate(region) for region in self.regions], bool)[self.codes]
        )


def _first_known(*choices: Floats) -> Floats:
    return reduce(lambda preferred, fallback: np.where(np.isnan(preferred), fallback, preferred), choices)


def _bridged(unemployment: Floats) -> Floats:
    """Holds the rate level through a leap such as that of April 2020, when those laid off did not default."""
    values, resumes = unemployment.copy(), 0
    for leap in np.flatnonzero(unemployment[2:] - unemployment[:-2] > _LEAP).tolist():
        if leap >= resumes:
            high = unemployment[leap + 2 : leap + 2 + _LEAP_MONTHS] > unemployment[leap] + _LEAP_MARGIN
            resumes = leap + 2 + int(np.argmin(np.append(high, False)))
            values[leap + 2 : resumes] = unemployment[leap]
    return values


def _series(values: Floats) -> pl.Series:
    return pl.Series(values, nan_to_null=True)


def _spread(rows: pl.DataFrame, name: str) -> Floats:
    rows = rows.select(name, t=month_number("month")).filter(c("t").is_between(START, END - 1))
    values = np.full(END - START, np.nan)
    values[rows["t"].to_numpy() - START] = rows[name].to_numpy()
    return values


def _own_rate(firsts: pl.LazyFrame) -> Floats:
    """The mean rate of the new loans first reported in the last three months, held while there are none."""
    new = (
        firsts.filter(months_between("origination_month", "month") <= _NEW_FOR_MONTHS)
        .group_by("month")
        # Whole numbers add up to the same total in any order.
        .agg(total=(c("original_rate") * 1e8).round().cast(pl.Int64).sum() / 1e8, loans=pl.len())
        .collect()
    )
    total, loans = (
        np.convolve(np.nan_to_num(_spread(new, name)), np.ones(_OWN_RATE_MONTHS))[: END - START]
        for name in ("total", "loans")
    )
    return _series(total / np.where(loans > 0, loans, np.nan)).forward_fill().to_numpy()
