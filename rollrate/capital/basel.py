"""Basel's internal-ratings formulas for retail loans."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.capital.vasicek import Vasicek
from rollrate.products import lending_class


def asset_correlation(pd: ArrayLike, asset_class: str) -> Any:
    """The correlation for a residential mortgage, or for a consumer loan (Basel's "other retail").

    >>> round(rollrate.asset_correlation(0.01, "consumer"), 4)
    0.1216
    """
    pds = check.fraction("pd", pd)
    low, high, decay = lending_class(asset_class).correlation
    weight = np.expm1(-decay * pds) / np.expm1(-decay)
    return check.plain(np.full_like(pds, low) if low == high else low * weight + high * (1 - weight))


def risk_weight(pd: ArrayLike, lgd: ArrayLike, asset_class: str) -> Any:
    """12.5 × the unexpected loss at 99.9%, as a fraction of exposure.

    No regulatory floor or scaling factor is applied. A loan in default, or one that gains on default,
    has no unexpected loss and weighs 0.

    >>> round(rollrate.risk_weight(pd=0.01, lgd=0.45, asset_class="mortgage"), 3)
    0.564
    """
    check.shared_index(pd=pd, lgd=lgd)
    defaults = Vasicek(pd, asset_correlation(pd, asset_class))
    unexpected = np.maximum(defaults.ppf(0.999) - defaults.mean(), 0)
    return check.plain(12.5 * np.maximum(check.loss_rate("lgd", lgd), 0) * unexpected)
