"""Settings for segments and Markov chains."""

from typing import Annotated

from pydantic import Field, field_validator

from rollrate.fields import TERMS
from rollrate.settings.base import Section, suggest

_MAPPABLE = [column.name for column in TERMS if column.unit != "month"]


class SegmentSettings(Section):
    clusters: int | None = Field(None, ge=1, le=30)
    """The number of segments. Without it, the elbow decides."""
    fields: list[str] | None = Field(None, min_length=1)
    """The columns of `loans` to map, in place of the usual credit fields. Declared inputs are always added."""

    @field_validator("fields")
    @classmethod
    def _known_fields(cls, names: list[str] | None) -> list[str] | None:
        for name in names or ():
            if name not in _MAPPABLE:
                raise ValueError(f"{name} is not a field that can be mapped. {suggest(name, _MAPPABLE)}")
        return names and list(dict.fromkeys(names))


class ChainSettings(Section):
    horizons: list[Annotated[int, Field(ge=1, le=600)]] = Field([3, 12, 36, 60], min_length=1)
    """The months ahead to give n-step matrices for."""
    redefault_months: int = Field(60, ge=12, le=600)
    """How long to follow a loan after its modification."""


class ChainSections(Section):
    segments: SegmentSettings = SegmentSettings()
    chains: ChainSettings = ChainSettings()
