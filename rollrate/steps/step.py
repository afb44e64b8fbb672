"""The declaration of a step: a function that takes what it needs as arguments, and returns what it made.

A parameter's name says what it is given, so the signature is the step's only statement of what it reads:

- a table's name gives that table, as the `pl.DataFrame`, `pl.LazyFrame` or `Shards` that it is annotated with;
- an `Artifact`'s name gives that object, or None if the step that makes it was skipped;
- `last_` and the name of one of the step's own artifacts gives it as the last run left it;
- the name of a function in `views.py` gives its result, with its own parameters filled in the same way;
- a field of `Context` gives that field.

A home keeps a step's results for as long as its arguments and the code stay the same. So a step reads nothing else,
and has nothing to add if it is handed its own `last_` results with the same arguments.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import polars as pl
from pydantic import BaseModel

from rollrate.allowance.closes import Closes
from rollrate.models.learning.tracking import Registry, Tracker
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.tables import Table

T = TypeVar("T")
Files = Callable[[str], bytes | None]
"""Gives a file's contents by its name, if there is such a file."""


@dataclass(frozen=True)
class Artifact(Generic[T]):
    """Something that a step makes which is not a table, such as a fitted model. Homes hold its files' names."""

    name: str
    dump: Callable[[T], Mapping[str, bytes]]
    load: Callable[[Files], T | None]

    @classmethod
    def in_file(
        cls, name: str, file: str, encode: Callable[[T], bytes], decode: Callable[[bytes], T]
    ) -> Self:
        return cls(
            name,
            lambda value: {file: encode(value)},
            lambda files: decode(data) if (data := files(file)) else None,
        )


def as_json(name: str, file: str, kind: type[BaseModel]) -> Artifact[Any]:
    return Artifact.in_file(
        name, file, lambda value: value.model_dump_json().encode(), kind.model_validate_json
    )


Made = Mapping[Any, Any]
"""Frames under their tables' names, and objects under their `Artifact`s."""

Build = Callable[..., Made | Iterable[Made]]
"""Returns all that it made, or yields it a shard at a time. Raising `TooLittleData` skips the step."""


@dataclass(frozen=True)
class Check:
    name: str
    table: Table
    description: str
    find_faults: Callable[[pl.DataFrame], list[str]]
    blocking: bool = True
    """Otherwise each fault is a warning."""
    suspect: pl.Expr | bool = True
    """The rows that it is given, of a table too large to hold."""


@dataclass(frozen=True, eq=False)
class Step:
    build: Build
    group: str
    doing: str
    """What a line of progress says."""
    tables: Sequence[Table]
    """The first is its main result, which the others detail or describe."""
    keeps: Sequence[Artifact[Any]] = ()
    checks: Sequence[Check] = ()
    title: str = ""
    """What a reader calls it, if it can be skipped."""
    reads: Sequence[Table] = field(default=(), repr=False)
    """The tables that its parameter `results` gives, for a step that reads too many to name one by one."""
    stored_as: str = ""
    """Its name in homes, where that is not its main table's. It must never change."""

    @property
    def main(self) -> str:
        return self.tables[0].name

    @property
    def name(self) -> str:
        """Its key in a manifest, and its `step` in `notes` and `lineage`."""
        return self.stored_as or self.main


def step(group: str, doing: str, tables: Sequence[Table], **options: Any) -> Callable[[Build], Step]:
    """Declare a step. The `options` are the other fields of `Step`."""
    return lambda build: Step(build, group, doing, tables, **options)


@dataclass(frozen=True)
class Folders:
    """Where a book's files are."""

    tapes: Path
    macro: Path | None
    scenarios: Path | None
    cache: Path
    """For parsed tapes."""
    origin: str = ""
    """The tapes' folder as a home records it."""
    last_origin: str | None = None
    """The same for the results that this run replaces, if that was another folder."""
    report: str | None = None
    """Where in the home the report will be."""


@dataclass(frozen=True)
class Context:
    """What whoever runs the steps supplies."""

    settings: Settings
    folders: Folders
    track: Tracker
    registry: Callable[[str], Registry]
    """Gives a task's registry."""
    spread: Spread
    retrain: bool = False
    closes: Closes = ()
