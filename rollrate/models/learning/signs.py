"""Inputs whose effect on default has a known direction. They enter every model in a linear part that keeps it."""

from collections.abc import Iterable

import numpy as np

from rollrate.features.catalogue import CATALOGUE
from rollrate.models.learning.design import Design
from rollrate.models.learning.model import Floats


def _directions() -> dict[str, int]:
    return {feature.name: feature.risk for feature in CATALOGUE if feature.risk}


def unsigned(fields: Iterable[str]) -> list[str]:
    """The fields that a network or a tree may take as it likes."""
    return [field for field in fields if field not in _directions()]


def sign_bounds(design: Design, worse: int) -> tuple[Floats, Floats]:
    """The least and greatest coefficients, in the log odds of an outcome that is worse (1) or better (−1) than another.

    A signed field's terms must all rise with it, as ramps and open-ended bands do.
    """
    directions = _directions()
    signs = np.array([worse * directions.get(t.field, 0) * (t.form != "missing") for t in design.terms])
    return np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
