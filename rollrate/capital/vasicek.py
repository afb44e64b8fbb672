"""Vasicek's loss distribution in closed form, for one large pool and for a mixed book.

A loan defaults when √ρ·Y + √(1-ρ)·Z < Φ⁻¹(PD), with Y common to all loans and Z its own. `correlation`
is always the asset correlation ρ, never the loading √ρ.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.arguments import Floats, Loans, plain
from rollrate.capital.gaussian import conditional_pd, default_rate_variance, joint_probability, tail_pd
from rollrate.lazy import ndtr, ndtri


class Vasicek:
    """The loss on a very large pool of like loans, as a fraction of its balance.

    With the default `lgd` of 1 this is the default rate. Arguments are numbers or arrays that broadcast
    together; a result is a float if all of them are numbers, and otherwise an array.

    >>> round(rollrate.Vasicek(pd=0.01, correlation=0.15).ppf(0.999), 4)
    0.1103
    """

    def __init__(self, pd: ArrayLike, correlation: ArrayLike, *, lgd: ArrayLike = 1.0) -> None:
        check.shared_index(pd=pd, correlation=correlation, lgd=lgd)
        scale = check.loss_rate("lgd", lgd)
        check.refuse("lgd", scale, scale <= 0, "above 0")
        self._pd, self._rho, self._lgd = np.broadcast_arrays(
            check.fraction("pd", pd), check.fraction("correlation", correlation), scale
        )

    @property
    def pd(self) -> Any:
        return plain(self._pd.copy())

    @property
    def correlation(self) -> Any:
        return plain(self._rho.copy())

    @property
    def lgd(self) -> Any:
        return plain(self._lgd.copy())

    def __repr__(self) -> str:
        return f"Vasicek(pd={self.pd}, correlation={self.correlation}, lgd={self.lgd})"

    def cdf(self, x: ArrayLike) -> Any:
        """The probability that the loss is at most x."""
        p, rho, rate = self._pd, self._rho, np.minimum(self._default_rate("x", x), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            below = ndtr((np.sqrt(1 - rho) * ndtri(rate) - ndtri(p)) / np.sqrt(rho))
        below = np.where(rho == 1, np.where(rate < 1, 1 - p, 1), below)
        return plain(np.where(self._certain(), np.asarray(x, dtype=float) >= self._lgd * p, below))

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the loss at x."""
        if np.any(self._certain() | (self._rho == 1)):
            raise ValueError("The loss has no density where pd or correlation is 0 or 1; use cdf")
        c, rho, rate = ndtri(self._pd), self._rho, self._default_rate("x", x)
        # A huge finite y gives the right limit at either end, where an infinite one gives ∞ - ∞.
        y = np.clip(ndtri(np.minimum(rate, 1)), -1e100, 1e100)
        with np.errstate(over="ignore"):
            exponent = (y * ((2 * rho - 1) * y + 2 * np.sqrt(1 - rho) * c) - c**2) / (2 * rho)
            density = np.exp(exponent + (np.log1p(-rho) - np.log(rho)) / 2) / self._lgd
        return plain(np.where(rate > 1, 0, density))

    def ppf(self, level: ArrayLike) -> Any:
        """The quantile of the loss, or value at risk."""
        return plain(self._lgd * conditional_pd(self._pd, self._rho, ndtri(check.fraction("level", level))))

    def mean(self) -> Any:
        return plain(self._lgd * self._pd)

    def std(self) -> Any:
        return plain(self._lgd * np.sqrt(default_rate_variance(self._pd, self._rho)))

    def mode(self) -> Any:
        """The most likely loss. The density has a peak only for a correlation under 0.5."""
        rho = self._rho
        check.refuse("correlation", rho, rho >= 0.5, "under 0.5 for the loss to have a mode")
        return plain(self._lgd * ndtr(np.sqrt(1 - rho) / (1 - 2 * rho) * ndtri(self._pd)))

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """The mean loss over the worst 1 - level of outcomes."""
        levels = check.fraction("level", level)
        with np.errstate(invalid="ignore"):
            shortfall = self._lgd * tail_pd(self._pd, self._rho, levels)
        return plain(np.where(levels == 1, self.ppf(1), shortfall))

    def tranche_value(
        self,
        attachment: ArrayLike,
        detachment: ArrayLike | None = None,
        *,
        rate: ArrayLike = 0.0,
        years: ArrayLike | None = None,
    ) -> Any:
        """The expected loss between two points, as a fraction of the whole pool's balance.

        With no `detachment` it is protection against all loss above `attachment`. It is discounted at the
        continuous `rate` over `years`. For a price, call it on the result of `risk_neutral`.
        """
        rates = check.yearly_rate(rate)
        if years is None and rates.any():
            raise ValueError("Give years as well as rate, to say how long to discount for")
        discount = np.exp(-rates * check.not_negative("years", 0 if years is None else years))
        low = self._default_rate("attachment", attachment)
        high = np.inf if detachment is None else self._default_rate("detachment", detachment)
        if np.any(high < low):
            raise ValueError("detachment must not be below attachment")
        # Φ₂(Φ⁻¹(p), Φ⁻¹(x); √(1-ρ)) is the mean of the default rate capped at x.
        top, bottom = (
            joint_probability(self._pd, np.minimum(x, 1), np.sqrt(1 - self._rho)) for x in (high, low)
        )
        return plain(discount * self._lgd * np.maximum(top - bottom, 0))

    def risk_neutral(
        self, *, price_of_risk: ArrayLike, market_correlation: ArrayLike, years: ArrayLike
    ) -> "Vasicek":
        """The distribution to price with, where `pd` covers `years`. Its `pd` is the risk-neutral one."""
        shift = _risk_premium(price_of_risk, market_correlation) * np.sqrt(check.not_negative("years", years))
        return Vasicek(ndtr(ndtri(self._pd) + shift), self._rho, lgd=self._lgd)

    def market_value_loss(
        self,
        *,
        horizon: ArrayLike,
        maturity: ArrayLike,
        rate: ArrayLike,
        price_of_risk: ArrayLike,
        market_correlation: ArrayLike,
    ) -> "Vasicek":
        """The distribution of how far the pool's value is below a riskless one's after `horizon` years.

        `pd` covers all `maturity` years, and `rate` is the continuous riskless rate.
        """
        elapsed, life = check.not_negative("horizon", horizon), check.finite("maturity", maturity)
        check.refuse("maturity", life, life <= 0, "above 0")
        if np.any(elapsed > life):
            raise ValueError("horizon must not be later than maturity")
        shift = _risk_premium(price_of_risk, market_correlation) * (life - elapsed) / np.sqrt(life)
        discount = np.exp(-check.yearly_rate(rate) * (life - elapsed))
        return Vasicek(ndtr(ndtri(self._pd) + shift), self._rho * (elapsed / life), lgd=self._lgd * discount)

    def granular(self, herfindahl: ArrayLike) -> "Vasicek":
        """An approximation for a finite pool with this Herfindahl index."""
        delta = check.fraction("herfindahl", herfindahl)
        return Vasicek(self._pd, self._rho + delta * (1 - self._rho), lgd=self._lgd)

    def _certain(self) -> Any:
        return (self._rho == 0) | (self._pd == 0) | (self._pd == 1)

    def _default_rate(self, name: str, loss: ArrayLike) -> Floats:
        """The default rate that gives this loss; above 1 if none does."""
        losses, lgd = np.broadcast_arrays(check.not_negative(name, loss), self._lgd)
        check.refuse(name, losses, losses > np.maximum(lgd, 1), "a fraction of the balance (0.05 for 5%)")
        return losses / lgd


