"""An invented economy: a boom, a housing bust from 2018, and a refinancing wave in 2021.

It is the same for every seed, so books can share one macro folder. Each series is rounded as its
publisher rounds it, and the true model uses the rounded values: exactly what a reader of the files sees.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from rollrate.synthetic.months import CUTOFF, MACRO_START, month_number

MONTHS = np.arange(MACRO_START, CUTOFF + 1)
NO_US_SURVEY = month_number(2025, 10)
"""The real US unemployment series have no value for this month, so neither have these."""

# Turning points, as year: level.
_PRICES = {2011: 100, 2014: 108, 2016: 124, 2018: 143, 2019.5: 116, 2021: 99.5, 2023: 103, 2026.6: 136}
_UNEMPLOYMENT = {2011: 6.0, 2014: 5.2, 2018: 4.4, 2019: 6.2, 2020.3: 9.6, 2022: 7.2, 2024: 4.8, 2026.6: 4.5}
_RATES = {
    2011: 5.6, 2014.5: 5.9, 2016.2: 4.9, 2017.5: 6.2, 2018.6: 6.4, 2020: 5.2,
    2021.3: 3.7, 2022.2: 4.0, 2023.3: 6.1, 2024.2: 6.0, 2025.4: 4.6, 2026.6: 5.0,
}  # fmt: skip


@dataclass(frozen=True)
class Region:
    code: str
    """As tapes write it."""
    name: str
    area: str
    """As the house price file writes it."""
    swing: float
    """The size of its boom and bust against the nation's."""
    surveyed: bool = False
    """Whether it has an unemployment series of its own."""


US_REGIONS = (
    Region("AZ", "Arizona", "AZ", 1.6, surveyed=True),
    Region("CA", "California", "CA", 1.4, surveyed=True),
    Region("FL", "Florida", "FL", 1.5, surveyed=True),
    Region("IL", "Illinois", "IL", 0.9, surveyed=True),
    Region("MA", "Massachusetts", "MA", 0.8),
    Region("NY", "New York", "NY", 0.7, surveyed=True),
    Region("OH", "Ohio", "OH", 0.7),
    Region("TX", "Texas", "TX", 0.4, surveyed=True),
)
UK_REGIONS = (
    Region("UKC", "North East", "E12000001", 1.3),
    Region("UKD", "North West", "E12000002", 1.2),
    Region("UKE", "Yorkshire and The Humber", "E12000003", 1.1),
    Region("UKG", "West Midlands Region", "E12000005", 1.0),
    Region("UKI", "London", "E12000007", 0.6),
    Region("UKJ", "South East", "E12000008", 0.8),
    Region("UKK", "South West", "E12000009", 0.9),
    Region("UKL", "Wales", "W92000004", 1.2),
    Region("UKM", "Scotland", "S92000003", 0.7),
)


@dataclass(frozen=True)
class Economy:
    """Series over `MONTHS`. Tables have a row for each region, then one for the nation."""

    regions: tuple[Region, ...]
    prices: np.ndarray
    unemployment: np.ndarray
    """In percent."""
    mortgage_rate: np.ndarray
    """A fraction: the mean of the month's weeks."""


def us_economy() -> Economy:
    unemployment = _unemployment(US_REGIONS)
    gap = NO_US_SURVEY - MACRO_START
    unemployment[:, gap] = unemployment[:, gap - 1]
    return Economy(US_REGIONS, _prices(US_REGIONS), unemployment, _monthly_rate())


def calm_economy() -> Economy:
    """Unemployment wavers about 4.5%, and house prices rise by about 3% a year. Rates are as in the other."""
    years, places = MONTHS / 12, np.ones((len(US_REGIONS) + 1, 1))
    prices = 100 * 1.03 ** (years - years[0]) * (1 + 0.01 * np.sin(years))
    unemployment = 4.5 + 0.3 * np.sin(1.3 * years)
    return Economy(US_REGIONS, (places * prices).round(2), (places * unemployment).round(1), _monthly_rate())


def uk_economy() -> Economy:
    return Economy(UK_REGIONS, _prices(UK_REGIONS), _unemployment(UK_REGIONS), _monthly_rate() - 0.01)


def weekly_rate() -> tuple[np.ndarray, np.ndarray]:
    """Every Thursday, and the mortgage rate in percent on it."""
    days = np.arange(np.datetime64(MACRO_START, "M"), np.datetime64(CUTOFF + 1, "M"), dtype="datetime64[D]")
    thursdays = days[np.is_busday(days, weekmask="Thu")]
    years = 1970 + thursdays.astype(int) / 365.25
    ripple = 0.07 * np.sin(years * 8.3) + 0.03 * np.sin(years * 61)
    return thursdays, np.round(_through(_RATES, years) + ripple, 2)


def _monthly_rate() -> np.ndarray:
    thursdays, rates = weekly_rate()
    month = thursdays.astype("datetime64[M]").astype(int) - MACRO_START
    return np.bincount(month, rates) / np.bincount(month) / 100


def _prices(regions: tuple[Region, ...]) -> np.ndarray:
    years = 1970 + MONTHS / 12
    trend = 100 * 1.02 ** (years - years[0])
    swing = np.array([*(region.swing for region in regions), 1.0])[:, None]
    return (trend * (_through(_PRICES, years) / trend) ** swing).round(2)


def _unemployment(regions: tuple[Region, ...]) -> np.ndarray:
    years = 1970 + MONTHS / 12
    national = _through(_UNEMPLOYMENT, years) + 0.08 * np.sin(years * 11)
    swing = np.array([*(region.swing if region.surveyed else 1.0 for region in regions), 1.0])[:, None]
    return np.round(4.5 + (national - 4.5) * (0.5 + 0.5 * swing), 1)


def _through(points: Mapping[float, float], years: np.ndarray) -> np.ndarray:
    return PchipInterpolator(list(points), list(points.values()))(years)
