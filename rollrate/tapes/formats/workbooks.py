"""A workbook's sheets. Each is read as a full rectangle, so one that is mostly empty is refused before that."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError

from rollrate.errors import InputError
from rollrate.settings.tapes import name_matches
from rollrate.tapes.formats import limits
from rollrate.tapes.formats.sources import Source, seekable

# A cell that is only formatted has no value, and takes no room.
_FILLED = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*(?<!/)>\s*<(?:\w+:)?(?:v|is|f)\b""")
_CHUNK_BYTES = 1 << 22
_REMEDY = "Delete whatever lies outside the table, and save it again. Ctrl+End goes to a sheet's last cell."


def read_sheets(source: Source, ignore: Sequence[str]) -> Iterator[tuple[str, CalamineSheet, bool]]:
    """Each filled sheet, with its name as a tape and whether it is the workbook's only one."""
    with seekable(source) as file:
        data = file.read()
    sheets, passed_over = [], 0
    with _opening(source.name):
        workbook, parts = CalamineWorkbook.from_filelike(io.BytesIO(data)), _xlsx_parts(data)
    for title in workbook.sheet_names:
        name = f"{source.name}/{title}"
        if any(name_matches(name, pattern) for pattern in ignore):
            passed_over += 1
            continue
        with _opening(name):
            if title in parts:
                with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(parts[title]) as part:
                    _check_extent(name, *_filled(part))
            sheet = workbook.get_sheet_by_name(title)
        if sheet.end is not None:
            if title not in parts and (sheet.end[0] + 1) * (sheet.end[1] + 1) > limits.SPARSE_CELLS:
                _check_extent(name, *_filled_in(sheet))
            sheets.append((name, sheet))
    only = len(sheets) + passed_over == 1
    for name, sheet in sheets:
        yield source.name if only else name, sheet, only


@contextmanager
def _opening(name: str) -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError(f"{name} has a password. Save it again with none.") from None
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        if "Cell limit" in str(error):
            raise InputError(f"{name} has a cell far from its data. {_REMEDY}") from None
        raise InputError(f"{name} cannot be opened as a workbook ({error}). Save or copy it again.") from None


def _xlsx_parts(data: bytes) -> dict[str, str]:
    """Each sheet's file within an .xlsx workbook. Nothing for the other kinds."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        book, links = (
            ElementTree.fromstring(archive.read(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        members = set(archive.namelist())
    targets = {link.get("Id"): str(PurePosixPath("/xl", link.get("Target", "")))[1:] for link in links}
    return {
        sheet.get("name", ""): targets[value]
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.attrib.items()
        if key.endswith("}id") and targets.get(value) in members
    }


def _filled(part: IO[bytes]) -> tuple[Counter[int], Counter[int]]:
    """The filled cells in each row and in each column, counted from 1, from a sheet's XML."""
    rows, columns, rest = Counter[bytes](), Counter[bytes](), b""
    while chunk := part.read(_CHUNK_BYTES):
        # A cell's opening tag and the next one must be seen together.
        text = rest + chunk
        cut = text.rfind(b"row>") + 1 or len(text)
        found, rest = _FILLED.findall(text, 0, cut), text[cut:]
        columns.update(column for column, _ in found)
        rows.update(row for _, row in found)
    return (
        Counter({int(row): count for row, count in rows.items()}),
        Counter(
            {sum((x - 64) * 26**at for at, x in enumerate(name[::-1])): n for name, n in columns.items()}
        ),
    )


def _filled_in(sheet: CalamineSheet) -> tuple[Counter[int], Counter[int]]:
    """The same from a sheet that has been loaded, a row at a time."""
    rows, columns = Counter[int](), Counter[int]()
    for row, cells in enumerate(sheet.iter_rows(), 1):
        if cells.count("") < len(cells):
            first = sheet.end[1] + 2 - len(cells) if sheet.end else 1
            filled = [column for column, cell in enumerate(cells, first) if cell != ""]
            rows[row] = len(filled)
            columns.update(filled)
    return rows, columns


def _check_extent(name: str, rows: Counter[int], columns: Counter[int]) -> None:
    """Refuse a large sheet if most of its rows or columns, or nearly all of its cells, are empty."""
    height, width = max(rows, default=0), max(columns, default=0)
    allowed = max(limits.SPARSE_CELLS, min(4 * len(rows) * len(columns), 100 * rows.total()))
    if height * width > allowed or (width > limits.COLUMNS >= len(columns)):
        letters, left = "", width
        while left:
            left, letter = divmod(left - 1, 26)
            letters = chr(65 + letter) + letters
        raise InputError(
            f"{name} has a cell far from its data: it reaches {letters}{height}, but only {len(rows):,} rows and "
            f"{len(columns):,} columns are used. {_REMEDY}"
        )
