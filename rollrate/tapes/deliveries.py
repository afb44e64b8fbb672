"""A book's files, each parsed once into a cache, and the order in which they restate each other."""

import hashlib
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl
from pydantic import BaseModel, TypeAdapter

from rollrate.errors import InputError
from rollrate.notes import Note, collect_notes, note
from rollrate.progress import progress
from rollrate.settings import Settings
from rollrate.settings.base import suggest
from rollrate.settings.tapes import AssetClass
from rollrate.tapes.formats.grids import Grid, Header, open_grids
from rollrate.tapes.formats.layout import Layout
from rollrate.tapes.formats.sources import find_files, reading
from rollrate.tapes.mapping.mapped import check_mapping
from rollrate.tapes.parse import Parser
from rollrate.tapes.recognise import recognise
from rollrate.threads import in_threads


class Tape(BaseModel):
    """One parsed table: a file, a member of an archive, or a sheet."""

    file: str
    sha256: str = ""
    """Of the file in the folder, which for a member is its outermost archive."""
    folder: str
    """Its file's folder in the cache."""
    layout: str
    role: str
    asset_class: AssetClass
    currency: str | None
    lines: int = 0
    not_data: int = 0
    first_month: date | None = None
    last_month: date | None = None
    headings: list[str] = []
    unreadable: dict[str, int] = {}
    notes: list[Note] = []
    parts: dict[str, list[str]] = {"monthly": [], "terms": [], "rejects": []}
    """Parquet files of each kind of record, by their paths within the cache."""


TAPES = TypeAdapter(list[Tape])
_INDEX = "tapes.json"
_SPREADSHEET_ROWS = 1 << 20


def read_deliveries(folder: Path, settings: Settings, cache_folder: Path) -> list[Tape]:
    """Every tape in the folder, earliest delivery first. A file that is already in the cache is not parsed."""
    files = find_files(folder, settings.tape.ignore)
    if settings.mapping:
        check_mapping(settings.mapping)
    # A file is read a block at a time, which takes well under 1 GB.
    parsed = in_threads(
        lambda name: read_file(files[name], name, settings, cache_folder),
        files,
        math.ceil(settings.memory_gb),
    )
    tapes = [tape for found in parsed for tape in found]
    if not tapes:
        raise InputError(
            f"{folder} is empty: it holds no tapes. Put the loan tapes in it. "
            "Hidden files, temporary files and documents do not count."
        )
    _check_book(folder, tapes, settings)
    for remark in (remark for tape in tapes for remark in tape.notes):
        note(*remark)
    by_month = settings.tape.order == "month"
    return sorted(tapes, key=lambda tape: ((by_month and tape.last_month) or date.min, _natural(tape.file)))


def parse_ahead(folder: Path, name: str, settings: Settings, cache: Path) -> None:
    """Parse one of `find_files(folder)` into the cache. Any number of processes may do so at once.

    A fault in the input is left for `read_deliveries`, so that the same one is reported whoever parses first.
    """
    with suppress(InputError):
        if settings.mapping:
            check_mapping(settings.mapping)
        if path := find_files(folder, settings.tape.ignore).get(name):
            read_file(path, name, settings, cache)


def _natural(name: str) -> list[list[str | int]]:
    """Sorts v2 before v10, and tape.csv before tape-fixed.csv."""
    pieces = [piece for part in name.lower().split("/") for piece in part.split(".")]
    return [
        [int(run) if index % 2 else run for index, run in enumerate(re.split(r"(\d+)", piece))]
        for piece in pieces
    ]


def file_hash(path: Path, name: str) -> str:
    with reading(name):
        if path.exists() and not path.is_file():
            raise InputError(f"{name} is not an ordinary file. Move it out of the folder.")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache
