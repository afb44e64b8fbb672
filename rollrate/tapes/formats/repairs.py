"""Mend the lines of a comma-separated file whose writer did not quote the commas inside its values."""

import re

import polars as pl

from rollrate.tapes.formats.layout import Layout
from rollrate.tapes.formats.text import Block

COMPANY_SUFFIX = r"(?i: ?(?:N\.?A|INC|L\.?L\.?C|L\.?P|F\.?S\.?B|LTD|SSB|NATIONAL ASSOCIATION)\.?| [A-Z][^,]*)"


def repaired(block: Block, layout: Layout) -> Block:
    if block.separator == "," and layout.names:
        return _rejoin_names(block, [at + layout.shift for at in layout.names], layout.width + layout.shift)
    if block.separator == "," and layout.split_codes:
        return _rejoin_codes(block, layout.width)
    return block


def _rejoin_codes(block: Block, width: int) -> Block:
    """Undo the split in an unquoted "ND,5" or "ND,4,2024-06", on the lines that it made too wide."""
    text = pl.col("text")
    joined = text.str.replace_all(r"(?i)\bND,(?:4,\d{4}-\d\d|[1-7])\b", "ND")
    too_wide = text.str.count_matches(",", literal=True) >= width
    records = block.records.with_columns(pl.when(too_wide).then(joined).otherwise(text).alias("text"))
    return Block.of_records(records, ",")


def _rejoin_names(block: Block, names: list[int], width: int) -> Block:
    """Undo the split that an unquoted comma makes in "Some Bank, N.A."."""
    suffix = re.compile(COMPANY_SUFFIX)

    def rejoin(text: str) -> list[str]:
        cells = text.split(",")
        # In a file that writes NA for a blank, or a space after every comma, these are not suffixes.
        if "NA" in cells[: names[0] - 1] or (cells[1:2] and cells[1].startswith(" ")):
            return cells
        count = len(cells)
        for at in names:
            while at < len(cells) and len(cells[at - 1]) > 3 and suffix.fullmatch(cells[at]):
                if cells[at] == "NA" and len(cells) <= width:
                    break
                cells[at - 1 : at + 1] = [f"{cells[at - 1]},{cells[at]}"]
        return cells + [""] * (min(count, width) - len(cells))

    if not block.records["text"].str.contains(f",{COMPANY_SUFFIX}(,|$)").any():
        return block
    return Block.of((line, rejoin(text)) for line, text in block.records.iter_rows())
