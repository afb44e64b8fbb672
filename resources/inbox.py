"""Which of the inbox's books have new files that have stopped changing."""

import hashlib
from pathlib import Path

from pydantic import BaseModel

from rollrate.errors import InputError
from rollrate.settings import SETTINGS_FILE
from rollrate.storage.home import Home
from rollrate.tapes.formats.sources import find_files, is_temporary


class Watch(BaseModel):
    fingerprint: str
    since: float
    """When this fingerprint was first seen. A copy may keep its old times, so those say nothing."""
    started: bool = False


class Inbox(BaseModel):
    """What was last seen in each folder. The sensor keeps it as its cursor."""

    folders: dict[str, Watch] = {}

    def settled(self, home: Home, now: float, quiet_seconds: float) -> list[Path]:
        """Look again, and return the folders that are unchanged for long enough and not yet started."""
        seen = {}
        for folder in sorted(home.inbox.glob("*/")):
            if not is_temporary(folder.name) and (fingerprint := _fingerprint(folder)):
                before = self.folders.get(folder.name)
                unchanged = before and before.fingerprint == fingerprint
                seen[folder.name] = (
                    before if before and unchanged else Watch(fingerprint=fingerprint, since=now)
                )
        self.folders = seen
        return [
            home.inbox / name for name, w in seen.items() if not w.started and now - w.since >= quiet_seconds
        ]


def _fingerprint(folder: Path) -> str | None:
    """None if there is no tape yet, or if files are coming and going as we look."""
    try:
        files = find_files(folder)
        if not files:
            return None
        if (folder / SETTINGS_FILE).exists():
            files[SETTINGS_FILE] = folder / SETTINGS_FILE
        stats = [(name, path.stat().st_size, path.stat().st_mtime_ns) for name, path in files.items()]
    except (OSError, InputError):
        return None
    return hashlib.sha256(repr(stats).encode()).hexdigest()[:16]
