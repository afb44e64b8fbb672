"""A book's settings, as written in its `book.toml`."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable
from datetime import date
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from rollrate.errors import InputError

SETTINGS_FILE = "book.toml"
HOME_MARKER = "rollrate-home.json"


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, else all of them."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]}?"
    return f"Choose from {', '.join(list(by_lower.values())[:60])}."


def _month(value: Any) -> date:
    found = re.fullmatch(r"(\d{4})-(0[1-9]|1[0-2])(-\d\d)?", str(value))
    if not found:
        raise ValueError(f'write a month as "YYYY-MM", not {value!r}')
    return date(int(found[1]), int(found[2]), 1)


def _codes(value: Any) -> list[str]:
    return [str(code) for code in (value if isinstance(value, list) else [value])]


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise ValueError(f'{name!r} is not an encoding; try "utf-8" or "cp1252"') from None
    return codecs.lookup(name).name


Month = Annotated[date, BeforeValidator(_month)]
Codes = Annotated[list[str], BeforeValidator(_codes)]
Level = Annotated[float, Field(gt=0, lt=1)]
RatioUnit = Literal["percent", "fraction"]
AssetClass = Literal["mortgage", "consumer"]
Exit = Literal["prepaid", "matured", "liquidated", "removed"]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name not in cls.model_fields:
                raise ValueError(f"there is no setting {name}. {suggest(name, cls.model_fields)}")
        return given


class Form(Section):
    """How a file spells its values. Whatever is left out is taken from the file, if the file settles it."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Encoding of text that has no byte-order mark. Without it: UTF-8, else Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February (`true`) or January (`false`)."""
    date_format: str | None = None
    """A `strptime` pattern, tried first, for a date spelling that is not recognised."""
    rate_unit: RatioUnit | None = None
    """Whether interest rates are written as 4.5 (`percent`) or 0.045 (`fraction`)."""
    ltv_unit: RatioUnit | None = None
    """The same for loan-to-value ratios."""
    ratio_unit: RatioUnit | None = None
    """The same for a mapped tape's other ratios: `dti`, `insurance` and `revolving_utilisation`."""
    amount_unit: Literal["units", "cents", "thousands", "millions"] = "units"
    """What amounts of money are counted in."""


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


class Mapping(Section):
    """How a servicer's own tape names things."""

    asset_class: AssetClass = "mortgage"
    """Decides Basel's correlation and the assumed loss given default."""
    currency: str | None = None
    """The currency that amounts are shown in."""
    columns: dict[str, str]
    """rollrate's field = the tape's column heading."""
    status: dict[Literal["current", "dpd30", "dpd60", "dpd90", "unknown"] | Exit, Codes] = {}
    """State = the codes of the `status` column that mean it."""
    exit: dict[Literal["none"] | Exit, Codes] = {}
    """State = the codes of the `exit` column that mean it; `none` lists codes of open loans."""
    repayment: dict[Literal["annuity", "linear", "interest_only", "balloon"], Codes] = {}
    """Kind of repayment = the codes of the `repayment` column that mean it."""


class Input(Section):
    """A further column of the tape, for models to use. It must hold only what was known in its month."""

    column: str
    """The column's heading."""
    type: Literal["number", "category"] = "number"
    """How to read it."""


class Series(Section):
    """What a FRED series measures."""

    measure: Literal["mortgage_rate", "unemployment", "house_prices"]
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


class PoolSettings(Section):
    min_loans: int = Field(100, ge=1)
    """Bands are widened until a pool has this many loans."""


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


class Settings(Section):
    as_of: Month | None = None
    """The cut-off, as `"YYYY-MM"`. Everything reported later is hidden."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Seeds everything random."""
    synthetic: bool = False
    """Labels the results as synthetic."""
    shard_rows: int = Field(2_000_000, ge=100)
    """Loan-months worked on at a time. Lower it to use less memory."""
    tape: TapeSettings = TapeSettings()
    mapping: Mapping | None = None
    inputs: dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], Input] = {}
    macro: MacroSettings = MacroSettings()
    pools: PoolSettings = PoolSettings()
    loss: LossSettings = LossSettings()


def load_settings(folder: Path, **overrides: Any) -> Settings:
    """The folder's `book.toml`, if it has one, with any overrides that are not None."""
    path = folder / SETTINGS_FILE
    values: dict[str, Any] = {}
    if path.is_file():
        try:
            data = path.read_bytes()
            wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            values = tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError, OSError) as error:
            raise InputError(f"{path} cannot be read: {error}. Mend it, and save it as UTF-8.") from None
    _validate(values, str(path))
    return _validate(values | {k: v for k, v in overrides.items() if v is not None}, "The run's options")


def _validate(values: dict[str, Any], origin: str) -> Settings:
    try:
        return Settings(**values)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(part for part in map(str, first["loc"]) if "[" not in part)
        cause = first["msg"].removeprefix("Value error, ")
        end = "" if cause.endswith((".", "?")) else "."
        raise InputError(f"{origin}: {where + ': ' if where else ''}{cause}{end}") from None
