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
_TOTAL = r"(sub[- ]?)?(totals?|totaal|totale|totales|summe|gesamt(summe)?|zwischensumme|sous-total|sum)"
TOTAL_LABEL = rf"(?i)(^|[\s*]){_TOTAL}([\s:*]|$)"
"""Finds the label of a total or a subtotal, such as "North Total"."""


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
        self.totals: list[tuple[int, list[str]]] = []
        """A lender's total and subtotal lines so far, with their cells."""
        self.groups: list[tuple[int, str]] = []
        """Its group headings so far."""
        self.start = _first_data_line(grid, layout)
        self.leading = [cells for line, cells in grid.sample if line < self.start]
        self.width = layout.width + layout.shift
        self.usually_filled = np.median([sum(map(bool, cells)) for _, cells in grid.sample] or [0])
        top = layout.header.line if layout.header else 0
        self.groups += [
            (line, label)
            for line, cells in grid.sample
            if top < line < self.start and (label := group_label(cells))
        ]
        self.opening = len(self.groups)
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
        block, ended = repaired(block, self.layout), block.ended
        columns, widths = split(block.data, block.separator, sorted(set(self.positions.values())))
        is_data = block.lines >= self.start
        doubtful = np.flatnonzero(is_data & self._doubtful(columns))
        if len(doubtful):
            is_data[doubtful] = [
                not self._is_note(line, [cell.strip() for cell in text.split(block.separator)])
                for line, text in block.records[doubtful].iter_rows()
            ]
        if not ended and is_data[-1] and widths[-1] < self.fewest:
            self._refuse_if_cut_short(block)
        cells = Cells(block.lines, columns).filter(is_data)
        self.lines += len(block.lines)
        self.not_data += len(block.lines) - len(cells)
        return cells, self._faults(widths[is_data], self._misshapen(block, widths)[is_data])

    def _refuse_if_cut_short(self, block: Block) -> None:
        """The short last line may be a footer. If it begins as the line above does, it is half a record."""
        *above, last = (
            re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", text.split(block.separator)[0]))
            for text in block.records["text"].tail(2)
        )
        if all(shape.startswith(last) for shape in above):
            raise InputError(
                f"{self.name} is cut short: it stops in the middle of line {block.lines[-1]:,}. Let the copy "
                "finish, or copy it again. If the file is whole, delete that line."
            )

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
        if layout.own:
            doubtful |= found(layout.loan_id, text.str.contains(TOTAL_LABEL), True)
            filled = sum((column.codes > 0).astype(np.int16) for column in columns.values())
            doubtful |= filled <= max(1, len(columns) // 2)
        return doubtful

    def _is_note(self, line: int, cells: list[str]) -> bool:
        """Whether a line is empty, a footer, a divider, or a repeat of a title or of the headings."""
        first = next(filter(None, cells), None)
        if first is None:
            return True
        if self._is_total_or_group(line, cells, first) if self.layout.own else re.match(_FOOTER, first):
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

    def _is_total_or_group(self, line: int, cells: list[str], first: str) -> bool:
        """A borrower may be called Total Fitness, so the word alone does not make a line with an id a total."""
        at = self.positions[self.layout.loan_id]
        loan = cells[at - 1] if at <= len(cells) else ""
        sparse = not loan or sum(map(bool, cells)) < 0.6 * self.usually_filled
        labelled = any(re.search(TOTAL_LABEL, cell) for cell in (cells if not loan else [first]))
        alone = re.fullmatch(rf"(?i)\W*(grand )?{_TOTAL}\W*", first)
        if re.search(TOTAL_LABEL, loan) or (labelled and sparse) or alone:
            self.totals.append((line, cells))
            return True
        if re.match(r"#( |$)|(?i:page \d+)", first):
            return True
        if label := group_label(cells):
            # A title that each page repeats does not end the group.
            if _names(cells) not in [_names(row) for row in self.leading[: len(self.leading) - self.opening]]:
                self.groups.append((line, label))
            return True
        return False


def group_label(cells: list[str]) -> str | None:
    """The name in a line such as "Branch: North", which heads a group and holds no loan."""
    filled = list(filter(None, cells))
    if len(filled) == 2 and filled[0].endswith(":"):
        return filled[1]
    if len(filled) == 2 and re.fullmatch(r"[^\d:]+: .+", filled[0]) and not _FIGURE.fullmatch(filled[1]):
        filled.pop()
    if len(filled) == 1 and re.search(r"[\s:]|^\D\D+$", filled[0]):
        return filled[0].split(":", 1)[-1].strip() or filled[0]
    return None


def _names(cells: list[str]) -> list[str]:
    """A line's cells, without the page number that a repeated title may carry."""
    return (
        ",".join(re.sub(r"^page\d+(of\d+)?$", "page", heading(cell)) for cell in cells).rstrip(",").split(",")
    )


def _first_data_line(grid: Grid, layout: Layout) -> int:
    """Data starts below the header, at the first row that is not a title or a further row of headings."""
    top = layout.header.line if layout.header else 0
    rows = [] if grid.repeats_lines else [(line, cells) for line, cells in grid.sample if line > top]
    for line, cells in rows[: _FURTHER_HEADING_ROWS + 1] if layout.header else rows:
        filled = list(filter(None, cells))
        counting = any(filled == [str(first + n) for n in range(len(filled))] for first in (0, 1))
        is_title = not layout.header and len(filled) <= min(3, layout.width // 3)
        is_title |= layout.own and group_label(cells) is not None
        if not (counting or is_title) and any(map(_FIGURE.fullmatch, filled)):
            return line
    return top + 1
