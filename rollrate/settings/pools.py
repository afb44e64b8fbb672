"""Settings for pools and their prepayment models."""

from pydantic import Field

from rollrate.settings.base import Section


class PoolSettings(Section):
    min_loans: int = Field(100, ge=1)
    """Bands are widened until a pool has this many loans."""
