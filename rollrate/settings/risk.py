"""Settings for cash flows and losses."""

from typing import Annotated

from pydantic import Field

from rollrate.settings.base import Section

Level = Annotated[float, Field(gt=0, lt=1)]


class LossSettings(Section):
    levels: list[Level] = [0.9, 0.99, 0.999]
    """Confidence levels of value at risk and expected shortfall. 0.999 is always included."""
    lgd: float | None = Field(None, gt=0, le=2)
    """Loss given default to assume, in place of the observed one."""
    pd: float | None = Field(None, gt=0, lt=1)
    """12-month default probability to assume for loans not in default, in place of the modelled one."""
    correlation: float | None = Field(None, ge=0, lt=1)
    """Asset correlation to assume, in place of Basel's."""
    min_liquidations: int = Field(10, ge=1)
    """With fewer liquidations that have a known loss, the loss given default is assumed."""
    simulations: int = Field(100_000, ge=1_000)
    """Years simulated."""


class RiskSections(Section):
    loss: LossSettings = LossSettings()
