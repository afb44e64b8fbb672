"""The normal probabilities behind the one-factor model, with their limits at 0 and 1.

These functions broadcast, and trust their callers to have checked the arguments.
"""

import numpy as np

from rollrate.arguments import Floats
from rollrate.lazy import ndtr, ndtri, owens_t

Numbers = Floats | float


def joint_probability(p: Numbers, q: Numbers, r: Numbers) -> Floats:
    """Φ₂(Φ⁻¹(p), Φ⁻¹(q); r) for r from 0 to 1, by Owen's T function."""
    h, k = ndtri(p), ndtri(q)
    # Owen's formula divides by h and k. It is continuous at 0, so a step aside costs no accuracy.
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt((1 - r) * (1 + r))
        joint = (
            (p + q - (h * k < 0)) / 2
            - owens_t(h, (k - r * h) / (h * spread))
            - owens_t(k, (h - r * k) / (k * spread))
        )
    independent, together = np.multiply(p, q), np.minimum(p, q)
    joint = np.where((r == 0) | np.isinf(h) | np.isinf(k), independent, joint)
    return np.where(r == 1, together, np.clip(joint, independent, together))


def conditional_pd(pd: Numbers, correlation: Numbers, stress: Numbers) -> Floats:
    """The PD when the common factor is `stress` standard deviations worse than its mean."""
    threshold = ndtri(pd)
    with np.errstate(divide="ignore", invalid="ignore"):
        stressed = ndtr((threshold + np.sqrt(correlation) * stress) / np.sqrt(1 - correlation))
    # At a correlation of 1 the loss jumps at level 1 - pd. The margin keeps rounding from moving the jump.
    stressed = np.where(correlation == 1, stress > 1e-9 - threshold, stressed)
    return np.where((correlation == 0) | np.isinf(threshold), pd, stressed)


def tail_pd(pd: Numbers, correlation: Numbers, level: Numbers) -> Floats:
    """The mean PD over the worst 1 - level of the common factor's outcomes."""
    return joint_probability(pd, 1 - level, np.sqrt(correlation)) / (1 - level)


def default_rate_variance(pd: Floats, correlation: Floats) -> Floats:
    """Φ₂(c, c; ρ) - pd², as an integral over the correlation, so that no digits cancel."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    squared, half = ndtri(pd) ** 2, np.arcsin(correlation) / 2
    total = sum(
        w * np.exp(-squared / (1 + np.sin(half * (1 + x)))) for x, w in zip(nodes, weights, strict=True)
    )
    return total * half / (2 * np.pi)