def _reader_version() -> bytes:
    """Changes whenever the readers do, so that a corrected reader parses old files again."""
    package = Path(__file__).parents[1]
    shared = (package / f"{name}.py" for name in ("fields", "months", "shortcuts"))
    sources = sorted([*(package / "tapes").rglob("*.py"), *shared])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def read_file(path: Path, name: str, settings: Settings, cache_folder: Path) -> list[Tape]:
    """The tapes in one file. Its folder in the cache appears whole or not at all."""
    progress(name)
    before = path.stat() if path.exists() else None
    sha256 = file_hash(path, name)
    relevant = settings.model_dump_json(
        include={"tape", "mapping", "inputs"}, exclude={"tape": {"max_rejected", "order"}}
    )
    key = hashlib.sha256(_reader_version() + f"{sha256}{name}{relevant}".encode()).hexdigest()[:24]
    if not (cache_folder / key).exists():
        cache_folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache_folder, prefix=".") as scratch:
            work = Path(scratch) / key
            work.mkdir()
            with collect_notes() as notes:
                tapes = list(_parse_file(path, name, settings, work))
            tapes[0].notes = notes
            for tape in tapes:
                tape.sha256 = sha256
            after = path.stat()
            if before and (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
                raise InputError(
                    f"{name} changed while it was being read. Run again when the copy has finished."
                )
            (work / _INDEX).write_bytes(TAPES.dump_json(tapes))
            try:
                work.rename(cache_folder / key)
            except OSError:
                # Another process may have finished the same file first.
                if not (cache_folder / key / _INDEX).exists():
                    raise
    return TAPES.validate_json((cache_folder / key / _INDEX).read_bytes())


def unknown_layout(grid: Grid) -> InputError:
    if not grid.sample:
        return InputError(f"{grid.name} is empty. Copy it again, or move it out of the folder.")
    return InputError(
        f"{grid.name} is in no known layout. If it is a servicer's own tape, `rollrate inspect` drafts a mapping "
        "for book.toml. If it is not a tape, move it out of the folder or list it under tape.ignore."
    )


def _parse_file(path: Path, name: str, settings: Settings, work: Path) -> Iterator[Tape]:
    strangers, found = [], False
    with reading(name):
        for index, grid in enumerate(open_grids(path, name, settings.tape)):
            if layout := recognise(grid, settings):
                found = True
                yield _parse_grid(grid, layout, work, str(index))
            elif grid.kind == "sheet":
                strangers.append(grid)
                note("warning", f"The sheet {grid.name} is in no known layout and was not read.")
            else:
                raise unknown_layout(grid)
    if not found:
        raise (
            unknown_layout(strangers[0])
            if strangers
            else InputError(f"{name} holds no tapes. Move it out of the folder.")
        )


def _parse_grid(grid: Grid, layout: Layout, work: Path, prefix: str) -> Tape:
    tape = Tape(
        file=grid.name,
        folder=work.name,
        layout=layout.name,
        role=layout.role,
        asset_class=layout.asset_class,
        currency=layout.currency,
        headings=layout.header.names if layout.header else [],
    )
    parser = Parser(grid, layout)
    months: list[date] = []
    for number, frames in enumerate(parser):
        progress(f"{grid.name}: {parser.cutter.lines:,} lines")
        for kind, frame in frames.items():
            if not frame.is_empty():
                part = f"{prefix}-{kind}-{number}.parquet"
                frame.write_parquet(
                    work / part, compression="lz4", statistics=False, row_group_size=len(frame)
                )
                tape.parts[kind].append(f"{work.name}/{part}")
        dated = pl.col("last_payment_month" if "last_payment_month" in frames["monthly"].columns else "month")
        months += filter(None, frames["monthly"].select(dated.min(), dated.max().alias("last")).row(0))
    tape.lines, tape.not_data = parser.cutter.lines, parser.cutter.not_data
    tape.first_month, tape.last_month = min(months, default=None), max(months, default=None)
    tape.unreadable = dict(parser.unreadable)
    if tape.lines == tape.not_data:
        note("warning", f"{grid.name} has headings but no data.")
    if tape.lines == _SPREADSHEET_ROWS:
        note(
            "warning",
            f"{grid.name} has as many rows as a spreadsheet can hold, so it may have been cut short.",
        )
    return tape


def _check_book(folder: Path, tapes: list[Tape], settings: Settings) -> None:
    """Refuse files that cannot make one book, and settings that name a column which no file has."""
    if not any(tape.role in ("history", "snapshot") for tape in tapes):
        raise InputError(
            f"{folder} has no monthly history: {tapes[0].file} is only {tapes[0].layout}. "
            "Add the performance or loan file that goes with it."
        )
    for other in tapes:
        if other.asset_class != tapes[0].asset_class:
            raise InputError(
                f"{tapes[0].file} holds {tapes[0].asset_class} loans and {other.file} holds {other.asset_class} "
                "loans. A book is one portfolio, so give each its own folder."
            )
    header = Header(0, [name for tape in tapes for name in tape.headings])
    named = {f"inputs.{name}": extra.column for name, extra in settings.inputs.items()}
    if settings.mapping:
        named |= {f"mapping.columns.{name}": column for name, column in settings.mapping.columns.items()}
    for setting, column in named.items():
        if not header.position(column):
            hint = suggest(column, header.names) if header.names else "These files have no headings to go by."
            raise InputError(
                f"No file in {folder} has the column {column}, which book.toml gives as {setting}. {hint}"
            )
