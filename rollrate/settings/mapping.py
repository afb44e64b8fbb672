"""Settings that say what a lender's own files mean."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from rollrate.settings.base import Month, Section
from rollrate.settings.tapes import AssetClass, Heading


def _codes(value: Any) -> list[str]:
    return [str(code) for code in (value if isinstance(value, list) else [value])]


Codes = Annotated[list[str], BeforeValidator(_codes)]
Headings = Heading | Annotated[list[Heading], Field(min_length=1)]
Exit = Literal["prepaid", "matured", "liquidated", "removed"]
Frequency = Literal["weekly", "biweekly", "semimonthly", "monthly", "quarterly", "semiannual", "annual"]
EventKind = Literal["charge_off", "write_down", "recovery", "reversal", "payoff", "sale", "none"]


class Mapping(Section):
    """How a lender's own tape names things."""

    asset_class: AssetClass = "mortgage"
    """The class of the loans that no entry under `[products]` describes.

    Unless it is set, a book of only auto, consumer and card products is `consumer`.
    """
    currency: Annotated[str, AfterValidator(str.upper)] | None = None
    """The currency that amounts are shown in."""
    vanished: Literal["unknown", "closed"] = "unknown"
    """Whether a loan that leaves the tape has closed: liquidated if it has a charge-off, and otherwise repaid."""
    complete: list[Month] = []
    """Months whose files are whole, although many loans leave in them or their total row disagrees."""
    blank_is_current: bool = False
    """Whether an open loan with nothing in its columns of lateness is current. Otherwise its state is unknown."""
    month_zero: Month | None = None
    """The month that 0 stands for, where the `month` column holds offsets such as -2, -1 and 0."""
    cumulative: list[Literal["charged_off", "recovered", "net_loss"]] | None = None
    """The loss fields that are running totals; the others are each month's amount. Without it, the values decide."""
    payment_frequency: Frequency | None = None
    """How often instalments fall due, where no column says. Without it, each loan's terms and balances decide."""
    accrual: Literal["monthly", "daily"] | None = None
    """Whether interest is a twelfth of the rate, or accrues by the day. Without it, each loan's balances decide."""
    columns: dict[str, Headings]
    """rollrate's field = the tape's column heading. `loan_id` and `month` may be a list of several."""
    months: dict[Annotated[str, Field(pattern=r"^(19|20)[0-9]{2}-(0[1-9]|1[0-2])$")], dict[str, Heading]] = {}
    """For a tape with its months across the columns: `"YYYY-MM"` = that month's fields and their headings."""
    status: dict[Literal["current", "dpd30", "dpd60", "dpd90", "open", "unknown"] | Exit, Codes] = {}
    """State = the codes of the `status` column that mean it; `open` leaves the state to days or months late."""
    exit: dict[Literal["none"] | Exit, Codes] = {}
    """State = the codes of the `exit` column that mean it; `none` lists codes of open loans."""
    repayment: dict[Literal["annuity", "linear", "interest_only", "balloon"], Codes] = {}
    """Kind of repayment = the codes of the `repayment` column that mean it."""
    frequency: dict[Frequency, Codes] = {}
    """Frequency = the codes of the `payment_frequency` column that mean it, besides its usual names."""
    missing: dict[str, Codes] = {}
    """Field, or `inputs.NAME` = the codes in its column that mean "not known", such as 99."""


class Product(Section):
    """A group of the book's loans."""

    lending_class: AssetClass = Field(alias="class")
    """The class of lending."""
    codes: Codes = []
    """The codes of the `product` column that mean it. A book's only product needs none."""
    revolving: bool | None = None
    """Whether its loans are lines of credit. Without it, each loan's class, limit and term decide."""
    severity: float | None = Field(default=None, ge=0, le=2)
    """Net loss over the balance liquidated, to assume in place of the product's own."""
    payment_rate: float | None = Field(default=None, gt=0, lt=1)
    """The share of a line's balance that is repaid in a month, to assume."""
    conversion_factor: float | None = Field(default=None, ge=0, le=1)
    """The share of a line's undrawn limit that is drawn by the time of default, to assume."""


class Events(Section):
    """Dated charge-offs, recoveries and the like, in files of their own."""

    files: Codes
    """A pattern of the files' names, or several."""
    columns: dict[Literal["loan_id", "date", "kind", "amount", "charge_off", "recovery"], Headings]
    """Field = heading. Give `amount` with its `kind`, or a column each for `charge_off` and `recovery`."""
    kind: dict[EventKind, Codes] = {}
    """Kind = the codes of the `kind` column that mean it; `none` lists codes to pass over."""
