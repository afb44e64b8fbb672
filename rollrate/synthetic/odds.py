"""The true model: next month's state is a multinomial logit in what a reader can see this month.

Each table has a row for each number of months behind (the last row serves for more) and a column for
each outcome: current, dpd30, dpd60, dpd90, prepaid, liquidated. A loan's log-odds are the log of the
base table, plus each driver times its table of loadings.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import expit

from rollrate.synthetic.states import DPD90, LIQUIDATED, PREPAID


@dataclass(frozen=True)
class Seen:
    """Open loans at the end of one month. Everything here follows from the tape and the macro files."""

    credit: np.ndarray
    """Log-odds of falling behind that are due to the origination fields."""
    original_balance: np.ndarray
    rate: np.ndarray
    behind: np.ndarray
    age: np.ndarray
    modified: np.ndarray
    incentive: np.ndarray
    indexed_ltv: np.ndarray
    unemployment: np.ndarray
    """In percent."""
    calendar_month: int
    """0 is January."""


def refinancing_curve(incentive: ArrayLike) -> np.ndarray:
    """What the incentive (note rate − market rate, a fraction) adds to a mortgage's log-odds of prepaying.

    >>> rollrate.synthetic.refinancing_curve([-0.02, 0.0065]).round(2).tolist()
    [0.0, 0.87]
    """
    incentive = np.asarray(incentive, dtype=float)
    return 1.75 * expit((incentive - 0.0065) / 0.0028) - 0.2 * expit((incentive - 0.021) / 0.003)


_DTI = pl.col("dti")
_SCORE_SHORTFALL = 735 - pl.col("score").fill_null(735)
_IS_LET = pl.col("occupancy") == "investment"

US_CREDIT = 0.0152 * _SCORE_SHORTFALL + 1.0 * (_DTI.fill_null(0.35) - 0.35) + 0.2 * _IS_LET
UK_CREDIT = (
    0.6 * (pl.col("original_balance") / pl.col("income") - 3.8)
    + 0.5 * pl.col("self_employed")
    + 0.2 * _IS_LET
)
CONSUMER_CREDIT = (
    0.009 * _SCORE_SHORTFALL + 1.5 * (_DTI - 0.16) + 0.15 * pl.col("inquiries") + 0.2 * (pl.col("term") == 60)
)

_MORTGAGE_BASE = np.array(
    [
        [1.000, 0.0034, 0.00003, 0.000, 0.0061, 0.000],
        [0.440, 0.4300, 0.13000, 0.002, 0.0070, 0.000],
        [0.100, 0.1300, 0.34000, 0.380, 0.0050, 0.002],
        [0.024, 0.0030, 0.00800, 0.880, 0.0040, 0.060],
    ]
)
_MORTGAGE_RISK = np.array(
    [
        [0.00, 1.0, 1.0, 0.00, -0.10, 0.0],
        [-0.15, 0.0, 0.12, 0.12, -0.10, 0.0],
        [-0.10, 0.0, 0.0, 0.08, -0.10, 0.0],
        [-0.10, 0.0, 0.0, 0.00, -0.10, 0.1],
    ]
)
_MODIFIED = np.array(
    [
        [0.0, 1.6, 1.6, 0.0, -0.8, 0.0],
        [-0.6, 0.0, 0.4, 0.4, -0.5, 0.0],
        [-0.4, 0.0, 0.0, 0.4, -0.5, 0.0],
        [-0.3, 0.0, 0.0, 0.0, -0.5, 0.3],
    ]
)
_PREPAYMENT_WEIGHT = np.array([1.0, 0.7, 0.5, 0.3])

# On a European tape every exit from default reads as a liquidation, so there it is the only one.
_UK_BASE = _MORTGAGE_BASE.copy()
_UK_BASE[DPD90, PREPAID] = _UK_BASE[:DPD90, LIQUIDATED] = 0

# A late consumer loan pays all its arrears or nothing, and is charged off five months after its last payment.
_CONSUMER_BASE = np.array(
    [
        [1.00, 0.005, 0.00, 0.00, 0.016, 0.00],
        [0.30, 0.000, 0.68, 0.00, 0.020, 0.00],
        [0.14, 0.000, 0.00, 0.85, 0.010, 0.00],
        [0.08, 0.000, 0.00, 0.91, 0.010, 0.00],
        [0.05, 0.000, 0.00, 0.00, 0.005, 0.94],
    ]
)
_CONSUMER_RISK = np.array([[0, 1, 0, 0, -0.2, 0], *[[-0.25, 0, 0, 0, -0.25, 0]] * 4])


def us_mortgage_odds(seen: Seen, modification_effect: float) -> np.ndarray:
    return _mortgage_odds(_MORTGAGE_BASE, seen, modification_effect)


def uk_mortgage_odds(seen: Seen, modification_effect: float) -> np.ndarray:
    return _mortgage_odds(_UK_BASE, seen, modification_effect)


def consumer_odds(seen: Seen, modification_effect: float) -> np.ndarray:
    """Consumer tapes have no modification field, so these loans have none and the effect is unused."""
    row = np.minimum(seen.behind, len(_CONSUMER_BASE) - 1)
    seasoning = -1.4 * np.exp(-seen.age / 4) + 0.3 * np.exp(-(((seen.age - 16) / 9) ** 2))
    risk = seen.credit * (1 + 0.03 * (seen.unemployment - 5.5)) + 0.12 * (seen.unemployment - 5.5) + seasoning
    log_odds = risk[:, None] * _CONSUMER_RISK[row]
    log_odds[:, PREPAID] += (
        -1.2 * np.exp(-seen.age / 5) + 0.9 * expit((seen.age - 26) / 5) + 6 * (seen.rate - 0.13)
    ) + 0.2 * np.cos((seen.calendar_month - 2) * np.pi / 6)
    return _CONSUMER_BASE[row] * np.exp(log_odds)


def modification_chance(seen: Seen) -> np.ndarray:
    """The chance that a late mortgage is modified next month. It happens only once.

    The chance falls with the loan's risk about as fast as the risk made it late. So the loans chosen
    resemble the whole book, and comparing them with it shows the planted effect and little else.
    """
    ceiling = np.take([0, 0.4, 0.6, 0.4], np.minimum(seen.behind, DPD90)) * ((seen.age >= 7) & ~seen.modified)
    return ceiling * expit(-0.9 - 2.1 * seen.credit - 1.55 * _stress(seen))


def _stress(seen: Seen) -> np.ndarray:
    """Log-odds of falling behind that are due to the economy: lost equity, and unemployment."""
    thin_equity = 0.08 * np.logaddexp(0, (seen.indexed_ltv - 0.8) / 0.08)
    return 2.75 * thin_equity * (1 + 0.2 * seen.credit) + 0.13 * (seen.unemployment - 5.5)


def _mortgage_odds(base: np.ndarray, seen: Seen, modification_effect: float) -> np.ndarray:
    row = np.minimum(seen.behind, DPD90)
    risk = seen.credit + _stress(seen) - 0.9 * np.exp(-seen.age / 8)
    log_odds = risk[:, None] * _MORTGAGE_RISK[row]
    log_odds[seen.modified] += modification_effect * _MODIFIED[row[seen.modified]]

    # Large loans gain most by refinancing, and borrowers with weak credit or no equity are turned down.
    underwater = expit((seen.indexed_ltv - 0.98) / 0.05)
    response = 1 + 0.25 * np.log(seen.original_balance / 200_000) - 0.12 * seen.credit - 0.3 * underwater
    seasoning = -1.0 * np.exp(-seen.age / 5) + 0.3 * np.exp(-(((seen.age - 17) / 12) ** 2))
    log_odds[:, PREPAID] += _PREPAYMENT_WEIGHT[row] * (
        refinancing_curve(seen.incentive) * response
        + seasoning
        - 0.6 * underwater
        + 0.12 * np.cos((seen.calendar_month - 5) * np.pi / 6)
    )
    return base[row] * np.exp(log_odds)
