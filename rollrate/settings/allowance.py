"""Settings for the allowance."""

from datetime import date
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from rollrate.settings.base import Month, Section

Standard = Literal["cecl", "ifrs9"]
Method = Literal["model", "warm", "open_pool", "vintage", "roll_rate"]
STANDARDS: tuple[Standard, ...] = get_args(Standard)
METHODS: tuple[Method, ...] = get_args(Method)
Money = Annotated[float, Field(allow_inf_nan=False)]


def _id(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


class Judgement(Section):
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    """Why. It is shown with the amount, and kept with a close."""
    first_month: Month | None = None
    """The first cut-off that it applies to, as `"YYYY-MM"`."""
    last_month: Month | None = None
    """The last."""

    def applies(self, cut_off: date) -> bool:
        return (self.first_month or cut_off) <= cut_off <= (self.last_month or cut_off)


class Adjustment(Judgement):
    """Management's adjustments. Each is an `[[ecl.adjustments]]` table with a `rate` or an `amount`."""

    product: str | None = None
    """The product. Without one, it is shared among all by balance."""
    rate: float | None = Field(default=None, ge=-1, le=1)
    """A share of the pooled balance: 0.0014 is 0.14%."""
    amount: Money | None = None
    """Or an amount. Either may be negative."""
    standard: Standard | None = None
    """The one standard that it is for. By default, both."""

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.rate is None) == (self.amount is None):
            raise ValueError("give each adjustment either a rate or an amount")
        return self


class Individual(Judgement):
    """Loans assessed one by one. Each is an `[[ecl.individual]]` table with an `amount` or its `collateral`."""

    loan_id: Annotated[str, BeforeValidator(_id)]
    """The loan, which leaves its pool."""
    amount: Money | None = Field(default=None, ge=0)
    """Its allowance, up to its balance."""
    collateral: Money | None = Field(default=None, ge=0)
    """Or the collateral's fair value. The allowance is the part of the balance that this does not cover."""
    costs: Money = Field(default=0, ge=0)
    """The costs of selling the collateral."""

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.amount is None) == (self.collateral is None) or (self.costs and self.collateral is None):
            raise ValueError(f"give the loan {self.loan_id} either an amount, or collateral and any costs")
        return self


class EclSettings(Section):
    standard: Standard | None = None
    """The standard that leads the results. Without it, both do."""
    weights: dict[str, Annotated[float, Field(ge=0, le=1)]] | None = None
    """Scenario = its weight in the allowance. They add up to 1. By default, baseline 0.7 and adverse 0.3."""
    discounted: bool = True
    """Whether CECL's allowance is discounted. If not, it is the expected net charge-offs. IFRS 9's always is."""
    loss_includes_interest: bool | None = None
    """Whether net losses and severities hold lost interest. By default, only in a publisher's mortgage layout."""
    pd_multiple: float = Field(default=3.0, gt=1)
    """A current loan is in stage 2 once its lifetime risk of default is over this multiple of that first expected."""
    pd_floor: float = Field(default=0.003, ge=0, lt=1)
    """A 12-month PD up to this is low risk, however far it has risen."""
    stage3_probation: int = Field(default=3, ge=0, le=120)
    """Months that a loan stays in stage 3 after it was last in default."""
    stage2_probation: int = Field(default=3, ge=0, le=120)
    """Months that it stays in stage 2 after the cause has gone, or after it leaves stage 3."""
    methods: dict[str, Method] = {}
    """Product = the method that sets its allowance, in place of the model."""
    warm_life: Literal["months", "years"] = "months"
    """Whether `warm` charges its rate on each future month's opening balance, or on each year's."""
    warm_months: int | None = Field(default=None, ge=12)
    """The latest months that `warm` takes its rate from. By default, all."""
    open_pool_month: Month | None = None
    """The past month whose loans `open_pool` follows. By default, the latest of which nine tenths has run off."""
    adjustments: list[Adjustment] = []
    individual: list[Individual] = []

    @property
    def leading(self) -> tuple[Standard, ...]:
        return (self.standard,) if self.standard else STANDARDS

    @model_validator(mode="after")
    def _weights_add_up(self) -> Self:
        if self.weights is not None and abs(sum(self.weights.values()) - 1) > 1e-6:
            raise ValueError(f"weights must add up to 1, not {sum(self.weights.values()):g}")
        return self
