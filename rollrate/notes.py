"""Remarks that qualify a result. The pipeline stores them beside it; elsewhere they are warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

Kind = Literal["warning", "assumed", "skipped", "info"]
Stake = float | tuple[str, ...] | None
"""The money that a note bears on: an amount, the balances of some products, or by default the whole book's."""
A_WHOLE_FIGURE = sys.float_info.max
"""The stake of a figure that is withheld or does not stand. It outranks any amount, and JSON has no infinity."""


class Note(NamedTuple):
    kind: Kind
    text: str
    stake: Stake = None
    plain: str = ""
    """The same for a committee, if the text names tables or settings that only an analyst needs."""


_collected: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def note(kind: Kind, text: str, stake: Stake = None, plain: str = "") -> None:
    """Record a remark, in whole sentences that a reader of the report can act on."""
    notes = _collected.get()
    if notes is None:
        if kind != "info":
            warnings.warn(text, stacklevel=2)
    elif not any(each.kind == kind and each.text == text for each in notes):
        notes.append(Note(kind, text, stake, plain))


@contextmanager
def collect_notes() -> Iterator[list[Note]]:
    """Gather the remarks made inside the block."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
