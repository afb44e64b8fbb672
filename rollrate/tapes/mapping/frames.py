"""A frame in rollrate's own field names, written as a tape so that the same readers and rules apply to it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from rollrate.errors import InputError
from rollrate.fields import REPAYMENTS
from rollrate.notes import note
from rollrate.settings.base import flatten
from rollrate.tapes.mapping.mapped import MAPPABLE

_LIVE = ("current", "dpd30", "dpd60", "dpd90", "unknown")
_EXITS = ("prepaid", "matured", "liquidated", "removed")
_CODES = {"status": _LIVE + _EXITS, "exit": ("none", *_EXITS), "repayment": REPAYMENTS}


def write_frame(
    frame: pd.DataFrame | pl.DataFrame | pl.LazyFrame, folder: Path, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Write the frame into the folder, and return the settings that read it, under their dotted names."""
    rows, given = _as_polars(frame), dict(flatten(settings))
    rows.write_parquet(folder / "frame")
    columns = {name: name for name in rows.columns if name in MAPPABLE}
    # The panel's own name for it.
    if (
        "state" in rows.columns
        and "status" not in columns
        and rows["state"].cast(pl.String).is_in(_CODES["status"]).all()
    ):
        columns["status"] = "state"
    named = {
        name.removeprefix("mapping.columns."): column
        for name, column in given.items()
        if name.startswith("mapping.columns.")
    }
    columns = {name: column for name, column in columns.items() if column not in named.values()} | named
    for choices in (("loan_id",), ("month",), ("status", "months_late", "days_late", "next_due_date")):
        if not set(choices) & set(columns):
            raise InputError(f"The frame has no column {' or '.join(choices)}. Rename the one that holds it.")
    inputs = [
        column for name, column in given.items() if name.startswith("inputs.") and name.endswith(".column")
    ]
    if unread := [name for name in rows.columns if name not in (*columns.values(), *inputs)]:
        note("warning", f"These columns of the frame are no fields, and were not read: {', '.join(unread)}.")
    return {
        **{f"tape.{kind}_unit": "fraction" for kind in ("rate", "ltv", "ratio")},
        **{f"mapping.columns.{name}": column for name, column in columns.items()},
        **{
            f"mapping.{field}.{code}": [code]
            for field, codes in _CODES.items()
            if field in columns and not any(name.startswith(f"mapping.{field}.") for name in given)
            for code in codes
        },
    }


def _as_polars(frame: pd.DataFrame | pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"Give a pandas or Polars frame; got {type(frame).__name__}.")
    flat = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    if flat.columns.has_duplicates:
        raise InputError(
            f"The frame has two columns named {flat.columns[flat.columns.duplicated()][0]}. Rename or remove one."
        )
    return pl.DataFrame([_column(values).alias(str(name)) for name, values in flat.items()])


def _column(values: pd.Series) -> pl.Series:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.end_time
    try:
        return pl.Series(values, nan_to_null=True)
    except (pa.ArrowException, TypeError, ValueError):
        # Its values are of mixed types, so they are left to the readers as text.
        return pl.Series(values.astype("string"))
