"""New loans. Each product has four planted clusters of borrowers; a list of four has one value for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from rollrate.synthetic.economy import Economy
from rollrate.synthetic.months import CUTOFF, MACRO_START

NOISE_FIELDS = ("borrowers", "channel", "first_time_buyer", "property_type")
"""Fields of the US mortgages that are drawn independently of all others and have no effect."""

_SELLERS = ("Example Bank, N.A.", "Placeholder Mortgage Co.", "Specimen Home Loans", "Other")


class _Draws:
    """Random columns for a book of loans, in order of origination."""

    def __init__(
        self, rng: np.random.Generator, count: int, months: int, economy: Economy, shares: Sequence[float]
    ) -> None:
        self.rng = rng
        self.count = count
        self.economy = economy
        # Lending is heaviest early on, so most loans live through the bust, and goes on to the cut-off.
        weights = np.interp(np.linspace(0, 1, months), [0, 0.35, 0.5, 1], [2.5, 2.5, 1, 1])
        self.month = np.sort(
            rng.choice(np.arange(CUTOFF - months, CUTOFF) + 1, count, p=weights / weights.sum())
        )
        self.month[0] = CUTOFF - months + 1
        self.cluster = rng.choice(len(shares), count, p=shares)
        self.region = rng.integers(len(economy.regions), size=count)

    def normal(self, means: Sequence[float], spread: float, low: float, high: float) -> np.ndarray:
        return np.clip(self.rng.normal(np.take(means, self.cluster), spread), low, high).round()

    def amount(self, medians: Sequence[float], step: float) -> np.ndarray:
        return (
            np.take(medians, self.cluster) * self.rng.lognormal(0, 0.17, self.count) / step
        ).round() * step

    def pick(self, values: Sequence[object], shares: Sequence[Any]) -> pl.Series:
        """One of `values` for each loan. `shares` is one list for all loans, or a list for each cluster."""
        edges = np.broadcast_to(np.cumsum(shares, axis=-1), (4, len(values)))[self.cluster, :-1]
        return pl.Series(values).gather((self.rng.random((self.count, 1)) > edges).sum(axis=1))

    def sometimes_missing(self, values: np.ndarray, share: float) -> pl.Series:
        return pl.Series(np.where(self.rng.random(self.count) < share, np.nan, values), nan_to_null=True)

    def note_rate(self, premium: np.ndarray, step: float) -> np.ndarray:
        rate = self.economy.mortgage_rate[self.month - MACRO_START] + premium
        return ((self.rng.normal(rate, 0.003) / step).round() * step).round(5)

    def frame(self, **fields: np.ndarray | pl.Series) -> pl.DataFrame:
        quarter = self.month // 3
        number = np.arange(self.count)
        return pl.DataFrame(
            {
                "number": number,
                "number_in_quarter": number - np.searchsorted(quarter, quarter) + 1,
                "region_row": self.region,
                "cluster": self.cluster,
                "origination_month": self.month,
                "region": pl.Series([region.code for region in self.economy.regions]).gather(self.region),
                **fields,
            }
        )


def us_mortgages(rng: np.random.Generator, count: int, months: int, economy: Economy) -> pl.DataFrame:
    """Short refinancings, large prime loans, insured purchases, and stretched cash-out loans."""
    draw = _Draws(rng, count, months, economy, [0.25, 0.29, 0.28, 0.18])
    score = draw.normal([805, 780, 736, 666], 16, 600, 840)
    ltv = draw.normal([50, 70, 93, 79], 3.5, 30, 97)
    terms = [[0.1, 0.15, 0.75, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 1]]
    purposes = [[0.02, 0.96, 0.02], [0.94, 0.04, 0.02], [0.98, 0.02, 0], [0.02, 0.02, 0.96]]
    return draw.frame(
        original_balance=draw.amount([120_000, 420_000, 210_000, 140_000], 1000),
        rate=draw.note_rate(0.00004 * (758 - score), 0.00125),
        term=draw.pick([60, 120, 180, 360], terms),
        score=draw.sometimes_missing(score, 0.002).cast(pl.Int64),
        ltv=ltv / 100,
        dti=draw.sometimes_missing(draw.normal([21, 30, 39, 48], 3, 5, 64) / 100, 0.01),
        insurance=np.select([ltv > 90, ltv > 85, ltv > 80], [0.3, 0.25, 0.12], 0.0),
        purpose=draw.pick(["purchase", "refinance", "cash_out"], purposes),
        occupancy=draw.pick(["owner", "investment"], [0.9, 0.1]),
        borrowers=draw.pick([1, 2], [0.45, 0.55]),
        channel=draw.pick(["retail", "broker", "correspondent"], [0.55, 0.15, 0.3]),
        first_time_buyer=draw.pick([True, False], [0.2, 0.8]),
        property_type=draw.pick(["house", "flat"], [0.8, 0.2]),
        seller=draw.pick(_SELLERS, [0.3, 0.25, 0.2, 0.25]),
    )


def uk_mortgages(rng: np.random.Generator, count: int, months: int, economy: Economy) -> pl.DataFrame:
    """Short remortgages, large home movers, high-LTV purchases, and self-employed equity release."""
    draw = _Draws(rng, count, months, economy, [0.25, 0.29, 0.28, 0.18])
    balance = draw.amount([70_000, 340_000, 170_000, 120_000], 500)
    ltv = draw.normal([40, 64, 91, 78], 3.5, 20, 97) / 100
    terms = [[0.1, 0.15, 0.75, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
    purposes = [[0.02, 0.96, 0.02], [0.94, 0.04, 0.02], [0.98, 0.02, 0], [0.02, 0.02, 0.96]]
    return draw.frame(
        original_balance=balance,
        rate=draw.note_rate(0.01 * (ltv - 0.7), 0.0001),
        term=draw.pick([60, 120, 180, 300, 360], terms),
        ltv=ltv,
        income=(balance / draw.normal([170, 270, 380, 480], 25, 80, 600)).round() * 100,
        self_employed=draw.pick([True, False], [[0.04, 0.96]] * 3 + [[0.9, 0.1]]),
        purpose=draw.pick(["purchase", "refinance", "cash_out"], purposes),
        occupancy=draw.pick(["owner", "investment"], [0.9, 0.1]),
        property_type=draw.pick(["house", "flat"], [0.8, 0.2]),
        seller=draw.pick(_SELLERS, [0.3, 0.25, 0.2, 0.25]),
    )


def consumer_loans(rng: np.random.Generator, count: int, months: int, economy: Economy) -> pl.DataFrame:
    """Small prime loans, large loans to high earners, five-year consolidations, and near-prime loans."""
    draw = _Draws(rng, count, months, economy, [0.25, 0.22, 0.25, 0.28])
    score = draw.normal([785, 745, 705, 672], 10, 640, 845) // 5 * 5
    term = draw.pick([36, 60], [[1, 0], [0.97, 0.03], [0.03, 0.97], [1, 0]])
    rate = rng.normal(0.065 + 0.0008 * (800 - score) + 0.02 * (term.to_numpy() == 60), 0.008)
    open_accounts = 2 + rng.poisson(7, count)
    return draw.frame(
        original_balance=draw.amount([6_000, 24_000, 18_000, 8_000], 25),
        rate=rate.clip(0.05).round(4),
        term=term,
        score=draw.sometimes_missing(score, 0.002).cast(pl.Int64),
        dti=draw.normal([700, 1300, 2600, 1900], 220, 50, 3900) / 10_000,
        income=draw.amount([60_000, 140_000, 72_000, 36_000], 600),
        utilisation=draw.normal([150, 380, 620, 820], 70, 0, 999) / 1000,
        inquiries=rng.poisson(np.take([0.4, 0.6, 0.9, 1.5], draw.cluster)),
        employment_years=draw.sometimes_missing(rng.integers(0, 11, count), 0.03).cast(pl.Int64),
        home_ownership=draw.pick(["RENT", "MORTGAGE", "OWN"], [0.45, 0.45, 0.1]),
        open_accounts=open_accounts,
        total_accounts=open_accounts + rng.poisson(11, count),
        first_credit_month=draw.month - rng.integers(48, 360, count),
        purpose=draw.pick(["debt_consolidation", "credit_card", "home_improvement"], [0.55, 0.3, 0.15]),
    )
