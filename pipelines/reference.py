"""The manual's reference pages, written from the declarations of tables and settings."""

import json
import sys
import types
import typing
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from pydantic_core import PydanticUndefined, to_jsonable_python

from rollrate.allowance.restatements import POSITIONS
from rollrate.settings import Settings
from rollrate.settings.base import Section
from rollrate.steps.graph import STEPS
from rollrate.storage.closes import CLOSED, CLOSES
from rollrate.storage.lineage import LINEAGE, NOTES
from rollrate.tables import Table

_GENERATED = "<!-- Written by `make docs`. Edit the declarations, not this page. -->"


def tables_page() -> str:
    lines = [
        "# Tables",
        _GENERATED,
        "Every table is in `warehouse.duckdb`, and has a `book` column besides those listed. Its key is `book` and "
        "the columns in bold. Rates and probabilities are fractions, a month is the date of its first day, and "
        "money is in the tape's currency. The tables of a skipped step are empty, and `notes` says why.",
    ]
    for group, steps in groupby(STEPS, key=lambda step: step.group):
        lines += [
            f"## {group.replace('_', ' ').capitalize()}",
            *(_table(table) for step in steps for table in step.tables),
        ]
    closed = (
        "These exist once a period has been [closed](allowance.md#closing-a-period). Each of the following is the "
        "table of that name as it was closed, with `period` added to its key, for the closes that stand: "
        f"{', '.join(f'`{name}`' for name in CLOSED)}."
    )
    lines += [
        "## Closed periods",
        closed,
        _table(CLOSES),
        _table(replace(POSITIONS, name="closed_positions")),
    ]
    return "\n\n".join([*lines, "## About the runs", _table(NOTES), _table(LINEAGE)]) + "\n"


def _table(table: Table) -> str:
    rows = ["| Column | Unit | Meaning |", "|---|---|---|"]
    for column in table.columns:
        name = f"**`{column.name}`**" if column in table.key else f"`{column.name}`"
        values = f" One of {', '.join(f'`{value}`' for value in column.values)}." if column.values else ""
        rows.append(f"| {name} | {column.unit} | {column.description}{values} |")
    if table.extras:
        rows.append("| `extra_<name>` | | Each input that the book declares. |")
    return f"### `{table.name}`\n\n{table.description}\n\n" + "\n".join(rows)


def settings_page() -> str:
    lines = [
        "# Settings",
        _GENERATED,
        "A book's settings are in `book.toml`, beside its tapes. The file is optional. A name that is not listed "
        "here is an error.",
    ]
    return "\n\n".join([*lines, *_section(Settings, "")]) + "\n"


def _section(section: type[Section], path: str) -> Iterator[str]:
    rows = ["| Setting | Default | Meaning |", "|---|---|---|"]
    inner: list[str] = []
    for name, field in section.model_fields.items():
        nested = next(
            (t for t in _parts(field.annotation) if isinstance(t, type) and issubclass(t, Section)), None
        )
        if nested:
            named = ".<name>" if typing.get_origin(field.annotation) is dict else ""
            inner += _section(nested, f"{path}{name}{named}.")
            continue
        default = field.get_default(call_default_factory=True)
        shown = (
            "required"
            if default is PydanticUndefined
            else ""
            if default is None
            else f"`{json.dumps(to_jsonable_python(default))}`"
        )
        choices = [f'`"{part}"`' for part in _parts(field.annotation) if isinstance(part, str)]
        listed = f" Choose from {', '.join(choices)}." if choices else ""
        rows.append(
            f"| `{field.alias or name}` | {shown} | {' '.join((field.description or '').split())}{listed} |"
        )
    yield f"## `[{path[:-1]}]`" if path else "## Top level"
    if path and section.__doc__:
        yield " ".join(section.__doc__.split("\n\n")[0].split())
    yield from ["\n".join(rows)] if len(rows) > 2 else []
    yield from inner


def _parts(annotation: Any) -> Iterator[Any]:
    """The classes and literal values within a type."""
    if typing.get_origin(annotation) is typing.Annotated:
        yield from _parts(typing.get_args(annotation)[0])
    elif typing.get_args(annotation):
        yield from (part for argument in typing.get_args(annotation) for part in _parts(argument))
    elif annotation is not types.NoneType:
        yield annotation


PAGES = {"tables.md": tables_page, "settings.md": settings_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (Path(sys.argv[1]) / file).write_text(page(), "utf-8")
