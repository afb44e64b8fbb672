"""`warehouse.duckdb`: every book's tables, built beside the old file and renamed into place.

A DuckDB file admits one writer or many readers. No process of ours ever writes to the file that people open.
"""

import re
from collections import defaultdict
from pathlib import Path

import duckdb
import polars as pl

from resources.fingerprints import CODE, digest
from rollrate import system
from rollrate.allowance.closes import Close, file_of
from rollrate.storage.closes import CLOSED, CLOSES, closes_of, empty_closed, log_of
from rollrate.storage.home import Home
from rollrate.storage.lineage import LINEAGE, NOTES, lineage_of, notes_of
from rollrate.storage.manifest import StoredTable, published_books
from rollrate.storage.status import recorded_failure

# Extensions would be downloaded, and nothing may leave the machine.
OFFLINE: dict[str, str | bool | int | float | list[str]] = {"autoinstall_known_extensions": False}
BUILT = ".warehouse.built"
"""In the lake: a fingerprint of the file, and of what it was built from."""
# BI drivers and most notebooks have it.
_READ_BY_DUCKDB_1 = {"storage_compatibility_version": "v1.0.0"}
# Otherwise DuckDB keeps what it has copied, in up to 80% of the machine's memory.
_BOUNDED = {"memory_limit": "1GB", "threads": "2"}


def quoted(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def unglobbed(path: Path) -> str:
    """A path that DuckDB will not take for a pattern."""
    return re.sub(r"([\[*?])", r"[\1]", str(path))


def build_warehouse(home: Home) -> None:
    """Replace the file, unless it shows the published results already. The caller holds the warehouse's lock."""
    record, contents = home.lake / BUILT, _contents(home)
    if contents and record.exists() and record.read_bytes() == _record(home, contents):
        return
    building = home.path / ".warehouse-building.duckdb"
    for leftover in home.path.glob(f"{building.name}*"):
        if leftover.is_file():
            leftover.unlink()
    with duckdb.connect(building, config=OFFLINE | _READ_BY_DUCKDB_1 | _BOUNDED) as db:
        fill_warehouse(db, home)
        # Closing does this too, but says nothing if the disk is full, and leaves the file empty.
        db.execute("CHECKPOINT")
    # A log that a notebook left for the old file must not be replayed into the new one.
    home.warehouse.with_name(f"{home.warehouse.name}.wal").unlink(missing_ok=True)
    system.replace(building, home.warehouse)
    # Another book may have been published meanwhile.
    if contents and contents == _contents(home):
        record.write_bytes(_record(home, contents))


def _contents(home: Home) -> str | None:
    """A fingerprint of what the warehouse should hold."""
    books = {
        book: (
            manifest.as_built(),
            recorded_failure(home, book),
            closes_of(home, book),
        )
        for book, manifest in published_books(home).items()
    }
    return (code := CODE.fingerprint()) and digest(code, home.path, books)


def _record(home: Home, contents: str) -> bytes:
    """It changes too if someone removes the file or writes to it."""
    files = {
        path.name: path.stat() for path in sorted(home.path.glob(f"{home.warehouse.name}*")) if path.is_file()
    }
    return digest(contents, [(name, each.st_size, each.st_mtime_ns) for name, each in files.items()]).encode()


def fill_warehouse(db: duckdb.DuckDBPyConnection, home: Home) -> None:
    """Make every book's published tables in an empty database."""
    books = published_books(home)
    tables: dict[str, dict[str, StoredTable]] = defaultdict(dict)
    for book, manifest in books.items():
        for entry in manifest.steps.values():
            for name, stored in entry.tables.items():
                tables[name][book] = stored

    db.begin()
    db.execute(f"CREATE MACRO lake_file(part) AS {_home_expression(home)} || 'lake/' || part")
    for name, by_book in tables.items():
        selects = (_select(book, stored) for book, stored in by_book.items())
        kind = "VIEW" if any(stored.large for stored in by_book.values()) else "TABLE"
        db.execute(f'CREATE {kind} "{name}" AS {" UNION ALL BY NAME ".join(selects)}')
    failed = {book: [failure.text(book)] for book in books if (failure := recorded_failure(home, book))}
    notes = {book: notes_of(manifest, failed.get(book, ())) for book, manifest in books.items()}
    lineage = {book: lineage_of(manifest) for book, manifest in books.items()}
    for table, frames in ((NOTES, notes), (LINEAGE, lineage)):
        rows = pl.concat(frame.select(pl.lit(book).alias("book"), pl.all()) for book, frame in frames.items())
        db.from_arrow(rows.to_arrow()).create(table.name)
    _add_closes(db, home, {book: closes for book in books if (closes := closes_of(home, book))})
    db.commit()


def _add_closes(db: duckdb.DuckDBPyConnection, home: Home, books: dict[str, list[Close]]) -> None:
    """The log of closes, and views of the files of those that stand."""
    if not books:
        return
    logs = (
        log_of(home, closes).select(pl.lit(book).alias("book"), pl.all()) for book, closes in books.items()
    )
    db.from_arrow(pl.concat(logs).to_arrow()).create(CLOSES.name)
    for name, table in CLOSED.items():
        selects = [
            f"SELECT {quoted(book)} AS book, DATE {quoted(close.period)} AS period, * FROM read_parquet("
            f"lake_file({quoted(path.relative_to(home.lake).as_posix())}), hive_partitioning = false)"
            for book, closes in books.items()
            for close in closes
            if not close.reopened and (path := Path(close.folder, file_of(table))).name in close.hashes
        ]
        if selects:
            db.execute(f'CREATE VIEW "{name}" AS {" UNION ALL BY NAME ".join(selects)}')
        else:
            db.from_arrow(
                empty_closed(name).insert_column(0, pl.Series("book", [], pl.String)).to_arrow()
            ).create(name)


def _select(book: str, stored: StoredTable) -> str:
    files = ", ".join(f"lake_file({quoted(f'{book}/{part}')})" for part in stored.parts)
    return f"SELECT {quoted(book)} AS book, * FROM read_parquet([{files}], hive_partitioning = false)"


def _home_expression(home: Home) -> str:
    """SQL for the home's path, so that views keep working in a home that was moved or copied.

    DuckDB has no function for a database's own folder that a view can use, but its default folder for
    temporary files lies beside the file. Where that was changed, the path at the time of building serves.
    """
    beside = f"regexp_extract(current_setting('temp_directory'), {quoted(f'^(.*){home.warehouse.name}[.]tmp$')}, 1)"
    found = f"ends_with(current_setting('temp_directory'), {quoted(home.warehouse.name + '.tmp')})"
    path = f"CASE WHEN {found} THEN {beside} ELSE {quoted(f'{home.path}/')} END"
    return rf"regexp_replace({path}, '([\[*?])', '[\1]', 'g')"
