"""The date of a report that has no column for it: from its title, or from its file's name."""

import re
from contextlib import suppress
from datetime import date

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.tapes.formats.dates import month_end, read_date
from rollrate.tapes.formats.grids import Grid, Header

_YEAR, _DAY, _GAP = r"(?:19|20)\d\d", r"[0-3]?\d(?:st|nd|rd|th)?", r"[-_./ ]"
# A capital may start the month inside a longer word, as in tapeMar2024.
_NAME = r"(?:(?<![^\W\d_])[^\W\d_]{3,10}|(?<=[a-z])[A-Z][a-z]{2,8})"
# From the fullest down, so that no part of a whole date is taken for a month.
_SPELLINGS = [
    re.compile(rf"(?<!\d)(?=({pattern})(?!\d))")
    for pattern in (
        rf"{_YEAR}{_GAP}[01]?\d{_GAP}[0-3]?\d|{_YEAR}[01]\d[0-3]\d(?=(?:\d{{4}}|\d{{6}})?(?!\d))"
        rf"|[0-3]?\d{_GAP}[0-3]?\d{_GAP}{_YEAR}|[0-3]\d[0-3]\d{_YEAR}",
        rf"{_DAY}\.?{_GAP}?{_NAME}[.,]?{_GAP}?{_YEAR}|{_NAME}\.?{_GAP}?{_DAY},?{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}|[0-3]?\d[-_./][0-3]?\d[-_./]\d\d|{_DAY}-?{_NAME}-?\d\d",
        rf"{_YEAR}[-_./ Mm]?[01]\d|{_YEAR}-\d|{_NAME}[.,]?{_GAP}?{_YEAR}"
        rf"|(?:[01]\d{_GAP}?|\d[-/]){_YEAR}(?![-_.][01]\d(?!\d))",
        rf"{_YEAR}{_GAP}?(?:[Qq][1-4]|[^\W\d_]{{3,10}})|[Qq][1-4]{_GAP}?{_YEAR}",
        rf"\d{{6}}|{_NAME}[-_ ']?\d\d",
    )
]
_STAMP = re.compile(rf"(?<!\d)({_YEAR}[01]\d[0-3]\d)(?:\d{{4}}|\d{{6}})(?!\d)")
_AS_OF = re.compile(
    r"(?i)\b(as[ -](of|at)|(month|period|quarter)[ -]end(ed|ing)?|for the month|cut[ -]?off|stichtag|reporting)\b"
)
_PRINTED = re.compile(r"(?i)\b(run|printed|generated|created|exported|extracted|produced|prepared)\b")


def _readings(text: str, day_first: bool | None) -> set[date]:
    """What a date could be. Where its order is in doubt, a month's last day is what a report would have."""
    orders = (False, True) if day_first is None else (day_first,)
    spellings = [text]
    if re.fullmatch(r"\d{6}", text) and not re.search(rf"^{_YEAR}|{_YEAR}$", text):
        spellings = [f"{text[:2]}/{text[2:4]}/{text[4:]}", f"20{text[:2]}-{text[2:4]}-{text[4:]}"]
    found = set()
    for spelling in spellings:
        for order in orders:
            with suppress(ValueError):
                found.add(read_date(spelling, order))
    if re.fullmatch(r"[^\W\d]+\W?(2[89]|3[01])", text):
        # Jan 31 is a day with no year.
        found = {day for day in found if day.day != int(text[-2:])}
    ends = {day for day in found if day == month_end(day.year, day.month)}
    # Six digits are as likely to be a serial number.
    return ends if ends or len(spellings) > 1 else found


def find_dates(text: str, day_first: bool | None = None) -> tuple[set[date], str]:
    """Every date that some text may give, and the text without them. A month alone gives its last day."""
    text, days = _STAMP.sub(r"\1", text), set[date]()
    for pattern in _SPELLINGS:
        for found in list(pattern.finditer(text)):
            start, end = found.span(1)
            if readings := _readings(found[1], day_first):
                days |= readings
                text = text[:start] + "\0" * (end - start) + text[end:]
    return days, text.replace("\0", "")


def _one_month(days: set[date]) -> date | None:
    return max(days) if len({day.replace(day=1) for day in days}) == 1 else None


def _in_name(name: str, day_first: bool | None) -> date | None:
    """The one month in the name of the sheet or file, or else of the nearest archive or folder."""
    parts = [re.sub(r"\.[A-Za-z]\w{1,6}$", "", part) for part in name.split("/")]
    for end in range(len(parts), 0, -1):
        if days := find_dates(parts[end - 1], day_first)[0]:
            return _one_month(days)
        # The year may name the folder or workbook, and the month the file or sheet in it.
        year = re.findall(rf"(?<!\d){_YEAR}(?!\d)", parts[end - 2]) if end > 1 else []
        if len(year) == 1 and re.fullmatch(r"[01]?\d|[^\W\d_]{3,10}", parts[end - 1]):
            with suppress(ValueError):
                return read_date(f"{year[0]}-{parts[end - 1]}")
    return None


def report_date(grid: Grid, header: Header) -> date:
    """The "as of" date above the headings, else the date in the name, else the title's only date."""
    order = grid.form.day_first
    titles = [" ".join(filter(None, cells)) for line, cells in grid.sample if line < header.line]
    titles = [_PRINTED.split(title)[0] + _after_printing(title) for title in titles]
    as_of = [title[cue.end() :] for title in titles if (cue := _AS_OF.search(title))]
    stated, named = _one_month(find_dates(" ; ".join(as_of), order)[0]), _in_name(grid.name, order)
    if stated and named and not _one_month({stated, named}):
        note(
            "warning",
            f"{grid.name} is named for {named:%Y-%m}, but its title says {stated:%Y-%m}, which was used.",
        )
    if day := stated or named or _one_month(find_dates(" ; ".join(titles), order)[0]):
        return day
    raise InputError(
        f"{grid.name} has no month, or more than one in its name and title. Give its column as "
        "mapping.columns.month in book.toml, or put the month in the file's name, as in tape-2024-03.csv. "
        "If the date could have its day or its month first, set tape.day_first."
    )


def _after_printing(title: str) -> str:
    """The "as of" part of a title that starts with when it was printed."""
    printed = _PRINTED.search(title)
    cue = printed and _AS_OF.search(title, printed.end())
    return title[cue.start() :] if cue else ""


def undated(name: str) -> str:
    """A file's name without its date and extension, which is the same in every month."""
    parts = (find_dates(re.sub(r"(\.[A-Za-z]\w{1,6})+$", "", part))[1] for part in name.split("/"))
    return "/".join(filter(None, (re.sub(rf"^{_YEAR}$", "", part.strip("-_. ")) for part in parts)))
