"""A closed period: the figures that were reported, and all that they rested on. Nothing changes it."""

import hashlib
from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from rollrate.errors import InputError
from rollrate.tables import Table

CHAMPION_FILE, SEVERITY_FILE = "monthly-model.json", "severity.json"


class Signed(BaseModel):
    """Who did something to a period, when, and why."""

    at: datetime
    by: str
    reason: str = ""


class Close(BaseModel):
    model_config = ConfigDict(frozen=True)

    number: int
    """Its place among the book's closes, from 1."""
    period: date
    closed: Signed
    release: str
    settings: dict[str, Any]
    hashes: dict[str, str]
    """The SHA-256 of each of its files."""
    reopened: Signed | None = Field(default=None, exclude=True)
    folder: str = Field(default="", exclude=True)

    def file(self, name: str) -> bytes | None:
        """One of its files, if it has one of that name. One that has changed is refused."""
        if name not in self.hashes:
            return None
        path = Path(self.folder, name)
        data = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(data).hexdigest() != self.hashes[name]:
            raise InputError(
                f"{path} is missing, or has changed since {self.period:%Y-%m} was closed. Restore it from a copy of "
                "the home, or reopen the period with `rollrate reopen`."
            )
        return data

    def scan(self, table: Table) -> pl.LazyFrame:
        """A table as it was. Whatever was declared after the close is empty."""
        data = self.file(file_of(table))
        return table.with_every_column(table.empty().lazy() if data is None else pl.scan_parquet(data))

    def read(self, table: Table) -> pl.DataFrame:
        return self.scan(table).collect()


Closes = Sequence[Close]
"""A book's closes that stand, oldest first."""


def file_of(table: Table) -> str:
    return f"{table.name}.parquet"


def latest_before(closes: Closes, month: date) -> Close | None:
    return next((close for close in reversed(closes) if close.period < month), None)
