"""Columns of text held as their spellings, so that each spelling is checked and converted once."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
_thread = threading.local()


@dataclass(frozen=True)
class Coded:
    spellings: pl.Series
    """NULL for an empty cell, and then only what some row holds. A spelling may be listed more than once."""
    codes: NDArray[np.uint32]
    """Each row's place in `spellings`."""

    @classmethod
    def of(cls, text: pl.Series) -> "Coded":
        filled = text.is_not_null().to_numpy()
        spellings = pl.concat([pl.Series([None], dtype=pl.String), text.drop_nulls()])
        return cls(spellings, np.cumsum(filled, dtype=np.uint32) * filled)

    @classmethod
    def empty(cls, rows: int) -> "Coded":
        return cls(pl.Series([None], dtype=pl.String), np.zeros(rows, np.uint32))

    @property
    def is_empty(self) -> bool:
        return len(self.spellings) == 1

    @property
    def text(self) -> pl.Series:
        return self.spread(self.spellings)

    def spread(self, values: pl.Series) -> pl.Series:
        """Each row's value, given each spelling's."""
        return values.new_from_index(0, len(self.codes)) if self.is_empty else values[pl.Series(self.codes)]

    def where(self, chosen: Mask) -> Mask:
        """The rows that hold one of the chosen spellings."""
        return chosen.take(self.codes) if chosen.any() else np.zeros(len(self.codes), bool)

    def without(self, chosen: Mask) -> "Coded":
        """The same, with an empty cell wherever it had one of the chosen spellings."""
        emptied = Coded(self.spellings, np.where(self.where(chosen), np.uint32(0), self.codes))
        return emptied.take(np.arange(len(self.codes)))

    def take(self, rows: NDArray[np.intp]) -> "Coded":
        codes = self.codes.take(rows)
        used = np.zeros(len(self.spellings), bool)
        used[0] = used[codes] = True
        if used.all():
            return Coded(self.spellings, codes)
        renumbered = np.cumsum(used, dtype=np.uint32) - np.uint32(1)
        return Coded(self.spellings[np.flatnonzero(used)], renumbered.take(codes))


def count_lines(data: bytes) -> int:
    from rollrate.tapes.formats import scanner

    return scanner.count_lines(np.frombuffer(data, np.uint8))


def _scratch(size: int) -> NDArray[np.uint32]:
    """Room that this thread uses again for each block, because the system is slow to hand out fresh memory."""
    if len(getattr(_thread, "room", ())) < size:
        _thread.room = np.empty(size + size // 4, np.uint32)
    return _thread.room[:size]


def split(data: bytes, separator: str, positions: Sequence[int]) -> tuple[dict[int, Coded], NDArray[Any]]:
    """The columns at these positions, counted from 1, and each line's number of fields."""
    from rollrate.tapes.formats import scanner

    if len(data) >= 1 << 32:
        raise OverflowError("A block must be smaller than 4 GiB.")
    lines, raw = count_lines(data), np.frombuffer(data, np.uint8)
    columns = np.full(max(positions), -1)
    columns[np.array(positions) - 1] = range(len(positions))
    codes, widths = np.zeros((len(positions), lines), np.uint32), np.empty(lines, np.uint32)
    spans = _scratch(len(positions) * (lines + 1) * 2).reshape(len(positions), lines + 1, 2)
    spans[:, 0] = 0
    counts = scanner.scan(raw, ord(separator), columns, codes, spans, widths).tolist()

    def spellings(column: int) -> pl.Series:
        count = counts[column] + 1
        valid = np.full(count // 8 + 1, 0xFF, np.uint8)
        valid[0] = 0xFE
        buffers = (valid, *scanner.pack(raw, spans[column, :count]))
        return pl.Series(pa.Array.from_buffers(pa.large_string(), count, list(map(pa.py_buffer, buffers))))

    return {at: Coded(spellings(column), codes[column]) for column, at in enumerate(positions)}, widths
