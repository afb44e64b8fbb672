"""A book's files, each parsed once into a cache, and the order in which they restate each other."""

import hashlib
import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl
from pydantic import BaseModel, TypeAdapter

from rollrate import system
from rollrate.errors import InputError
from rollrate.notes import Note, collect_notes, note
from rollrate.progress import progress
from rollrate.settings import Settings
from rollrate.settings.base import suggest
from rollrate.settings.tapes import AssetClass, name_matches
from rollrate.tapes.formats.grids import Grid, Header, open_grids
from rollrate.tapes.formats.layout import FILE, GROUP, Layout, part_of_cell, positions
from rollrate.tapes.formats.sources import find_files, reading
from rollrate.tapes.formats.subtotals import WrongTotal
from rollrate.tapes.mapping.mapped import check_mapping
from rollrate.tapes.mapping.wide import headings, lengthened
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
    product: AssetClass | None = None
    own: bool = False
    """Read through the book's mapping."""
    repeats_lines: bool = False
    """Its months are across the columns, so `lines` counts each line once for each of its months."""
    impossible: dict[str, int] = {}
    missing: int = 0
    wrong_totals: list[WrongTotal] = []
    further_key: str | None = None
    """A column that would tell apart the lines which share an id."""
    notes: list[Note] = []
    parts: dict[str, list[str]] = {"monthly": [], "terms": [], "rejects": []}
    """Parquet files of each kind of record, by their paths within the cache."""


TAPES = TypeAdapter(list[Tape])
_INDEX = "tapes.json"
_SPREADSHEET_ROWS = 1 << 20
_AFTER_PARSING = {"vanished", "complete", "cumulative", "payment_frequency", "accrual"}


def read_deliveries(folder: Path, settings: Settings, cache_folder: Path) -> list[Tape]:
    """Every tape in the folder, earliest delivery first. A file that is already in the cache is not parsed."""
    files = find_files(folder, settings.tape.ignore)
    check_mapping(settings)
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
    _pass_on_notes(tapes)
    by_month = settings.tape.order == "month"
    return sorted(tapes, key=lambda tape: ((by_month and tape.last_month) or date.min, _natural(tape.file)))


def several(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} (and {len(names) - 1:,} more like it)"


def _pass_on_notes(tapes: list[Tape]) -> None:
    """What is said of many files alike is said once."""
    alike: dict[tuple[object, ...], list[tuple[str, Note]]] = defaultdict(list)
    for tape in tapes:
        for remark in tape.notes:
            alike[remark.kind, remark.stake, *remark.text.split(tape.file)].append((tape.file, remark))
    for group in alike.values():
        name, remark = group[0]
        names = list(dict.fromkeys(file for file, _ in group))
        note(*remark._replace(text=remark.text.replace(name, several(names), 1)))


def unparsed(folder: Path, settings: Settings, cache: Path) -> Iterator[str]:
    """The names of the files that are not in the cache. One that cannot be read is left for `read_deliveries`."""
    for name, path in find_files(folder, settings.tape.ignore).items():
        with suppress(InputError):
            if not (cache / _cache_key(file_hash(path, name), name, settings)).exists():
                yield name


def parse_ahead(folder: Path, name: str, settings: Settings, cache: Path) -> None:
    """Parse one of `find_files(folder)` into the cache. Any number of processes may do so at once.

    A fault in the input is left for `read_deliveries`, so that the same one is reported whoever parses first.
    """
    with suppress(InputError):
        check_mapping(settings)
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


def _cache_key(sha256: str, name: str, settings: Settings) -> str:
    relevant = settings.model_dump_json(
        include={"tape", "mapping", "inputs", "products", "events"},
        exclude={"tape": {"max_rejected", "order"}, "mapping": _AFTER_PARSING},
    )
    return hashlib.sha256(_reader_version() + f"{sha256}{name}{relevant}".encode()).hexdigest()[:24]


