"""A book's settings, as written in its `book.toml`."""

import codecs
import math
import tomllib
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from rollrate.errors import InputError
from rollrate.settings.base import Month, flatten
from rollrate.settings.chains import ChainSections
from rollrate.settings.mapping import Events, Mapping, Product
from rollrate.settings.models import ModelSettings, RegistrySettings
from rollrate.settings.pools import PoolSettings
from rollrate.settings.reference import ReferenceSettings
from rollrate.settings.risk import RiskSections
from rollrate.settings.tapes import Input, MacroSettings, TapeSettings

SETTINGS_FILE = "book.toml"
HOME_MARKER = "rollrate-home.json"
_ROWS_PER_GB = 500_000


def _listed(given: Any) -> Any:
    """`[events]` is one table, and `[[events]]` is several."""
    return given if isinstance(given, list) else [given]


class Settings(RiskSections, ChainSections):
    as_of: Month | None = None
    """The cut-off, as `"YYYY-MM"`. Everything reported later is hidden."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Seeds everything random."""
    synthetic: bool = False
    """Labels the results as synthetic."""
    memory_gb: float = Field(4, ge=0.5, le=1024)
    """Memory for data, in GB. The libraries and a model's training rows take up to 2 GB more."""
    shard_rows: int = Field(4 * _ROWS_PER_GB, ge=100)
    """Loan-months worked on at a time. Unless it is set, 500,000 for each GB of `memory_gb`."""
    tape: TapeSettings = TapeSettings()
    mapping: Mapping | None = None
    products: dict[Annotated[str, Field(min_length=1)], Product] = {}
    events: Annotated[list[Events], BeforeValidator(_listed)] = []
    inputs: dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], Input] = {}
    macro: MacroSettings = MacroSettings()
    pools: PoolSettings = PoolSettings()
    models: ModelSettings = ModelSettings()
    registry: RegistrySettings = RegistrySettings()
    reference: ReferenceSettings = ReferenceSettings()

    @model_validator(mode="after")
    def _class_from_products(self) -> Self:
        """A book none of whose products is secured on a home is no mortgage book by default."""
        classes = {product.lending_class for product in self.products.values()}
        unset = self.mapping and "asset_class" not in self.mapping.model_fields_set
        if self.mapping and unset and classes and classes <= {"auto", "consumer", "card"}:
            object.__setattr__(self, "mapping", self.mapping.model_copy(update={"asset_class": "consumer"}))
        return self

    @model_validator(mode="before")
    @classmethod
    def _size_shards(cls, given: Any) -> Any:
        memory = given.get("memory_gb") if isinstance(given, dict) else None
        sized = isinstance(memory, int | float) and 0 < memory < math.inf
        return {"shard_rows": int(memory * _ROWS_PER_GB)} | given if sized and memory else given


def load_settings(folder: Path, /, **overrides: Any) -> Settings:
    """The folder's `book.toml`, if it has one, with any overrides that are not None, nested or dotted."""
    path = folder / SETTINGS_FILE
    values = _read(path) if path.is_file() else {}
    _validate(values, str(path))
    for name, value in flatten(overrides):
        *sections, last = name.split(".")
        inner = values
        for section in sections:
            if not isinstance(inner.get(section), dict):
                inner[section] = {}
            inner = inner[section]
        if value is not None:
            inner[last] = value
    settings = _validate(values, "The run's options")
    if settings.reference.file is None:
        return settings
    # The file's figures join the settings, so that they are recorded with the results.
    path = folder / settings.reference.file
    classes, given = _read(path), values["reference"].get("classes", {})
    _validate({"reference": {"classes": classes}}, str(path))
    values["reference"]["classes"] = classes | {
        name: classes.get(name, {}) | own for name, own in given.items()
    }
    return _validate(values, str(path))


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}. Mend it, and save it as UTF-8.") from None


def _validate(values: dict[str, Any], origin: str) -> Settings:
    try:
        return Settings(**values)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(part for part in map(str, first["loc"]) if "[" not in part and not part.isdigit())
        cause = first["msg"].removeprefix("Value error, ")
        end = "" if cause.endswith((".", "?")) else "."
        raise InputError(f"{origin}: {where + ': ' if where else ''}{cause}{end}") from None
