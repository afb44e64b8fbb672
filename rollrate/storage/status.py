"""Whether a book's results are those of its last run, and if not, why."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel

from rollrate.storage.home import Home
from rollrate.storage.manifest import DRAFT, PUBLISHED, Manifest

FAILURE = "failure.json"
DIED = "Its process ended without finishing it."
_HALF_PUBLISHED = (
    "The last run of {} was stopped as it published its results, so the warehouse and the report may still show "
    "the earlier ones. Run the book again, or start `rollrate ui`."
)


class Failure(BaseModel):
    """A run that published nothing. It stands until later runs have built what it was to build."""

    at: datetime
    reason: str
    run: str | None = None
    """The Dagster run, if it got as far as having one."""
    steps: list[str] = []
    """What has still to be built."""
    draft: str | None = None
    """The failed run whose draft is left, which needs no further explaining."""

    def text(self, book: str) -> str:
        return (
            f"A run of {book} failed at {self.at:%Y-%m-%d %H:%M} UTC, so the book's results are not up to date. "
            f"{self.reason}"
        )


class Trouble(NamedTuple):
    """Something that keeps results from being up to date."""

    text: str
    book: str = ""
    run: str | None = None

    @property
    def key(self) -> str:
        """The same for as long as it is the same trouble, however it is worded."""
        return self.run or self.text


def brief(text: str, limit: int = 2000) -> str:
    """A message that is safe to keep and to print: it has no control characters, and no address's password."""
    text = re.sub(
        r"(?<=://)[^/\s]*@", "", re.sub("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
    ).strip()
    return text if len(text) <= limit else f"{text[:limit]}…"


def behind_marker(home: Home, what: str, book: str | None = None) -> Path:
    """A file that says why something does not show the published results yet. It exists only for that long."""
    return home.lake / book / f"{what}.behind" if book else home.lake / f".{what}.behind"


def recorded_failure(home: Home, book: str) -> Failure | None:
    data = _read(home.lake / book / FAILURE)
    return Failure.model_validate_json(data) if data else None


def abandoned_run(home: Home, book: str) -> str | None:
    """The run that left a draft and no word of how it ended. Unless the book is locked, its process has died."""
    left, failure = Manifest.read(home.lake / book / DRAFT).run, recorded_failure(home, book)
    return None if failure and failure.draft == left else left


def standing_failure(home: Home, book: str) -> Failure | None:
    """The book's failure, even that of a run that was killed before it could record one."""
    left = _killed_run(home, book)
    if left and left != Manifest.read(home.lake / book / PUBLISHED).run:
        return Failure(at=_last_sign(home, book), reason=DIED, run=left)
    return recorded_failure(home, book)


def behind(home: Home, book: str) -> list[Trouble]:
    """Whatever does not show the book's published results yet."""
    root = home.lake / book
    markers = {behind_marker(home, "warehouse"): ""} | dict.fromkeys(sorted(root.glob("*.behind")), book)
    found = [Trouble(data.decode(), owner) for path, owner in markers.items() if (data := _read(path))]
    if (left := _killed_run(home, book)) and left == Manifest.read(root / PUBLISHED).run:
        found.append(Trouble(_HALF_PUBLISHED.format(book), book, left))
    return found


def troubles(home: Home, book: str) -> list[Trouble]:
    failure = standing_failure(home, book)
    return [*([Trouble(failure.text(book), book, failure.run)] if failure else []), *behind(home, book)]


def _killed_run(home: Home, book: str) -> str | None:
    left = abandoned_run(home, book)
    # Asked again, since the run may have ended well between the first two questions.
    return left if left and not home.is_locked(book) and left == abandoned_run(home, book) else None


def _last_sign(home: Home, book: str) -> datetime:
    """When the run that left the book's draft last finished a step."""
    return datetime.fromtimestamp((home.lake / book / DRAFT).stat().st_mtime, UTC)


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