def read_file(path: Path, name: str, settings: Settings, cache_folder: Path) -> list[Tape]:
    """The tapes in one file. Its folder in the cache appears whole or not at all."""
    progress(name)
    before = path.stat() if path.exists() else None
    sha256 = file_hash(path, name)
    key = _cache_key(sha256, name, settings)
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
                system.replace(work, cache_folder / key)
            except OSError:
                # Another process may have finished the same file first.
                if not (cache_folder / key / _INDEX).exists():
                    raise
    return TAPES.validate_json((cache_folder / key / _INDEX).read_bytes())


class UnknownLayout(InputError):
    """A file can be opened, but nothing says what its columns are."""


def unknown_layout(grid: Grid) -> InputError:
    if not grid.sample:
        return InputError(f"{grid.name} is empty. Copy it again, or move it out of the folder.")
    return UnknownLayout(
        f"{grid.name} is in no known layout. If it is a lender's own export, `rollrate init` writes a mapping for "
        "book.toml, and `rollrate inspect` shows one. If it holds no loans and no losses, move it out of the folder "
        "or list it under tape.ignore."
    )


def _parse_file(path: Path, name: str, settings: Settings, work: Path) -> Iterator[Tape]:
    strangers, found = [], False
    with reading(name):
        for index, opened in enumerate(open_grids(path, name, settings.tape)):
            grid = lengthened(opened, settings.mapping) if settings.mapping else opened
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
        product=layout.product,
        own=layout.own,
        repeats_lines=grid.repeats_lines,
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
    tape.unreadable, tape.impossible = dict(parser.unreadable), dict(parser.impossible)
    tape.missing, tape.wrong_totals = parser.missing, parser.wrong_totals()
    tape.further_key = _further_key(grid, layout) if layout.own and layout.role == "history" else None
    if tape.lines == tape.not_data:
        note("warning", f"{grid.name} has headings but no data.")
    if tape.lines == _SPREADSHEET_ROWS:
        note(
            "warning",
            f"{grid.name} has as many rows as a spreadsheet can hold, so it may have been cut short.",
        )
    return tape


def _further_key(grid: Grid, layout: Layout) -> str | None:
    """The first unmapped column that tells apart all the sampled lines which share an id and a date."""
    found, header = positions(layout, grid), layout.header or Header(0, [])
    keys = [cell for cell in (layout.loan_id, layout.month) if cell]
    key = [
        found[cell] for cell in (*keys, *(part_of_cell(p) for k in keys for p in k.parts)) if cell in found
    ]
    rows = {
        tuple(cells) for line, cells in grid.sample if line > header.line and len(cells) >= len(header.names)
    }
    rows = {cells for cells in rows if all(cells[at - 1] for at in key)}

    def is_unique(places: list[int]) -> bool:
        return len({tuple(cells[at - 1] for at in places) for cells in rows}) == len(rows)

    spare = [at for at in range(1, len(header.names) + 1) if at not in found.values()]
    return (
        None
        if is_unique(key)
        else next((header.names[at - 1] for at in spare if is_unique([*key, at])), None)
    )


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
        columns = headings(settings.mapping)
        named |= {
            f"mapping.columns.{name}": at[0] for name, at in columns.items() if at[0] not in (FILE, GROUP)
        }
    for events in settings.events:
        found = [tape.file for tape in tapes if tape.role == "events"]
        if not any(name_matches(file, pattern) for file in found for pattern in events.files):
            raise InputError(
                f"No file in {folder} fits {' or '.join(events.files)}, which book.toml gives as events.files. "
                "Without it, charge-offs would count as payoffs. Add the file, or mend the pattern."
            )
    for setting, column in named.items():
        if not header.position(column):
            hint = suggest(column, header.names) if header.names else "These files have no headings to go by."
            raise InputError(
                f"No file in {folder} has the column {column}, which book.toml gives as {setting}. {hint}"
            )
