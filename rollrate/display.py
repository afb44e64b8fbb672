"""How results and their notes show in a notebook and at a prompt."""

import warnings
from collections.abc import Iterable, Sequence
from html import escape

import pandas as pd
import polars as pl

from rollrate.notes import Note

_SHOWN_ROWS = 12


def to_pandas(frame: pl.DataFrame, notes: Iterable[Note] = ()) -> pd.DataFrame:
    """The frame for a user, with its notes as text in `attrs["notes"]`."""
    table = frame.to_pandas()
    table.attrs["notes"] = [f"{kind}: {text}" for kind, text, *_ in notes]
    return table


def notes_frame(notes: Iterable[Note]) -> pd.DataFrame:
    return pd.DataFrame([note[:2] for note in notes], columns=["kind", "text"], dtype="str")


def warn_of(notes: Iterable[Note]) -> None:
    """Give one warning, from the caller's caller, of all the notes that are more than information."""
    if lines := [f"{kind}: {text}" for kind, text, *_ in notes if kind != "info"]:
        warnings.warn("\n".join(lines), stacklevel=3)


def as_text(title: str, table: pd.DataFrame, notes: Sequence[Note]) -> str:
    rows = [table.to_string(index=False, max_rows=_SHOWN_ROWS, float_format=_number)] if len(table) else []
    return "\n".join([title, *rows, *(f"{kind}: {text}" for kind, text, *_ in notes if kind != "info")])


def as_html(title: str, table: pd.DataFrame, notes: Sequence[Note]) -> str:
    """Everything is escaped, since any of it may come from a tape."""
    rows = (
        table.to_html(index=False, max_rows=_SHOWN_ROWS, float_format=_number, border=0) if len(table) else ""
    )
    items = "".join(f"<li><b>{kind}</b>: {escape(text)}</li>" for kind, text, *_ in notes if kind != "info")
    return f"<div><p><b>{escape(title)}</b></p>{rows}<ul>{items}</ul></div>"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


class Shown:
    """A result that shows as a title, a table and its notes."""

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._shown())

    def _repr_html_(self) -> str:
        return as_html(*self._shown())
