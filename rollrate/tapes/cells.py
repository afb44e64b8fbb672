"""Cut a block's records into the cells that a layout wants, and tell data from everything else."""

import re
from collections.abc import Mapping

import polars as pl

from rollrate.errors import InputError
from rollrate.tapes.grids import Grid, heading
from rollrate.tapes.layout import Cell, Layout
from rollrate.tapes.repairs import repaired
from rollrate.tapes.text import Block

_FOOTER = r"(?i)^\s*(((grand |sub-?)?totals?|sum)( |:|$)|#( |$))"
# A number or a date, however it is dressed.
_FIGURE = re.compile(r"\W*\d[\d\s.,:'/-]*\W*|[A-Za-z]{3,9}[ -]?\d{4}|[A-Za-z]{3}-\d\d")
_FURTHER_HEADING_ROWS = 4


def column(position: int) -> str:
    return f"c{position}"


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

    def cut(self, block: Block) -> pl.DataFrame:
        """`line`, `fault` (why its fields cannot be trusted, if so), and a column for each position."""
        block = repaired(block, self.layout)
        cells = _cells(block, sorted(set(self.positions.values())))
        records = block.records.with_columns(doubtful=cells.select(self._doubtful()).to_series())
        below = pl.col("line") >= self.start
        notes = [
            line
            for line, text in records.filter(below, "doubtful").select("line", "text").iter_rows()
            if self._is_note(line, [cell.strip() for cell in text.split(block.separator)])
        ]
        frame = (
            records.select("line", fault=self._fault(block.separator))
            .hstack(cells)
            .filter(below, ~pl.col("line").is_in(notes))
        )
        self.lines += len(records)
        self.not_data += len(records) - len(frame)
        return frame

    def _fault(self, separator: str) -> pl.Expr:
        text = pl.col("text")
        width = text.str.count_matches(separator, literal=True) + 1
        wrong = ~width.is_between(self.fewest, self.most)
        if self.most > self.most_filled:
            filled = (
                text.str.strip_chars_end(separator + " \r").str.count_matches(separator, literal=True) + 1
            )
            wrong |= filled > self.most_filled
        return pl.when(wrong).then(pl.format("{} fields where the file has {}", width, pl.lit(self.width)))

    def _doubtful(self) -> pl.Expr:
        """Picks out the few lines that may not be data, so that only they are examined one by one."""
        layout = self.layout
        cells = (layout.month, layout.terms.get("origination_month"), layout.loan_id, *self.positions)
        probe = pl.col(
            column(next(self.positions[cell] for cell in cells if cell and cell in self.positions))
        )
        headings = [cell for cells in self.leading for cell in cells]
        doubtful = ~probe.str.contains("[0-9]") | probe.str.strip_chars().is_in(headings)
        if layout.loan_id in self.positions:
            ids = pl.col(column(self.positions[layout.loan_id]))
            doubtful |= ids.str.contains(_FOOTER).fill_null(layout.role != "snapshot")
        return doubtful.fill_null(True)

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
    rows = [(line, list(filter(None, cells))) for line, cells in grid.sample if line > top]
    for line, filled in rows[: _FURTHER_HEADING_ROWS + 1] if layout.header else rows:
        counting = any(filled == [str(first + n) for n in range(len(filled))] for first in (0, 1))
        is_title = not layout.header and len(filled) <= min(3, layout.width // 3)
        if not (counting or is_title) and any(map(_FIGURE.fullmatch, filled)):
            return line
    return top + 1


def _cells(block: Block, positions: list[int]) -> pl.DataFrame:
    # A first line of full width tells the parser how many columns to expect.
    ruler = (block.separator * positions[-1] + "\n").encode()
    frame = pl.read_csv(
        ruler + block.data,
        separator=block.separator,
        has_header=False,
        infer_schema=False,
        quote_char=None,
        truncate_ragged_lines=True,
        columns=[position - 1 for position in positions],
    )
    frame.columns = [column(position) for position in positions]
    return frame.slice(1)
