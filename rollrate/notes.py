"""Remarks that qualify a result. The pipeline stores them beside it; elsewhere they are warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

Kind = Literal["warning", "assumed", "skipped", "info"]


class Note(NamedTuple):
    kind: Kind
    text: str


_collected: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def note(kind: Kind, text: str) -> None:
    """Record a remark, in whole sentences that a reader of the report can act on."""
    notes = _collected.get()
    if notes is None:
        if kind != "info":
            warnings.warn(text, stacklevel=2)
    elif Note(kind, text) not in notes:
        notes.append(Note(kind, text))


@contextmanager
def collect_notes() -> Iterator[list[Note]]:
    """Gather the remarks made inside the block."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
