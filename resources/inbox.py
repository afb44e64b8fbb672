"""The inbox: which folders are books, which have new files that have stopped changing, and what is not read."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from rollrate.errors import InputError
from rollrate.storage.home import Home, book_name, name_fault, write_atomically
from rollrate.storage.manifest import PUBLISHED, Manifest
from rollrate.storage.status import brief
from rollrate.tapes.formats.sources import find_files, is_temporary


class Watch(BaseModel):
    fingerprint: str
    since: float
    """When this fingerprint was first seen. A copy may keep its old times, so those say nothing."""


class Inbox(BaseModel):
    """What was last seen in each book's folder. The sensor keeps it as its cursor."""

    folders: dict[str, Watch] = {}

    def look(self, folders: list[Path], now: float) -> None:
        seen = {}
        for folder in folders:
            if found := fingerprint(folder):
                before = self.folders.get(folder.name)
                unchanged = before and before.fingerprint == found
                seen[folder.name] = before if before and unchanged else Watch(fingerprint=found, since=now)
        self.folders = seen


def survey(home: Home) -> tuple[dict[str, Path], list[str]]:
    """Each book's folder, and why anything else in the inbox is not read."""
    books: dict[str, Path] = {}
    unread = []
    entries = [path for path in sorted(home.inbox.glob("*")) if not is_temporary(path.name)]
    # Of two folders that give one name, the book stays with that which it was read from.
    for path in sorted(entries, key=lambda path: not _was_read(home, path)):
        book = book_name(path.name)
        twin = next((folder for name, folder in books.items() if name.casefold() == book.casefold()), None)
        if not path.is_dir():
            fault = "It is not in a book's folder. Move it into one, such as inbox/my-book."
        elif twin and not _was_read(home, path):
            fault = f"It would be the same book as inbox/{twin.name}. Rename it."
        else:
            fault = name_fault(home, book)
        if fault:
            unread.append(brief(f"inbox/{path.name} is not read. {fault}"))
        else:
            books[book] = path
    return books, unread


def folder_of(home: Home, book: str) -> Path | None:
    return survey(home)[0].get(book)


def _was_read(home: Home, path: Path) -> bool:
    name = book_name(path.name)
    source = Manifest.read(home.lake / name / PUBLISHED).source if name in home.books() else None
    return source is not None and source.folder == home.portable(path)


def fingerprint(folder: Path) -> str | None:
    """A hash of the files' names, sizes and times, or None if there is no tape yet.

    A folder that cannot be listed has one too, so that a run starts and says what is wrong.
    """
    seen: object
    try:
        files = find_files(folder)
        if not files:
            return None
        files |= {path.name: path for path in sorted(folder.glob("[!.]*.toml"))}
        seen = [
            (name, path.stat().st_size, path.stat().st_mtime_ns, os.access(path, os.R_OK))
            for name, path in files.items()
        ]
    except (OSError, InputError) as error:
        seen = str(error)
    return hashlib.sha256(ascii(seen).encode()).hexdigest()[:16]


def post_notice(path: Path, lines: list[str]) -> None:
    """Leave a note among the user's files, or remove it if there is nothing to say. Its name is a temporary one."""
    data = "\n\n".join([*lines, "rollrate removes this file when that is put right.\n"]).encode()
    # A folder may be read-only, and whatever the note says is said elsewhere too.
    with suppress(OSError):
        if not path.exists():
            if lines:
                write_atomically(path, data)
        elif not lines:
            path.unlink()
        elif path.read_bytes() != data:
            write_atomically(path, data)
