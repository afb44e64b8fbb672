"""Settings for cash flows and losses."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rollrate.settings.allowance import EclSettings
from rollrate.settings.base import Month, Section

Level = Annotated[float, Field(gt=0, lt=1)]
ScenarioName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")]


class Assumptions(Section):
    """Speeds and severity to assume. They replace the book's own, and are marked wherever they show."""

    cpr: float | None = Field(default=None, ge=0, lt=1)
    """Yearly prepayment rate, as a fraction."""
    psa: float | None = Field(default=None, ge=0, le=1600)
    """Or a prepayment speed, such as 150 for 150 PSA."""
    cdr: float | None = Field(default=None, ge=0, lt=1)
    """Yearly default rate, as a fraction."""
    sda: float | None = Field(default=None, ge=0, le=10_000)
    """Or a default speed, such as 100 for 100 SDA."""
    severity: float | None = Field(default=None, ge=0, le=2)
    """Net loss over the balance liquidated."""
    recovery_lag: int | None = Field(default=None, ge=0, le=120)
    """Months from a liquidation until what is recovered comes in, in place of the timing that the book shows."""

    @property
    def speeds(self) -> dict[str, float]:
        """The prepayment speed and then the default speed, by name; or nothing."""
        return self.model_dump(include={"cpr", "psa", "cdr", "sda"}, exclude_none=True)

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.speeds and (
            (self.cpr is None) == (self.psa is None) or (self.cdr is None) == (self.sda is None)
        ):
            raise ValueError("give one of cpr and psa, and one of cdr and sda; write 0 to assume none")
        for name, speed in (("psa", self.psa), ("sda", self.sda)):
            if speed and speed < 5:
                raise ValueError(f"{name} is a speed: for 150 {name.upper()} write 150, not 1.5")
        return self


class Shock(Section):
    """A scenario, as changes from the cut-off. A measure that is left out follows the baseline.

    >>> rollrate.Shock(unemployment=0.04, house_prices=-0.25, months=24).hold
    24
    """

    unemployment: float | None = Field(default=None, ge=-0.25, le=0.25)
    """Change in the unemployment rate: 0.03 is three points more."""
    mortgage_rate: float | None = Field(default=None, ge=-0.15, le=0.15)
    """Change in the market rate: -0.01 is one point less."""
    index_rate: float | None = Field(default=None, ge=-0.15, le=0.15)
    """Change in the indexes of floating rates. Without it, they move as `mortgage_rate` does."""
    house_prices: float | None = Field(default=None, gt=-1, le=1)
    """Change in house prices: -0.2 is a fall of 20%."""
    months: int = Field(default=12, ge=1, le=600)
    """Months over which the changes build up."""
    hold: int = Field(default=24, ge=0, le=600)
    """Months for which they then stay, before the return to long-run values."""


class ProjectionSettings(Section):
    paths: int = Field(default=200, ge=0, le=5_000)
    """Simulated paths, which give the bands. With fewer than 2 there are none."""
    reversion_months: int = Field(default=36, ge=1)
    """Months that rates take to reach their long-run values after a scenario ends."""
    long_run_months: int = Field(default=240, ge=12)
    """Months of history that long-run values are the mean of."""
    liquidation_rate: float | None = Field(default=None, gt=0, le=1)
    """Monthly chance that a defaulted loan is liquidated, for a book with too few liquidations to show it."""
    balloon_failure: float | None = Field(default=None, ge=0, le=1)
    """The chance that a current loan cannot pay its lump sum at maturity, in place of the book's own or 0.1."""


class BacktestSettings(Section):
    month: Month | None = None
    """The month to forecast from, as `"YYYY-MM"`. By default, the monthly model's out-of-time cut."""
    months: int = Field(default=24, ge=1)
    """Months to forecast."""


class LossSettings(Section):
    levels: list[Level] = [0.9, 0.99, 0.999]
    """Confidence levels of value at risk and expected shortfall. 0.999 is always included."""
    lgd: float | None = Field(default=None, gt=0, le=2)
    """Loss given default to assume in all conditions, in place of the observed one and its downturn."""
    pd: float | None = Field(default=None, gt=0, lt=1)
    """12-month default probability to assume for loans not in default, in place of the modelled one."""
    correlation: Annotated[float, Field(ge=0, lt=1)] | Literal["fitted"] | None = None
    """Asset correlation to assume in place of Basel's, or `"fitted"` to fit it to yearly default rates."""
    factors: Literal["region", "segment"] | None = None
    """Simulate a factor for each region or segment, in place of one for the book."""
    factor_correlation: float = Field(default=0.75, ge=0, le=1)
    """The correlation between any two of those factors."""
    min_liquidations: int = Field(default=10, ge=1)
    """With fewer liquidations that have a known loss, severity and loss given default are assumed."""
    simulations: int = Field(default=100_000, ge=1_000)
    """The simulated figures are made as accurate as this many years of plain simulation would make them."""


class RiskSections(Section):
    assumptions: Assumptions = Assumptions()
    shocks: dict[ScenarioName, Shock] = {}
    """Further scenarios by name. One called `baseline` or `adverse` replaces that one."""
    projection: ProjectionSettings = ProjectionSettings()
    backtest: BacktestSettings = BacktestSettings()
    ecl: EclSettings = EclSettings()
    loss: LossSettings = LossSettings()
