"""Frye and Jacobs's LGD function, by which losses per default rise as defaults do.

At a conditional PD of q, the LGD is Φ(Φ⁻¹(q) − k) ÷ q. Its mean over all defaults is the expected LGD, so expected
loss does not change, and it needs no parameter besides the PD, the LGD and the asset correlation.
"""

import numpy as np
from numpy.typing import NDArray

from rollrate.arguments import Floats
from rollrate.lazy import log_ndtr, ndtri


def varies(pd: Floats, lgd: Floats, correlation: Floats) -> NDArray[np.bool_]:
    """Flag the loans that the function applies to. The others keep their LGD in all conditions."""
    return np.asarray((pd > 0) & (pd < 1) & (lgd > 0) & (lgd < 1) & (correlation < 1))


def lgd_risk_index(pd: Floats, lgd: Floats, correlation: Floats) -> Floats:
    """k = (Φ⁻¹(PD) − Φ⁻¹(PD × LGD)) ÷ √(1 − ρ), or 0 where the function does not apply."""
    with np.errstate(invalid="ignore", divide="ignore"):
        index = (ndtri(pd) - ndtri(pd * lgd)) / np.sqrt(1 - correlation)
    return np.where(varies(pd, lgd, correlation), index, 0.0)


def conditional_lgd(conditional_pd: Floats, pd: Floats, lgd: Floats, correlation: Floats) -> Floats:
    """The LGD in conditions that give this PD."""
    stress = ndtri(np.clip(conditional_pd, 1e-300, 1 - 1e-16))
    share = np.exp(log_ndtr(stress - lgd_risk_index(pd, lgd, correlation)) - log_ndtr(stress))
    return np.where(varies(pd, lgd, correlation), share, lgd)
