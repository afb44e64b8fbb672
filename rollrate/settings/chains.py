"""Settings for segments and Markov chains."""

from pydantic import Field

from rollrate.settings.base import Section


class SegmentSettings(Section):
    clusters: int | None = Field(None, ge=1, le=30)
    """The number of segments. Without it, the elbow decides."""


class ChainSections(Section):
    segments: SegmentSettings = SegmentSettings()
