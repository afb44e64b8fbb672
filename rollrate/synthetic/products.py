"""The three kinds of loan, each put together from its borrowers, odds, losses and economy."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from rollrate.synthetic import losses, macro, odds, originations
from rollrate.synthetic.economy import MONTHS, Economy, uk_economy, us_economy
from rollrate.synthetic.months import MACRO_START


@dataclass(frozen=True)
class Product:
    months: int
    """The length of its full history."""
    economy: Callable[[], Economy]
    write_macro: Callable[[Path, Economy], None]
    originate: Callable[[np.random.Generator, int, int, Economy], pl.DataFrame]
    market_rate: Callable[[Economy, pl.DataFrame], np.ndarray]
    credit: pl.Expr
    odds: Callable[[odds.Seen, float], np.ndarray]
    losses: Callable[[np.random.Generator, pl.DataFrame], pl.DataFrame]
    modifications: tuple[str, ...] = ()
    """The kinds that its tapes can show."""
    removal_rate: float = 0.0
    deferral_share: float = 0.0
    """The share of cures from two or more months behind that defer the missed principal."""


def _survey_rate(economy: Economy, loans: pl.DataFrame) -> np.ndarray:
    return economy.mortgage_rate


def _rate_of_new_loans(economy: Economy, loans: pl.DataFrame) -> np.ndarray:
    """The mean rate of each month's new loans, filled forward: all a reader has without a rate series."""
    month = loans["origination_month"].to_numpy() - MACRO_START
    counts = np.bincount(month, minlength=len(MONTHS))
    totals = np.bincount(month, loans["rate"].to_numpy(), minlength=len(MONTHS))
    latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(MONTHS)), month[0]))
    return totals[latest] / counts[latest]


def _no_rate(economy: Economy, loans: pl.DataFrame) -> np.ndarray:
    return np.full(len(MONTHS), np.nan)


US_MORTGAGE = Product(
    months=144,
    economy=us_economy,
    write_macro=macro.write_us_macro,
    originate=originations.us_mortgages,
    market_rate=_survey_rate,
    credit=odds.US_CREDIT,
    odds=odds.us_mortgage_odds,
    losses=losses.mortgage_losses,
    modifications=("rate", "term", "principal"),
    removal_rate=0.00015,
    deferral_share=0.4,
)
UK_MORTGAGE = Product(
    months=144,
    economy=uk_economy,
    write_macro=macro.write_uk_macro,
    originate=originations.uk_mortgages,
    market_rate=_rate_of_new_loans,
    credit=odds.UK_CREDIT,
    odds=odds.uk_mortgage_odds,
    losses=losses.mortgage_losses,
    modifications=("rate", "term"),
    removal_rate=0.00015,
)
CONSUMER = Product(
    months=108,
    economy=us_economy,
    write_macro=macro.write_us_macro,
    originate=originations.consumer_loans,
    market_rate=_no_rate,
    credit=odds.CONSUMER_CREDIT,
    odds=odds.consumer_odds,
    losses=losses.consumer_losses,
)
