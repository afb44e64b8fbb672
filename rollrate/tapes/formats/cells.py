"""Cut a block's records into the cells that a layout wants, and tell data from everything else."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import InputError
from rollrate.tapes.formats.coded import Coded, Mask, split
from rollrate.tapes.formats.grids import Grid, heading
from rollrate.tapes.formats.layout import Cell, Layout
from rollrate.tapes.formats.repairs import repaired
from rollrate.tapes.formats.text import Block

_FOOTER = r"(?i)^\s*(((grand |sub-?)?totals?|sum)( |:|$)|#( |$))"
# A number or a date, however it is dressed.
_FIGURE = re.compile(r"\W*\d[\d\s.,:'/-]*\W*|[A-Za-z]{3,9}[ -]?\d{4}|[A-Za-z]{3}-\d\d")
_FURTHER_HEADING_ROWS = 4


@dataclass(frozen=True)
class Cells:
    """Some lines of a file, and their columns by position."""

    lines: NDArray[np.int64]
    columns: dict[int, Coded]

    def __len__(self) -> int:
        return len(self.lines)

    def filter(self, keep: Mask) -> "Cells":
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        return Cells(self.lines[rows], {at: column.take(rows) for at, column in self.columns.items()})


class Cutter:
    """Yields a file's data lines as text cells, and counts the lines that are not data."""

    def __init__(self, grid: Grid, layout: Layout, positions: Mapping[Cell, int]) -> None:
        self.name, self.layout, self.positions = grid.name, layout, positions
        self.lines = self.not_data = 0
        self.start = _first_data_line(grid, layout)
        self.leading = [cells for line, cells in grid.sample if line < self.start]
        self.width = layout.width + layout.shift
        self.fewest, self.most, self.most_filled = self._widths(
            [cells for line, cells in grid.sample if line >= self.start]
        )

    def _widths(self, rows: list[list[str]]) -> tuple[int, int, int]:
        """The fewest and the most fields that a sound line has, and the last that it may fill."""
        layout, width = self.layout, self.width
        # Some programs drop each line's trailing empty cells. In other files, a short line was cut off.
        many_short = sum(len(cells) < width for cells in rows) > max(1, 0.02 * len(rows))
        unpublished = bool(layout.widths) and layout.width not in layout.widths
        if all(cells[-1] for cells in rows) and (many_short or unpublished):
            needed = (at for cell, at in self.positions.items() if cell.required)
            widest = max((layout.width, *layout.widths)) + layout.shift
            return max((layout.shortest + layout.shift, *needed)), widest, widest
        named = max(at for at, name in enumerate(layout.header.names, 1) if name) if layout.header else width
        # A spare separator may end every line. On only some lines, it has shifted their values.
        spare = min((len(cells) for cells in rows if len(cells) >= named and any(cells[1:])), default=width)
        return named, max(width, spare), width

    def cut(self, block: Block) -> tuple[Cells, pl.Series]:
        """The data lines, and for each of them why its fields cannot be trusted, if so."""
        block = repaired(block, self.layout)
        columns, widths = split(block.data, block.separator, sorted(set(self.positions.values())))
        is_data = block.lines >= self.start
        doubtful = np.flatnonzero(is_data & self._doubtful(columns))
        if len(doubtful):
            is_data[doubtful] = [
                not self._is_note(line, [cell.strip() for cell in text.split(block.separator)])
                for line, text in block.records[doubtful].iter_rows()
            ]
        cells = Cells(block.lines, columns).filter(is_data)
        self.lines += len(block.lines)
        self.not_data += len(block.lines) - len(cells)
        return cells, self._faults(widths[is_data], self._misshapen(block, widths)[is_data])

    def _misshapen(self, block: Block, widths: NDArray[np.uint32]) -> Mask:
        wrong = (widths < self.fewest) | (widths > self.most)
        if self.most > self.most_filled:
            trimmed = block.records["text"].str.strip_chars_end(block.separator + " \r")
            wrong |= trimmed.str.count_matches(block.separator, literal=True).to_numpy() >= self.most_filled
        return wrong

    def _faults(self, widths: NDArray[np.uint32], wrong: Mask) -> pl.Series:
        faults = Coded.empty(len(wrong)).text
        if not wrong.any():
            return faults
        why = pl.Series(widths[wrong]).cast(pl.String) + f" fields where the file has {self.width}"
        return faults.scatter(np.flatnonzero(wrong), why)

    def _doubtful(self, columns: Mapping[int, Coded]) -> Mask:
        """Picks out the few lines that may not be data, so that only they are examined one by one."""
        layout, text = self.layout, pl.first()

        def found(cell: Cell, test: pl.Expr, if_empty: bool) -> Mask:
            column = columns[self.positions[cell]]
            chosen = column.spellings.to_frame().select(test.fill_null(if_empty))
            return column.where(chosen.to_series().to_numpy())

        cells = (layout.month, layout.terms.get("origination_month"), layout.loan_id, *self.positions)
        probe = next(cell for cell in cells if cell and cell in self.positions)
        headings = [cell for cells in self.leading for cell in cells]
        doubtful = found(probe, ~text.str.contains("[0-9]") | text.str.strip_chars().is_in(headings), True)
        if layout.loan_id in self.positions:
            doubtful |= found(layout.loan_id, text.str.contains(_FOOTER), layout.role != "snapshot")
        return doubtful

    def _is_note(self, line: int, cells: list[str]) -> bool:
        """Whether a line is empty, a footer, a divider, or a repeat of a title or of the headings."""
        first = next(filter(None, cells), None)
        if first is None or re.match(_FOOTER, first):
            return True
        if self.layout.not_data and re.match(self.layout.not_data, first, re.IGNORECASE):
            return True
        names = _names(cells)
        known = [_names(row) for row in self.leading]
        if names in known:
            return True
        if any(len(set(names) & set(row) - {""}) > max(2, len(row) / 2) for row in known):
            raise InputError(
                f"{self.name}, line {line}: the headings start again, with other columns or in another order. "
                "Save each table as a file of its own."
            )
        return False


def _names(cells: list[str]) -> list[str]:
    return ",".join(map(heading, cells)).rstrip(",").split(",")


def _first_data_line(grid: Grid, layout: Layout) -> int:
    """Data starts below the header, at the first row that is not a title or a further row of headings."""
    top = layout.header.line if layout.header else 0
    rows = [(line, cells) for line, cells in grid.sample if line > top]
    for line, cells in rows[: _FURTHER_HEADING_ROWS + 1] if layout.header else rows:
        filled = list(filter(None, cells))
        counting = any(filled == [str(first + n) for n in range(len(filled))] for first in (0, 1))
        is_title = not layout.header and len(filled) <= min(3, layout.width // 3)
        if not (counting or is_title) and any(map(_FIGURE.fullmatch, filled)):
            return line
    return top + 1
