"""The classes of lending. Each is one record here, and may have a table in `settings/reference.toml`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class BaselCorrelation(NamedTuple):
    """Basel's asset correlation. It falls from `high` at a PD of 0 to `low` at a PD of 1, at the rate `decay`."""

    low: float
    high: float
    decay: float = 35.0


class Line(NamedTuple):
    """A revolving line. The first two are assumed where a book cannot show its own."""

    payment_rate: float
    """The share of the balance that is paid in a month."""
    conversion_factor: float
    """The share of the undrawn limit that is drawn in the year before a default."""
    cancellable: bool
    """Whether the lender can cancel the undrawn limit at will."""


@dataclass(frozen=True)
class LendingClass:
    name: str
    """What `asset_class` is set to. It is stored with results, so it is never renamed."""
    secured_on_home: bool
    """Whether house prices and the published mortgage rate bear on it."""
    correlation: BaselCorrelation
    months_left: int
    """Assumed where no loan has a maturity date."""
    pool_rate_band: float
    """The width of a pool's band of interest rates, in percentage points."""
    age_knots: Sequence[int]
    """The ages, in months, at which the transition logit's seasoning curve may bend."""
    line: Line | None = None
    """For a class whose balance revolves."""
    maturity_adjusted: bool = False
    """Whether Basel's capital grows with the time to maturity, as for corporate loans."""


CLASSES = [
    LendingClass(
        "mortgage",
        secured_on_home=True,
        correlation=BaselCorrelation(0.15, 0.15),
        months_left=240,
        pool_rate_band=0.5,
        age_knots=(6, 12, 18, 24, 36, 48, 60, 84, 120, 180, 240),
    ),
    LendingClass(
        "consumer",
        secured_on_home=False,
        correlation=BaselCorrelation(0.03, 0.16),
        months_left=36,
        pool_rate_band=2.0,
        age_knots=range(6, 121, 6),
    ),
    LendingClass(
        "home_equity",
        secured_on_home=True,
        correlation=BaselCorrelation(0.15, 0.15),
        months_left=180,
        pool_rate_band=1.0,
        age_knots=(6, 12, 24, 36, 60, 84, 120, 180),
        line=Line(payment_rate=0.02, conversion_factor=0.4, cancellable=False),
    ),
    LendingClass(
        "auto",
        secured_on_home=False,
        correlation=BaselCorrelation(0.03, 0.16),
        months_left=42,
        pool_rate_band=2.0,
        age_knots=range(6, 85, 6),
    ),
    LendingClass(
        "card",
        secured_on_home=False,
        correlation=BaselCorrelation(0.04, 0.04),
        months_left=120,
        pool_rate_band=4.0,
        age_knots=(6, 12, 24, 36, 60, 120),
        line=Line(payment_rate=0.1, conversion_factor=0.4, cancellable=True),
    ),
    LendingClass(
        "commercial",
        secured_on_home=False,
        correlation=BaselCorrelation(0.12, 0.24, decay=50),
        months_left=60,
        pool_rate_band=1.0,
        age_knots=(12, 24, 36, 60, 84, 120),
        maturity_adjusted=True,
    ),
]


def class_names() -> tuple[str, ...]:
    return tuple(each.name for each in CLASSES)


def lending_class(name: str) -> LendingClass:
    for each in CLASSES:
        if each.name == name:
            return each
    raise ValueError(f"asset_class must be one of {', '.join(map(repr, class_names()))}; got {name!r}")
