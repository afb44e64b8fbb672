"""Cut a block's records into the cells that a layout wants, and tell data from everything else."""

import re
from collections.abc import Collection

import polars as pl

from rollrate.tapes.grids import Grid
from rollrate.tapes.layout import Layout
from rollrate.tapes.text import Block

_COMPANY_SUFFIX = r" ?(?:N\.?A|INC|L\.?L\.?C|L\.?P|F\.?S\.?B|LTD|SSB|NATIONAL ASSOCIATION)\.?| [A-Z][^,]*"
_NUMBER = re.compile(r"[\d.,/-]*\d")


def column(position: int) -> str:
    return f"c{position}"


class Cutter:
    """Yields a file's data lines as text cells, and counts the lines that are not data."""

    def __init__(self, grid: Grid, layout: Layout, positions: Collection[int]) -> None:
        self.layout, self.positions = layout, sorted(set(positions))
        self.lines = self.not_data = 0
        self.start = _first_data_line(grid, layout)
        self.leading = [cells for line, cells in grid.sample if line < self.start and len(cells) > 2]
        rows = [cells for line, cells in grid.sample if line >= self.start]
        # Some programs drop each line's trailing empty cells. In other files, a short line was cut off.
        short = sum(len(cells) < layout.width for cells in rows)
        self.trimmed = all(cells[-1] for cells in rows) and short > max(1, 0.02 * len(rows))
        self.shortest = min((len(cells) for cells in rows), default=0) if self.trimmed else layout.width
        if layout.header and not self.trimmed:
            named = max(index for index, name in enumerate(layout.header.names, 1) if name)
            self.shortest = min(self.shortest, named)
        if self.trimmed:
            self.shortest = max(self.shortest, 3)

    def cut(self, block: Block) -> pl.DataFrame:
        """`line`, `fault` (why its fields cannot be trusted, if so), and a column for each position."""
        layout, separator = self.layout, re.escape(block.separator)
        if layout.names and block.separator == ",":
            block = _rejoin_names(block, layout.names, layout.width)
        if layout.split_codes and block.separator == ",":
            block = _rejoin_codes(block, layout.width)
        text = pl.col("text")
        width = text.str.count_matches(block.separator, literal=True) + 1
        not_data = [rf"[\s{separator}]*$", "#", r"(grand )?totals?\b", layout.not_data]
        not_data += [
            rf"\s*{separator}\s*".join(map(re.escape, cells[:3])) + rf"\s*({separator}|$)"
            for cells in self.leading
            if any(cells[:3])
        ]
        pattern = (
            "|".join(filter(None, not_data))
            .replace("\\ ", " ")
            .replace("\\\x1f", "\x1f")
            .replace("\\\t", "\t")
        )
        records = block.records.with_columns(
            width=width, is_data=(pl.col("line") >= self.start) & ~text.str.contains(f"(?i)^(?:{pattern})")
        )
        wrong = pl.col("width") < self.shortest
        if not self.trimmed and (records["width"] > layout.width).any():
            filled = text.str.strip_chars_end(block.separator + " ").str.count_matches(
                block.separator, literal=True
            )
            wrong |= filled >= layout.width
        fault = pl.when(wrong).then(
            pl.format("{} fields where the file has {}", "width", pl.lit(layout.width))
        )
        cells = _cells(block, self.positions)
        frame = records.select("line", "is_data", fault=fault).hstack(cells).filter("is_data").drop("is_data")
        self.lines += len(records)
        self.not_data += len(records) - len(frame)
        return frame


def _first_data_line(grid: Grid, layout: Layout) -> int:
    """Data starts below the header, at the first row that is not a title or a further row of headings."""
    for line, cells in grid.sample:
        filled = [cell for cell in cells if cell]
        if layout.header and line <= layout.header.line:
            continue
        counting = filled in ([str(n) for n in range(first, first + len(filled))] for first in (0, 1))
        is_title = not layout.header and len(filled) <= min(3, layout.width // 3)
        if not (counting or is_title) and any(_NUMBER.fullmatch(cell) for cell in filled):
            return line
    return layout.header.line + 1 if layout.header else 1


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


def _rejoin_codes(block: Block, width: int) -> Block:
    """Undo the split in an unquoted "ND,5" or "ND,4,2024-06", on the lines that it made too wide."""
    text = pl.col("text")
    joined = text.str.replace_all(r"(?i)\bND,(?:4,\d{4}-\d\d|[1-7])\b", "ND")
    too_wide = text.str.count_matches(",", literal=True) >= width
    records = block.records.with_columns(pl.when(too_wide).then(joined).otherwise(text).alias("text"))
    return Block.of_records(records, ",")


def _rejoin_names(block: Block, names: tuple[int, ...], width: int) -> Block:
    """Undo the split that an unquoted comma makes in "Some Bank, N.A."."""
    suffix = re.compile(_COMPANY_SUFFIX, re.IGNORECASE)

    def rejoin(text: str) -> list[str]:
        cells = text.split(",")
        # In a file that writes NA for a blank, or a space after every comma, these are not suffixes.
        if "NA" in cells[: names[0] - 1] or (cells[1:2] and cells[1].startswith(" ")):
            return cells
        count = len(cells)
        for at in names:
            while at < len(cells) and len(cells[at - 1]) > 3 and suffix.fullmatch(cells[at]):
                cells[at - 1 : at + 1] = [f"{cells[at - 1]},{cells[at]}"]
        return cells + [""] * (min(count, width) - len(cells))

    if not block.records["text"].str.contains(f"(?i),({_COMPANY_SUFFIX})(,|$)").any():
        return block
    return Block.of((line, rejoin(text)) for line, text in block.records.iter_rows())
