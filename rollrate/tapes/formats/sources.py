"""Find a folder's files, and open what their archives hold."""

import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from rollrate.errors import InputError
from rollrate.settings import HOME_MARKER, SETTINGS_FILE
from rollrate.settings.tapes import name_matches
from rollrate.tapes.formats import limits

_TEMPORARY = re.compile(
    r"^[.~]|^#.*#$|~$|^(__MACOSX|_SUCCESS|Thumbs\.db|desktop\.ini)$"
    r"|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock|bak)$",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(r"^(readme|licen[cs]e)(\.\w+)?$|\.(pdf|md|xsd|docx?|pptx?|png|jpe?g)$", re.IGNORECASE)
_DAMAGE = (zipfile.BadZipFile, OSError, zlib.error, lzma.LZMAError, EOFError)

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Source:
    """A plain file, or a member of an archive. `name` is only ever shown, never used as a path."""

    name: str
    open: Opener
    is_workbook: bool = False


def is_temporary(name: str) -> bool:
    return bool(_TEMPORARY.search(name))


def _wanted(name: str, ignore: Sequence[str]) -> bool:
    parts = [part for part in name.split("/") if part not in (".", "..")]
    return not (
        not parts
        or any(map(is_temporary, parts))
        or _DOCUMENT.search(parts[-1])
        or parts[-1] == SETTINGS_FILE
        or any(name_matches(name, pattern) for pattern in ignore)
    )


def find_files(folder: Path, ignore: Sequence[str] = (), everything: bool = False) -> dict[str, Path]:
    """The data files under a folder, by relative name. With `everything`, all that are not hidden or temporary."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the folder's name.")

    found, seen = {}, set()
    for root, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(root)
        if HOME_MARKER in files or here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        folders[:] = sorted(name for name in folders if not is_temporary(name))
        for file in files:
            name = (here / file).relative_to(folder).as_posix()
            if _wanted(name, ignore) or (everything and not is_temporary(file)):
                found[name.encode("utf-8", "replace").decode()] = here / file
    return dict(sorted(found.items()))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the ways in which a file fails to open into a message for the user."""
    try:
        yield
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(
            f"{name} cannot be read: {error.strerror}. Check that it is there and open to you."
        ) from None
    except _DAMAGE as error:
        # A decompressor's OSError has no number. One that has, such as a full disk, is not the file's fault.
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name} is damaged or cut short ({error}). Download or copy it again.") from None


def open_sources(path: Path, name: str, ignore: Sequence[str] = ()) -> Iterator[Source]:
    """Everything that a file holds. Each source can be opened until the next is asked for."""
    with reading(name):
        size = max(limits.EXPANSION_FLOOR, limits.EXPANSION_RATIO * path.stat().st_size)
        budget = _Budget(name, size, limits.ARCHIVE_MEMBERS)
        if not path.is_file():
            raise InputError(f"{name} is not an ordinary file. Move it out of the folder.")
        yield from _unpack(Source(name, lambda: path.open("rb")), budget, ignore, 0)


@contextmanager
def seekable(source: Source) -> Iterator[IO[bytes]]:
    """The source as a real file, which zip, workbook and Parquet readers need."""
    with source.open() as stream:
        if isinstance(getattr(stream, "raw", None), io.FileIO):
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            yield copy


@dataclass
class _Budget:
    name: str
    size: int
    members: int

    def spend(self, size: int, members: int = 0) -> None:
        self.size -= size
        self.members -= members
        if self.size < 0 or self.members < 0:
            limit = (
                f"expands to more than {limits.EXPANSION_RATIO} times its size"
                if self.size < 0
                else f"holds more than {limits.ARCHIVE_MEMBERS:,} files"
            )
            raise InputError(f"{self.name} {limit}, which is the limit. If you trust it, unpack it yourself.")


def _unpack(source: Source, budget: _Budget, ignore: Sequence[str], depth: int) -> Iterator[Source]:
    with source.open() as stream:
        magic = stream.read(8)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        yield Source(source.name, source.open, is_workbook=True)
    elif not magic.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
        yield source
    elif depth == limits.ARCHIVE_DEPTH:
        raise InputError(
            f"{budget.name} has archives nested more than {limits.ARCHIVE_DEPTH} deep, which is the limit. "
            "Unpack it yourself."
        )
    elif magic.startswith(b"PK"):
        yield from _unzip(source, budget, ignore, depth)
    else:
        yield from _unpack(Source(source.name, _gunzip(source, budget)), budget, ignore, depth + 1)


def _archive(file: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except (NotImplementedError, OSError, ValueError) as error:
        raise zipfile.BadZipFile(error) from None


def _unzip(source: Source, budget: _Budget, ignore: Sequence[str], depth: int) -> Iterator[Source]:
    with seekable(source) as file, _archive(file) as archive:
        members = sorted(
            (m for m in archive.infolist() if not m.filename.endswith("/")), key=lambda m: m.filename
        )
        # zipfile never reads past a member's declared size, so the declared sizes can be trusted.
        budget.spend(sum(member.file_size for member in members), len(members))
        if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
            yield Source(source.name, source.open, is_workbook=True)
            return
        seen: Counter[str] = Counter()
        for member in members:
            inner = member.filename.replace("\\", "/")
            if not _wanted(inner, ignore):
                continue
            # A file that was added again under its old name is a later delivery.
            seen[inner] += 1
            inner += f" ({seen[inner]})" if seen[inner] > 1 else ""
            try:
                archive.open(member).close()
            except (NotImplementedError, RuntimeError):
                raise InputError(
                    f"{source.name} has a password, or a compression method that cannot be read. "
                    "Unpack it yourself."
                ) from None
            except (OSError, ValueError) as error:
                raise zipfile.BadZipFile(error) from None
            child = Source(f"{source.name}/{inner}", partial(archive.open, member))
            yield from _unpack(child, budget, ignore, depth + 1)


def _gunzip(source: Source, budget: _Budget) -> Opener:
    """gzip declares no size, so its bytes are charged as they are first read."""
    charged = 0

    class Metered(gzip.GzipFile):
        def read(self, size: int | None = -1) -> bytes:
            nonlocal charged
            data = super().read(-1 if size is None else size)
            budget.spend(max(0, self.tell() - charged))
            charged = max(charged, self.tell())
            return data

    @contextmanager
    def opener() -> Iterator[Any]:
        with source.open() as stream, Metered(fileobj=stream, mode="rb") as inflated:
            yield inflated

    return opener
