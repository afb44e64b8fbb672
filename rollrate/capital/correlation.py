"""The asset correlation that a history of default counts implies, by maximum likelihood."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.arguments import Floats
from rollrate.errors import TooLittleData, require
from rollrate.lazy import chdtri, log_ndtr, ndtr, ndtri

LEAST_PERIODS = 5
LEAST_DEFAULTS = 20
LEAST_MIXED_PERIODS = 3
LARGEST_CORRELATION = 0.9


@dataclass(frozen=True)
class CorrelationFit:
    """The PD for one period, the asset correlation, and a 95% interval for the correlation."""

    pd: float
    correlation: float
    low: float
    high: float


def fit_correlation(defaults: ArrayLike, loans: ArrayLike) -> CorrelationFit:
    """Fit PD and correlation to the defaults in each period and the loans at risk at its start.

    Each period draws its own factor, so periods must be equally long and must not overlap. The interval
    is from the profile likelihood. Raises `TooLittleData` if the counts cannot support an estimate.

    >>> fit = rollrate.fit_correlation(defaults=[12, 9, 31, 48, 20, 11], loans=1000)
    >>> fit.low < fit.correlation < fit.high
    True
    """
    failed, survived = _read_counts(defaults, loans)
    pooled = ndtri(failed.sum() / (failed + survived).sum())

    @cache
    def profile(loading: float) -> tuple[float, float]:
        """The least negative log likelihood at this √ρ, and the Φ⁻¹(PD) that gives it."""
        best = scipy.optimize.minimize_scalar(
            lambda threshold: -_log_likelihood(failed, survived, threshold, loading),
            bracket=(pooled - 0.1, pooled + 0.1),
            tol=1e-6,
        )
        return best.fun, best.x

    top = float(np.sqrt(LARGEST_CORRELATION))
    inside = scipy.optimize.minimize_scalar(lambda x: profile(x)[0], bounds=(0, top), method="bounded").x
    loading = inside if profile(inside)[0] < profile(0.0)[0] - 1e-6 else 0.0
    cost, threshold = profile(loading)

    def excess(other: float) -> float:
        return 2 * (profile(other)[0] - cost) - chdtri(1, 0.05)

    if excess(top) <= 0:
        raise TooLittleData(
            f"defaults are too bunched to rule out a correlation of {LARGEST_CORRELATION}; needs more periods"
        )
    low = scipy.optimize.brentq(excess, 0, loading, xtol=1e-5) if excess(0.0) > 0 else 0.0
    high = scipy.optimize.brentq(excess, loading, top, xtol=1e-5)
    return CorrelationFit(float(ndtr(threshold)), float(loading**2), low**2, high**2)


def _read_counts(defaults: ArrayLike, loans: ArrayLike) -> tuple[Floats, Floats]:
    """Defaults and survivors in each period that has loans."""
    check.shared_index(defaults=defaults, loans=loans)
    failed, total = check.side_by_side(
        defaults=check.not_negative("defaults", defaults), loans=check.not_negative("loans", loans)
    )
    for name, counts in (("defaults", failed), ("loans", total)):
        check.refuse(name, counts, counts % 1 != 0, "a count, not a rate or an amount")
    check.refuse("defaults", failed, failed > total, "no more than loans")
    failed, survived = failed[total > 0], (total - failed)[total > 0]
    require(len(failed), LEAST_PERIODS, "periods")
    require(int(failed.sum()), LEAST_DEFAULTS, "defaults")
    mixed = int(np.sum((failed > 0) & (survived > 0)))
    require(mixed, LEAST_MIXED_PERIODS, "periods with both defaults and survivors")
    return failed, survived


def _log_likelihood(failed: Floats, survived: Floats, threshold: float, loading: float) -> float:
    """Σ log ∫ Φ(x)^failed · Φ(-x)^survived · φ(z) dz, where x = (threshold + loading·z) ÷ √(1-ρ).

    With many loans the integrand is a spike that fixed nodes would miss. So each period's nodes crowd
    around its own peak and thin out towards the tails.
    """
    offset, slope = np.array([threshold, loading]) / np.sqrt(1 - loading**2)
    peak, width = _peak(failed, survived, offset, slope)
    # The integrand falls at least as fast as φ does, so nothing is left 9 from its peak.
    reach = np.arcsinh(9 / width)
    steps = np.linspace(-1, 1, 161)[:, None] * reach
    z = peak + width * np.sinh(steps)
    x = offset + slope * z
    logs = failed * log_ndtr(x) + survived * log_ndtr(-x) - z**2 / 2
    highest = logs.max(axis=0)
    area = np.sum(np.exp(logs - highest) * np.cosh(steps), axis=0) * width * (steps[1] - steps[0])
    return float(np.sum(highest + np.log(area / np.sqrt(2 * np.pi))))


def _peak(failed: Floats, survived: Floats, offset: float, slope: float) -> tuple[Floats, Floats]:
    """Where each period's integrand peaks, and its width there, by Newton's method on its concave log."""
    z = np.zeros_like(failed)
    for _ in range(100):
        x = offset + slope * z
        log_density = -(x**2 + np.log(2 * np.pi)) / 2
        up, down = np.exp(log_density - log_ndtr(x)), np.exp(log_density - log_ndtr(-x))
        gradient = slope * (failed * up - survived * down) - z
        curvature = 1 + slope**2 * (failed * up * (up + x) + survived * down * (down - x))
        z = z + gradient / curvature
        if np.max(gradient**2 / curvature) < 1e-4:
            return z, curvature**-0.5
    raise TooLittleData("the likelihood of these default counts has no clear peak")
