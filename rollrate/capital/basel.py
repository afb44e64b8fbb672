"""Basel's internal-ratings formulas for retail loans."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.capital.vasicek import Vasicek

AssetClass = Literal["mortgage", "consumer"]


def asset_correlation(pd: ArrayLike, asset_class: AssetClass) -> Any:
    """The correlation for a residential mortgage, or for a consumer loan (Basel's "other retail")."""
    pds = check.fraction("pd", pd)
    if asset_class == "mortgage":
        return check.plain(np.full_like(pds, 0.15))
    if asset_class == "consumer":
        weight = np.expm1(-35 * pds) / np.expm1(-35)
        return check.plain(0.03 * weight + 0.16 * (1 - weight))
    raise ValueError(f"asset_class must be 'mortgage' or 'consumer'; got {asset_class!r}")


def risk_weight(pd: ArrayLike, lgd: ArrayLike, asset_class: AssetClass) -> Any:
    """12.5 × the unexpected loss at 99.9%, as a fraction of exposure.

    No regulatory floor or scaling factor is applied. A loan in default, or one that gains on default,
    has no unexpected loss and weighs 0.
    """
    check.shared_index(pd=pd, lgd=lgd)
    defaults = Vasicek(pd, asset_correlation(pd, asset_class))
    unexpected = np.maximum(defaults.ppf(0.999) - defaults.mean(), 0)
    return check.plain(12.5 * np.maximum(check.loss_rate("lgd", lgd), 0) * unexpected)
