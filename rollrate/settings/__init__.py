"""A book's settings, as written in its `book.toml`."""

import codecs
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

from rollrate.errors import InputError
from rollrate.settings.base import Month
from rollrate.settings.chains import ChainSections
from rollrate.settings.models import ModelSettings, RegistrySettings
from rollrate.settings.pools import PoolSettings
from rollrate.settings.risk import RiskSections
from rollrate.settings.tapes import Input, MacroSettings, Mapping, TapeSettings

SETTINGS_FILE = "book.toml"
HOME_MARKER = "rollrate-home.json"


class Settings(RiskSections, ChainSections):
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
    models: ModelSettings = ModelSettings()
    registry: RegistrySettings = RegistrySettings()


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
