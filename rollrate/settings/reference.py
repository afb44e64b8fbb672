"""The reference: what each class of lending does where a book cannot show it. `reference.toml` has the figures."""

import tomllib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from rollrate.products import LendingClass, class_names
from rollrate.settings.base import Section, suggest

Live = Literal["current", "dpd30", "dpd60", "dpd90"]
Chance = Annotated[float, Field(ge=0, le=1)]
Number = Annotated[float, Field(allow_inf_nan=False)]
_FORWARD = {"current": "dpd30", "dpd30": "dpd60", "dpd60": "dpd90", "dpd90": "liquidated"}


class Effect(Section):
    """What one input adds: a straight line, or a curve through some points that is flat beyond them."""

    input: Literal[
        "estimated_unemployment",
        "unemployment_change",
        "house_price_growth",
        "estimated_ltv",
        "estimated_incentive",
        "age",
    ]
    """The feature."""
    slope: Number | None = None
    """The line's change for a change of 1 in the feature."""
    at: list[Number] = []
    """Or the feature's values at the curve's points, in rising order."""
    values: list[Number] = []
    """The curve at those points."""
    scores: tuple[Number, Number] | None = None
    """The lowest and highest credit score that it applies to."""

    @model_validator(mode="after")
    def _line_or_curve(self) -> Self:
        curve = len(self.at) == len(self.values) > 1 and all(a < b for a, b in pairwise(self.at))
        if not (curve if self.slope is None else not self.at and not self.values):
            raise ValueError("give either a slope, or two or more rising points in at with as many values")
        return self


class ClassSettings(Section):
    """One class's reference. What is left out keeps the figure that ships with rollrate."""

    source: str | None = None
    """Where its figures come from."""
    severity: float | None = Field(default=None, gt=0, le=2)
    """Net loss over the balance liquidated, in usual conditions."""
    rolls: dict[Live, dict[Literal[Live, "prepaid", "liquidated"], Chance]] = {}
    """From each state, the monthly chance of each move in usual conditions. The rest stay."""
    charge_off_rate: float | None = Field(default=None, gt=0, lt=1)
    """The yearly net charge-off rate that sets the roll from current to dpd30, where `rolls` leaves that out."""
    worth: dict[Live, Annotated[float, Field(gt=0, le=1e12)]] = {}
    """How many of a book's own monthly moves each row counts for."""
    default: list[Effect] | None = None
    """What is added to the log odds of going from current to default."""
    prepayment: list[Effect] | None = None
    """The same for prepaying."""
    loss: list[Effect] | None = None
    """What is added to severity."""
    seasoning: list[Effect] | None = None
    """What age adds to the log odds of default. It fades as the book sees defaults of its own."""

    @field_validator("rolls")
    @classmethod
    def _rows_lead_on(cls, rolls: dict[str, dict[str, float]]) -> Any:
        for start, row in rolls.items():
            if start in row or sum(row.values()) > 1 + 1e-9:
                raise ValueError(f"{start} must leave out staying, and its chances add up to at most 1")
            if not row.get(_FORWARD[start], start == "current"):
                raise ValueError(f"{start} needs a chance above 0 of {_FORWARD[start]}, or nothing is lost")
        return rolls


class Reference(NamedTuple):
    """A class's reference in full, with the fields of `ClassSettings`."""

    source: str
    severity: float
    rolls: dict[str, dict[str, float]]
    worth: dict[str, float]
    charge_off_rate: float | None = None
    default: Sequence[Effect] = ()
    prepayment: Sequence[Effect] = ()
    loss: Sequence[Effect] = ()
    seasoning: Sequence[Effect] = ()


@cache
def _shipped() -> dict[str, ClassSettings]:
    text = files(__package__).joinpath("reference.toml").read_text("utf-8")
    return {name: ClassSettings(**table) for name, table in tomllib.loads(text).items()}


class ReferenceSettings(Section):
    """What is borrowed from published figures."""

    levels: bool = True
    """Blend the book's roll rates and severity with the reference's. If false, it fills only what the book lacks."""
    slopes: bool = True
    """Take the response to the economy from the reference, unless the book's history shows otherwise."""
    file: str | None = None
    """A TOML file of your own with a table for each class, as under `classes`. It lies in the tapes' folder."""
    classes: dict[str, ClassSettings] = {}

    @field_validator("classes")
    @classmethod
    def _known_classes(cls, classes: dict[str, ClassSettings]) -> Any:
        for name in classes.keys() - class_names():
            raise ValueError(f"there is no class {name}. {suggest(name, class_names())}")
        return classes

    def of(self, lending: LendingClass) -> Reference:
        """A class that the shipped file lacks takes the nearest kind's."""
        nearest = "mortgage" if lending.secured_on_home else "card" if lending.line else "consumer"
        shipped = _shipped().get(lending.name, _shipped()[nearest])
        own = self.classes.get(lending.name, ClassSettings())
        found: dict[str, Any] = {name: v for each in (shipped, own) for name, v in each if v is not None}
        found |= {"rolls": shipped.rolls | own.rolls, "worth": shipped.worth | own.worth}
        # The roll from current is the user's, else follows from the user's charge-off rate, else is the shipped one.
        usual = {e: p for e, p in shipped.rolls["current"].items() if e != "dpd30" or not own.charge_off_rate}
        found["rolls"]["current"] = usual | own.rolls.get("current", {})
        if lending.name in self.classes:
            found["source"] = f"{own.source or self.file or 'book.toml'}, and otherwise {shipped.source}"
        if not self.slopes:
            found |= dict.fromkeys(("default", "prepayment", "loss", "seasoning"), ())
        return Reference(**found)
