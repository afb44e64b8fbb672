"""Hashes of files, settings and code. Each is None if it cannot be taken, which counts as a change."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel

from rollrate.errors import InputError
from rollrate.tapes.deliveries import file_hash
from rollrate.tapes.formats.sources import find_files


def digest(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]


def of_path(path: Path) -> str | None:
    """The contents of a file, or the names and contents of a folder's files. Their times do not count."""
    try:
        if not path.exists():
            return "absent"
        files = find_files(path, everything=True) if path.is_dir() else {"": path}
        return digest([(name, file_hash(file, name)) for name, file in files.items()])
    except (OSError, InputError):
        return None


def of_value(value: object, folder: Path) -> str | None:
    """Plain data, with the contents of any file that it names, whether from `folder` or from the present one."""
    found = list(_leaves(value, folder))
    return None if None in found else digest(found)


def _leaves(value: Any, folder: Path) -> Iterator[str | None]:
    if isinstance(value, BaseModel):
        yield from _leaves([sorted(value.model_fields_set), vars(value), value.__pydantic_private__], folder)
    elif isinstance(value, Mapping):
        yield from _leaves(list(value.items()), folder)
    elif isinstance(value, list | tuple | set | frozenset):
        yield f"{len(value)} items"
        for item in value if isinstance(value, list | tuple) else sorted(value, key=repr):
            yield from _leaves(item, folder)
    elif isinstance(value, str | PurePath):
        yield repr(value)
        # Unlike pathlib's, these functions take any text. One such as "/" is a spelling, and no folder.
        named = os.path.exists if isinstance(value, PurePath) else os.path.isfile
        places = (folder / value, os.path.expanduser(value))  # noqa: PTH111
        yield from (of_path(Path(place)) for place in places if "\0" not in str(value) and named(place))
    else:
        yield repr(value) if isinstance(value, bool | int | float | bytes | date | None) else None


class Code:
    """Some packages' code and data files, and the versions of Python and of every library on a path."""

    def __init__(self, packages: Sequence[Path], libraries: Sequence[str]) -> None:
        self._packages, self._libraries = list(packages), list(libraries)
        self._signs = self._installed(_signs)
        self.loaded = self._installed(_sha256)

    def fingerprint(self) -> str | None:
        """A process that has outlived a change may be running some of the old and some of the new, so it has none."""
        return self.loaded if self._signs and self._installed(_signs) == self._signs else None

    def _installed(self, of_file: Callable[[str], object]) -> str | None:
        found = []
        try:
            for package in self._packages:
                for root, folders, files in os.walk(package):
                    folders[:] = sorted(name for name in folders if name != "__pycache__")
                    found += [(name, of_file(f"{root}/{name}")) for name in sorted(files)]
            # The name of a library's folder of metadata has its version. Reading them all would take far longer.
            folders = list(filter(os.path.isdir, self._libraries))
            names = {name for listed in map(os.listdir, folders) for name in listed}
        except OSError:
            return None
        return digest(sys.version, sorted(name for name in names if name.endswith(".dist-info")), found)


def _signs(file: str) -> tuple[int, ...]:
    """What writing to a file changes. This is looked at for each step, and is quicker than its contents."""
    status = os.stat(file)  # noqa: PTH116
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _sha256(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


CODE = Code([Path(__file__).parents[1] / package for package in ("rollrate", "resources")], sys.path)
