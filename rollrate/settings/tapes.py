"""Settings for reading tapes and macro files."""

import codecs
from fnmatch import fnmatch
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Field

from rollrate.products import class_names
from rollrate.settings.base import Section


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise ValueError(f'{name!r} is not an encoding; try "utf-8" or "cp1252"') from None
    return codecs.lookup(name).name


Heading = Annotated[str, Field(min_length=1)]
RatioUnit = Literal["percent", "fraction"]
if TYPE_CHECKING:
    AssetClass = str
else:
    AssetClass = Literal[class_names()]


class Form(Section):
    """How a file spells its values. Whatever is left out is taken from the file, if the file settles it."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Encoding of text that has no byte-order mark. Without it: UTF-8, else Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February (`true`) or January (`false`)."""
    date_format: str | None = None
    """A `strptime` pattern, tried first, for an unusual date spelling; or `"spreadsheet"` for day counts."""
    rate_unit: RatioUnit | None = None
    """Whether interest rates are written as 4.5 (`percent`) or 0.045 (`fraction`)."""
    ltv_unit: RatioUnit | None = None
    """The same for loan-to-value ratios."""
    ratio_unit: RatioUnit | None = None
    """The same for a mapped tape's other ratios: `dti`, `insurance` and `revolving_utilisation`."""
    amount_unit: Literal["units", "cents", "thousands", "millions"] = "units"
    """What amounts of money are counted in."""
    rate_period: Literal["year", "month"] = "year"
    """Whether interest rates are quoted for a year or for a month."""
    term_unit: Literal["months", "years"] = "months"
    """What a mapped tape's `term` and `amortisation_term` are counted in."""


class TapeSettings(Form):
    ignore: list[str] = []
    """Patterns of file names that are not tapes, such as `"notes*.xlsx"`."""
    max_rejected: float = Field(0.05, ge=0, le=1)
    """The share of a file's data lines that may be rejected before the run fails."""
    order: Literal["month", "name"] = "month"
    """Which delivery is later: the one that reports the later month, or the one whose name sorts later."""
    files: dict[str, Form] = {}
    """Spellings for the files that match a pattern, such as `[tape.files."deal-b*"]`."""

    def form(self, name: str) -> Form:
        """The spellings that apply to one file."""
        values = self.model_dump(include=set(Form.model_fields))
        for pattern, form in self.files.items():
            if name_matches(name, pattern):
                values |= form.model_dump(exclude_unset=True)
        return Form(**values)


def name_matches(name: str, pattern: str) -> bool:
    """Whether a pattern fits the path, or any folder, archive or file in it."""
    return any(part == pattern or fnmatch(part.lower(), pattern.lower()) for part in (name, *name.split("/")))


class Input(Section):
    """A further column of the tape, for models to use. It must hold only what was known in its month."""

    column: Heading
    """The column's heading."""
    type: Literal["number", "category"] = "number"
    """How to read it."""


class Series(Section):
    """What a FRED series measures."""

    measure: Literal[
        "mortgage_rate",
        "unemployment",
        "house_prices",
        "prime",
        "sofr",
        "treasury_3m",
        "treasury_1y",
        "treasury_5y",
        "treasury_10y",
    ]
    """Rates are read as percent."""
    region: str
    """A country such as `NL`, a US state such as `US-CA`, or a NUTS level 1 region such as `UKI`."""


class MacroSettings(Section):
    max_gap: int = Field(3, ge=0)
    """The most months that a missing value is filled forward for."""
    series: dict[str, Series] = {}
    """Further FRED series to read, by id."""
    form: Form = Form()
    """Spellings of the macro files."""
