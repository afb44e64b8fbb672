"""A home: the folder that holds one installation's inbox, results and reports."""

import json
import os
import re
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from rollrate import system
from rollrate.errors import InputError
from rollrate.settings import HOME_MARKER

FORMAT_VERSION = 1
HOME_VARIABLE = "ROLLRATE_HOME"


def book_name(text: str) -> str:
    """A name that is safe as a folder, a Dagster partition and an MLflow name."""
    return re.sub(r"[^\w.-]+|\.{2,}", "-", text).strip("-.")[:80].rstrip("-.") or "book"


def name_fault(home: "Home", name: str) -> str:
    """Why the name cannot be a new book's on every system, or nothing if it can or the book exists."""
    books = home.books()
    if name in books:
        return ""
    if name != book_name(name):
        return f'"{name}" cannot name a book. Use letters, digits, dots and dashes, as in {book_name(name)}.'
    if system.is_reserved(name):
        return (
            f'"{name}" cannot name a book, because Windows keeps it for a device. Use book-{name} or another.'
        )
    twin = next((book for book in books if book.casefold() == name.casefold()), None)
    return f'"{name}" differs only in case from the book {twin}. Use that name, or another.' if twin else ""


def write_atomically(path: Path, data: bytes) -> None:
    """A reader finds the old file or the new one, and never a part of either."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        system.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@dataclass(frozen=True)
class Home:
    path: Path

    @classmethod
    def locate(cls, given: Path | None = None) -> Self:
        """The home, which may not exist yet. One that a newer release wrote is refused."""
        home = cls(Path(given or os.environ.get(HOME_VARIABLE) or "rollrate-home").expanduser().resolve())
        marker = home.path / HOME_MARKER
        if marker.exists():
            try:
                version = int(json.loads(marker.read_bytes())["format"])
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{marker} is damaged. Restore it from a copy of the home.") from None
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{home.path} has format version {version}, and this rollrate reads up to {FORMAT_VERSION}. "
                    "Upgrade rollrate, or use another home."
                )
        return home

    def create(self) -> Self:
        try:
            for folder in (self.inbox, self.macro, self.scenarios, self.lake):
                folder.mkdir(parents=True, exist_ok=True)
            if not (self.path / HOME_MARKER).exists():
                write_atomically(self.path / HOME_MARKER, json.dumps({"format": FORMAT_VERSION}).encode())
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(
                f"{self.path} cannot be used as a home: {error.strerror}. Choose another with --home."
            ) from None
        return self

    @property
    def inbox(self) -> Path:
        return self.path / "inbox"

    @property
    def macro(self) -> Path:
        return self.path / "macro"

    @property
    def scenarios(self) -> Path:
        return self.path / "scenarios"

    @property
    def lake(self) -> Path:
        return self.path / "lake"

    @property
    def warehouse(self) -> Path:
        return self.path / "warehouse.duckdb"

    def books(self) -> list[str]:
        """Every book that a run has begun, whether or not it has results."""
        return sorted(path.name for path in self.lake.glob("*/") if not path.name.startswith("."))

    def report(self, book: str) -> Path:
        return self.path / "reports" / book / "index.html"

    def summary(self, book: str) -> Path:
        return self.report(book).with_name("summary.html")

    def lock(self, name: str) -> FileLock:
        """A lock between processes, which ends with the process that holds it."""
        (self.lake / ".locks").mkdir(parents=True, exist_ok=True)
        return FileLock(self.lake / ".locks" / name)

    def is_locked(self, name: str) -> bool:
        """False also in a home that may only be read, where that cannot be asked."""
        try:
            with self.lock(name).acquire(timeout=0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def portable(self, path: Path) -> str:
        """A path that still holds if the home is moved. `home.path / it` gives it back."""
        path = path.resolve()
        return (path.relative_to(self.path) if path.is_relative_to(self.path) else path).as_posix()
