"""Basel's internal-ratings formulas."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.capital.vasicek import Vasicek
from rollrate.products import lending_class

_LEAST_PD = 0.0003


def asset_correlation(pd: ArrayLike, asset_class: str) -> Any:
    """Give Basel's asset correlation for a class of lending, such as `mortgage`, `card` or `commercial`.

    >>> round(rollrate.asset_correlation(0.01, "consumer"), 4)
    0.1216
    """
    pds = check.fraction("pd", pd)
    low, high, decay = lending_class(asset_class).correlation
    weight = np.expm1(-decay * pds) / np.expm1(-decay)
    return check.plain(np.full_like(pds, low) if low == high else low * weight + high * (1 - weight))


def risk_weight(pd: ArrayLike, lgd: ArrayLike, asset_class: str, *, maturity: ArrayLike = 2.5) -> Any:
    """12.5 × the unexpected loss at 99.9%, as a fraction of exposure.

    No regulatory floor or scaling factor is applied. A loan in default, or one that gains on default,
    has no unexpected loss and weighs 0. `maturity` counts only for `commercial` loans, and is held to 1 to 5 years.

    >>> round(rollrate.risk_weight(pd=0.01, lgd=0.45, asset_class="mortgage"), 3)
    0.564
    """
    check.shared_index(pd=pd, lgd=lgd)
    defaults = Vasicek(pd, asset_correlation(pd, asset_class))
    unexpected = np.maximum(defaults.ppf(0.999) - defaults.mean(), 0)
    if lending_class(asset_class).maturity_adjusted:
        # Below Basel's least PD the factor's denominator falls towards 0.
        slope = (0.11852 - 0.05478 * np.log(np.maximum(defaults.pd, _LEAST_PD))) ** 2
        years = check.not_negative("maturity", maturity).clip(1, 5)
        unexpected = unexpected * (1 + (years - 2.5) * slope) / (1 - 1.5 * slope)
    return check.plain(12.5 * np.maximum(check.loss_rate("lgd", lgd), 0) * unexpected)