def _risk_premium(price_of_risk: ArrayLike, market_correlation: ArrayLike) -> Floats:
    price = check.finite("price_of_risk", price_of_risk)
    check.refuse("price_of_risk", price, np.abs(price) > 5, "a Sharpe ratio, such as 0.4")
    correlation = check.finite("market_correlation", market_correlation)
    check.refuse("market_correlation", correlation, np.abs(correlation) > 1, "from -1 to 1")
    return price * correlation


def herfindahl(exposure: ArrayLike) -> float:
    """The sum of squared shares of exposure: 1/n for n equal loans, and 1 for a single loan.

    >>> rollrate.herfindahl([50, 25, 25])
    0.375
    """
    (exposures,) = check.side_by_side(exposure=check.not_negative("exposure", exposure))
    if not exposures.any():
        raise ValueError("exposure must hold at least one amount above 0")
    return float(np.sum((exposures / exposures.sum()) ** 2))


def portfolio_var(
    exposure: ArrayLike, pd: ArrayLike, lgd: ArrayLike, correlation: ArrayLike, level: float
) -> float:
    """The quantile of a mixed book's loss, taking every loan to be too small to matter alone.

    >>> round(rollrate.portfolio_var([600, 400], pd=0.01, lgd=0.5, correlation=0.15, level=0.999))
    55
    """
    loans = check.read_loans(exposure, pd, lgd, correlation)
    level = check.single("level", check.confidence(level))
    if _ranked_by_stress(loans, ndtri(level)):
        return _loss_at(loans, ndtri(level))
    return _tail_by_quadrature(loans, level)[0]


def portfolio_es(
    exposure: ArrayLike, pd: ArrayLike, lgd: ArrayLike, correlation: ArrayLike, level: float
) -> float:
    """The expected shortfall of a mixed book, taking every loan to be too small to matter alone.

    >>> round(rollrate.portfolio_es([600, 400], pd=0.01, lgd=0.5, correlation=0.0, level=0.999), 6)
    5.0
    """
    loans = check.read_loans(exposure, pd, lgd, correlation)
    level = check.single("level", check.confidence(level))
    if _ranked_by_stress(loans, ndtri(level)):
        return float(np.sum(loans.loss * tail_pd(loans.pd, loans.correlation, level)))
    return _tail_by_quadrature(loans, level)[1]


def _loss_at(loans: Loans, stress: float) -> float:
    return float(np.sum(loans.loss * conditional_pd(loans.pd, loans.correlation, stress)))


def _ranked_by_stress(loans: Loans, stress: float) -> bool:
    """Whether the book loses more at any worse factor and less at any better one.

    Quantiles add over loans only then. Loans that gain on default can break it.
    """
    if np.all(loans.loss >= 0):
        return True
    pivot, slack = _loss_at(loans, stress), 1e-14 * np.abs(loans.loss).sum()
    others = [stress - 0.01, stress + 0.01, *np.arange(-5, max(stress, 3) + 3, 0.5)]
    return all((_loss_at(loans, z) - pivot) * np.sign(z - stress) >= -slack for z in others)


def _tail_by_quadrature(loans: Loans, level: float) -> tuple[float, float]:
    """Value at risk and expected shortfall, by ranking the losses on a fine grid of the factor."""
    if loans.correlation.max() > 0.95:
        raise ValueError("Negative LGDs with a correlation above 0.95 have no closed form; simulate instead")
    knots, stress = np.linspace(-8, 8, 257), np.linspace(-8, 8, 1_000_001)
    losses = scipy.interpolate.CubicSpline(knots, [_loss_at(loans, z) for z in knots])(stress)
    weights = np.exp(-(stress**2) / 2)
    var = np.quantile(losses, level, weights=weights, method="inverted_cdf")
    return float(var), float(var + np.average(np.maximum(losses - var, 0), weights=weights) / (1 - level))
