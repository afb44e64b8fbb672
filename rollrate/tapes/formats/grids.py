"""Text, workbook sheets and Parquet as one thing: numbered records of text cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import chain, islice, pairwise, zip_longest
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from rollrate.errors import InputError
from rollrate.months import from_number
from rollrate.settings.tapes import Form, TapeSettings
from rollrate.tapes.formats import limits, xml
from rollrate.tapes.formats.sources import Source, open_sources, seekable
from rollrate.tapes.formats.text import UNIT_SEPARATOR, Block, text_blocks
from rollrate.tapes.formats.workbooks import read_sheets

_SAMPLE_ROWS = 200
_BLOCK_ROWS = 100_000


@lru_cache(maxsize=10_000)
def heading(text: str) -> str:
    """A column heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]

    def position(self, name: str) -> int | None:
        """Where a column is, counted from 1. An exact spelling beats a loose one."""
        if name in self.names:
            return self.names.index(name) + 1
        loose = [heading(candidate) for candidate in self.names]
        return loose.index(heading(name)) + 1 if heading(name) and heading(name) in loose else None


class Grid:
    """One table of cells. Readers recognise it from `sample`, and then `blocks` is read once."""

    def __init__(
        self,
        name: str,
        blocks: Iterator[Block],
        form: Form,
        kind: str = "text",
        spelt_with: str | None = None,
        repeats_lines: bool = False,
    ) -> None:
        """A grid that is made from another keeps the separator that it was `spelt_with`, and may repeat its lines."""
        self.name, self.form, self.kind, self.repeats_lines = name, form, kind, repeats_lines
        first = next(blocks, None) or Block.of([])
        self.blocks = chain([first], blocks)
        self.separator = spelt_with or first.separator
        rows = islice(first.rows(), 50 * _SAMPLE_ROWS)
        self.sample = list(islice(((line, cells) for line, cells in rows if any(cells)), _SAMPLE_ROWS))
        _check_columns(name, max((len(cells) for _, cells in self.sample), default=0))

    def header(self, names: Collection[str], needed: int | None = None) -> Header | None:
        """The first row that holds all of these headings, or `needed` of them."""
        wanted = {heading(name) for name in names}
        for line, cells in self.sample[:50]:
            if len(wanted & set(map(heading, cells))) >= (needed or len(wanted)):
                return Header(line, cells)
        return None

    def stacked_headers(self) -> Iterator[Header]:
        """Headings that run over two rows, as with "Current" above "Balance". Neither row has a figure."""
        for (_, upper), (line, lower) in pairwise(self.sample[:50]):
            if min(sum(map(bool, upper)), sum(map(bool, lower))) >= max(2, len(lower) / 2) and not any(
                re.fullmatch(r"[\W\d]*\d[\W\d]*", cell) for cell in (*upper, *lower)
            ):
                yield Header(
                    line, [" ".join(pair).strip() for pair in zip_longest(upper, lower, fillvalue="")]
                )

    def shifted(self, shift: int) -> "Grid":
        """The sample as it would be without its first columns, or with an empty one before them."""
        view = copy(self)
        view.sample = [(line, [""] * -shift + cells[max(shift, 0) :]) for line, cells in self.sample]
        return view

    def rows_like(self, patterns: dict[int, str]) -> list[list[str]]:
        """The sampled rows whose cells, counted from 1, match these patterns."""
        rows = [cells for _, cells in self.sample]
        for at, pattern in patterns.items():
            matches = re.compile(pattern, re.IGNORECASE).fullmatch
            rows = [cells for cells in rows if len(cells) >= at and matches(cells[at - 1])]
        return rows


def usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def open_grids(path: Path, name: str, settings: TapeSettings) -> Iterator[Grid]:
    """Every table in a file. Each must be read before the next is asked for."""
    for source in open_sources(path, name, settings.ignore):
        form = settings.form(source.name)
        if source.is_workbook:
            for title, sheet, only in read_sheets(source, settings.ignore):
                _check_columns(title, sheet.width)
                blocks = _sheet_blocks(sheet.to_python(skip_empty_area=False), form.decimal or ".")
                yield Grid(title, blocks, settings.form(title), "workbook" if only else "sheet")
            continue
        with source.open() as stream:
            start = stream.read(200)
        if xml.is_xml(start):
            for table, blocks in xml.tables(source):
                yield Grid(source.name + table, blocks, form.model_copy(update={"decimal": "."}), "xml")
        elif start.startswith(b"PAR1"):
            yield Grid(source.name, _parquet_blocks(source, form.decimal or "."), form, "parquet")
        else:
            yield Grid(source.name, text_blocks(source, form.encoding), form)


def _check_columns(name: str, count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns, and the limit is {limits.COLUMNS:,}. "
            "Check that it is a tape with one record on each line."
        )


def _sheet_blocks(rows: list[list[Any]], decimal: str) -> Iterator[Block]:
    for start in range(0, len(rows), _BLOCK_ROWS):
        part = enumerate(rows[start : start + _BLOCK_ROWS], start + 1)
        yield Block.of((line, [_cell_text(cell, decimal) for cell in cells]) for line, cells in part)


def _cell_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        # Spreadsheets keep 15 digits. A longer whole number keeps its exponent, which marks it as rounded.
        return f"{cell:.15g}".replace(".", decimal)
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _column_text(name: str, dtype: pl.DataType, decimal: str) -> pl.Expr:
    values = pl.col(name)
    if isinstance(dtype, pl.Extension):
        # pandas stores a monthly period as the months since 1970.
        monthly = dtype.ext_name() == "pandas.period" and '"M"' in (dtype.ext_metadata() or "")
        values = from_number(values.ext.storage() + 1970 * 12) if monthly else pl.lit("")
    elif dtype.is_nested() or dtype in (pl.Duration, pl.Binary):
        values = pl.lit("")
    text = values.cast(pl.String).fill_null("")
    return text.str.replace(".", decimal, literal=True) if dtype.is_numeric() else text


def _parquet_blocks(source: Source, decimal: str) -> Iterator[Block]:
    """The column names as line 1, then the rows."""
    with seekable(source) as file:
        try:
            parquet = pq.ParquetFile(file)
            names = [name for name in parquet.schema_arrow.names if not name.startswith("__index_level_")]
            _check_columns(source.name, len(names))
            head, line = Block.of([(1, names)]).records, 2
            for batch in parquet.iter_batches(_BLOCK_ROWS, columns=names):
                frame = pl.DataFrame(batch.rename_columns([f"c{i}" for i in range(batch.num_columns)]))
                cells = [_column_text(name, dtype, decimal) for name, dtype in frame.schema.items()]
                records = frame.select(
                    line=pl.int_range(pl.len(), dtype=pl.Int64) + line,
                    text=pl.concat_str(cells, separator=UNIT_SEPARATOR).str.replace_all(r"[\r\n]", " "),
                )
                line += len(records)
                records, head = pl.concat([head, records]), head.clear()
                yield Block.of_records(records)
        except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError) as error:
            raise InputError(
                f"{source.name} is damaged Parquet ({error}). Export or copy it again."
            ) from None
