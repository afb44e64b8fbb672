"""A book's result tables as a formatted workbook. Text is written as text, so none can become a formula."""

import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import polars as pl
from xlsxwriter import Workbook

from rollrate.panel.panel import Facts
from rollrate.progress import progress
from rollrate.report.blocks import Tile
from rollrate.report.formats import money_unit, show
from rollrate.tables import Table

SHEET_ROWS = (1 << 20) - 1
_NUMBER_FORMATS = {"month": "yyyy-mm", "count": "#,##0", "money": "#,##0.00", "fraction": "0.0000%"}


def workbook(
    name: str,
    facts: Facts,
    read: Callable[[Table], pl.DataFrame],
    tables: Sequence[Table],
    left_out: Mapping[str, str],
    tiles: Sequence[Tile],
    notes: pl.DataFrame,
) -> bytes:
    """A summary, the contents, what the columns mean, and a sheet for each table not in `left_out`.

    `left_out` gives a reason for each table that it names.
    """
    buffer = io.BytesIO()
    with Workbook(buffer, {"constant_memory": True, "use_zip64": True}) as file:
        writer = SheetWriter(file)
        about = [
            (
                "Book",
                name,
                "Synthetic data: it says nothing about real loans." if facts.synthetic else "",
            ),
            ("Cut-off", show(facts.cut_off), ""),
            ("Currency", money_unit(facts.currency), ""),
        ]
        remarks = [(kind.capitalize(), "", text) for kind, text in notes.select("kind", "text").iter_rows()]
        writer.prose("Summary", {"Item": 28, "Value": 22, "Detail": 110}, [*about, *tiles, *remarks])
        writer.prose(
            "Contents",
            {"Table": 32, "Holds": 90, "Left out because": 60},
            [(table.name, table.description, left_out.get(table.name, "")) for table in tables],
            linked=[table.name for table in tables if table.name not in left_out],
        )
        written = [table for table in tables if table.name not in left_out]
        writer.prose(
            "Columns",
            {"Table": 32, "Column": 28, "Unit": 10, "Meaning": 100},
            [(table.name, c.name, c.unit, c.description) for table in written for c in table.columns],
        )
        for table in written:
            progress(table.name)
            writer.table(table, read(table))
    return buffer.getvalue()


def _sheet_name(table: str) -> str:
    return table[:31]


class SheetWriter:
    def __init__(self, file: Workbook) -> None:
        self.file = file
        self.heading = file.add_format({"bold": True, "font_color": "white", "bg_color": "#17406f"})
        self.wrapped = file.add_format({"text_wrap": True, "valign": "top"})
        self.plain = file.add_format()
        self.formats = {unit: file.add_format({"num_format": code}) for unit, code in _NUMBER_FORMATS.items()}

    def prose(
        self, name: str, widths: Mapping[str, int], rows: Iterable[Sequence[str]], linked: Sequence[str] = ()
    ) -> None:
        """`linked` names the tables whose names lead to their sheets."""
        sheet = self.sheet(name, widths)
        for number, row in enumerate(rows, 1):
            for column, text in enumerate(row):
                if column == 0 and text in linked:
                    sheet.write_url(number, 0, f"internal:'{_sheet_name(text)}'!A1", string=text)
                else:
                    self.cell(sheet, number, column, text, self.wrapped)

    def table(self, table: Table, frame: pl.DataFrame, name: str = "") -> None:
        units = {column.name: column.unit for column in table.columns}
        sheet = self.sheet(name or _sheet_name(table.name), {series.name: _width(series) for series in frame})
        sheet.autofilter(0, 0, len(frame), frame.width - 1)
        formats = [self.formats.get(units.get(name, "")) for name in frame.columns]
        for number, row in enumerate(frame.iter_rows(), 1):
            for column, value in enumerate(row):
                self.cell(sheet, number, column, value, formats[column])

    def sheet(self, name: str, widths: Mapping[str, int]) -> Any:
        sheet = self.file.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        for column, (heading, width) in enumerate(widths.items()):
            sheet.set_column(column, column, width)
            sheet.write_string(0, column, heading, self.heading)
        return sheet

    def cell(self, sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
        if value is None or value == "":
            return
        if isinstance(value, str) and value.startswith("<r>"):
            # XlsxWriter would copy this into the file as markup.
            sheet.write_rich_string(row, column, value[:1], self.plain, value[1:])
        elif isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value)):
            sheet.write_string(row, column, show(value), style)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif isinstance(value, date):
            sheet.write_datetime(row, column, value, style)
        else:
            sheet.write_number(row, column, value, style)


def _width(series: pl.Series) -> int:
    """Wide enough for the heading with its filter button, and for the longest value."""
    if series.dtype == pl.String:
        longest = max(map(len, series.drop_nulls().head(1000)), default=0)
    elif series.dtype.is_numeric():
        largest: Any = series.abs().max()
        longest = max(10, len(f"-{largest or 0:,.2f}"))
    else:
        longest = 8
    return min(60, max(len(series.name) + 4, longest + 2))
