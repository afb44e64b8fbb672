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
from rollrate.report.blocks import Grid, Tile
from rollrate.report.formats import money_unit, show
from rollrate.tables import Table

SHEET_ROWS = (1 << 20) - 1
_NUMBER_FORMATS = {"month": "yyyy-mm", "count": "#,##0", "money": "#,##0.00", "fraction": "0.0000%"}
_NUMBER_FORMATS["percent"] = "0.00%"


def workbook(
    name: str,
    facts: Facts,
    read: Callable[[Table], pl.DataFrame],
    tables: Sequence[Table],
    left_out: Mapping[str, str],
    tiles: Sequence[Tile],
    grids: Iterable[Grid],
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
        writer.opening([*about, *(tile[:3] for tile in tiles)], grids, notes.select("kind", "text").rows())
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

    def opening(
        self, items: Iterable[Sequence[str]], grids: Iterable[Grid], notes: Sequence[tuple[str, str]]
    ) -> None:
        """Some lines of text, then each grid with its figures as numbers, and then the notes."""
        sheet = self.sheet("Summary", {"Item": 56, "Value": 22, "Detail": 22})
        sheet.freeze_panes(0, 0)
        sheet.set_column(3, 12, 22)
        bold, soft = (self.file.add_format(style) for style in ({"bold": True}, {"font_color": "#5b6673"}))
        rows: list[Iterable[tuple[Any, Any]]] = [[(text, None) for text in item] for item in items]
        if notes:
            rows.append(
                [
                    ("Notes", None),
                    (len(notes), None),
                    ("They qualify these figures, and are listed below.", None),
                ]
            )
        for each in grids:
            styles = [self.formats.get(kind) for kind in each.formats]
            rows += [
                [],
                [(each.title, bold)],
                [(heading or "Item", self.heading) for heading in each.headings],
            ]
            rows += [zip(values, styles, strict=True) for values in each.values]
            rows += [[(each.caption, soft)]] * bool(each.caption)
        rows += [[], *([(kind.capitalize(), None), (text, None)] for kind, text in notes)]
        for number, row in enumerate(rows, 1):
            for column, (value, style) in enumerate(row):
                self.cell(sheet, number, column, value, style)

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
