"""Dates and their months, however they are spelt."""

import calendar
import re
import unicodedata
from collections.abc import Collection
from datetime import date, datetime, timedelta
from functools import lru_cache

# In English, then as spreadsheets write them in German, Dutch, French, Spanish and Italian.
_NAMES = (
    "january januar januari janvier enero gennaio",
    "february februar februari fevrier febrero febbraio",
    "march marz mrz maart mrt mars marzo",
    "april avril abril aprile",
    "may mai mei mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august augustus aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
DAY_COUNTS = "spreadsheet"
"""The `date_format` of dates that are a spreadsheet's day counts."""
_TIME = re.compile(r"[ t]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d(:?\d\d)?)?$")
_PLACEHOLDER = re.compile(
    r"[-0_/. ]+|9{8}|9999-?12-?31|(12.31|31.12|99.99).9999|(1900|0001)-?01-?01|0?[01]\D0?[01]\D(1900|0001)"
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)
# Every block of every file spells the same few hundred months.
_remembered = lru_cache(maxsize=20_000)


@_remembered
def _parts(text: str) -> list[str]:
    """The runs of digits and of letters, without any time of day."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.strip().lower()))
    # A date of digits alone may have been saved as a number, with decimals or a thousands mark.
    text = re.sub(r"^(\d{5,8})[.,]0*$", r"\1", _TIME.sub("", text))
    text = re.sub(r"^(\d{2,3})[,.' ](\d{3})$", r"\1\2", text)
    text = re.sub(r"^(19|20)[,.' ](\d{3})[,.' ](\d{3})$", r"\1\2\3", text)
    if re.search(r"[^a-z0-9 ,./'_–-]", text):
        return []
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) == 1 and parts[0].isdigit() and len(digits := parts[0]) in (7, 8):
        if len(digits) == 8 and _is_year(digits[:4]) and 1 <= int(digits[4:6]) <= 12:
            return [digits[:4], digits[4:6], digits[6:]]
        return [digits[:-6], digits[-6:-4], digits[-4:]]
    return parts


def is_placeholder(text: str) -> bool:
    """Whether this is what a system writes where there is no date: an empty mask, zeros, or an end of its calendar."""
    return bool(_PLACEHOLDER.fullmatch(_TIME.sub("", text.strip().lower())))


def _is_year(text: str) -> bool:
    return len(text) == 4 and text.isdigit() and 1900 <= int(text) <= 2199


def _year(text: str) -> int:
    if len(text) <= 2:
        return int(text) + (2000 if int(text) < 69 else 1900)
    if not _is_year(text):
        raise ValueError(text)
    return int(text)


@_remembered
def _day_and_month(text: str) -> tuple[int, int] | None:
    """The first two numbers of a date that ends in its year."""
    parts = _parts(text)
    if len(parts) == 3 and all(part.isdigit() for part in parts) and len(parts[0]) <= 2:
        return int(parts[0]), int(parts[1])
    return None


def order_in_doubt(texts: Collection[str]) -> str | None:
    """A date that gives another month if its day and month are swapped."""
    return next((t for t in sorted(texts) if (pair := _day_and_month(t)) and pair[0] != pair[1]), None)


def is_day_first(texts: Collection[str], first_of_month: bool) -> bool | None:
    """The order that a file's dates prove, or None if they do not settle it.

    A number above 12 is a day. Failing that, so is a place that always holds 1 while the other runs
    through the months, which any one date shows where the layout only has first days.
    """
    pairs = {pair for text in texts if (pair := _day_and_month(text))}
    day_first = sum(first > 12 >= second for first, second in pairs)
    month_first = sum(second > 12 >= first for first, second in pairs)
    if day_first or month_first:
        return (
            None
            if min(day_first, month_first) * 10 > max(day_first, month_first)
            else day_first > month_first
        )
    firsts, seconds = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
    for days, months, answer in ((firsts, seconds, True), (seconds, firsts, False)):
        if days == {1} and len(months - {1}) >= (1 if first_of_month else 2):
            return answer
    return None


def _runs(texts: Collection[str], length: int) -> list[str]:
    runs = (parts[0] for text in texts if len(parts := _parts(text)) == 1)
    return sorted(run for run in runs if len(run) == length and run.isdigit())


def are_day_counts(texts: Collection[str]) -> bool | None:
    """Whether five-digit dates are a spreadsheet's day counts, and not MMYYYY that lost its zero."""
    fives = _runs(texts, 5)
    return sum(not _is_year(digits[1:]) for digits in fives) * 2 > len(fives) if fives else None


def count_in_doubt(texts: Collection[str]) -> str | None:
    """A date such as 42020, if nothing says whether it is April 2020 or a day in January 2015."""
    fives = _runs(texts, 5)
    doubtful = fives and all(digits[0] == "4" and _is_year(digits[1:]) for digits in fives)
    return fives[0] if doubtful and all(_is_year(digits[:4]) for digits in _runs(texts, 6)) else None


def by_pattern(text: str, pattern: str | None) -> date | None:
    try:
        day = datetime.strptime(text.strip(), pattern).date() if pattern else None
    except (ValueError, re.error):
        return None
    return day and (day if re.search("%[dj]", pattern or "") else month_end(day.year, day.month))


def month_end(year: int, month: int) -> date:
    return date(year, month, calendar.monthrange(year, month)[1])


def read_month(
    text: str,
    day_first: bool = False,
    day_counts: bool = False,
    pattern: str | None = None,
    end: bool = False,
) -> date:
    """The first day of the month in `text`, or ValueError. A quarter gives its first month, or its `end`."""
    return read_date(text, day_first, day_counts, pattern, end).replace(day=1)


@_remembered
def read_date(
    text: str,
    day_first: bool = False,
    day_counts: bool = False,
    pattern: str | None = None,
    end: bool = True,
) -> date:
    """The date in `text`, or ValueError. A month with no day gives its last."""
    if day := by_pattern(text, pattern):
        return day
    parts = _parts(text)
    words = [part for part in parts if not part.isdigit()]
    numbers = [part for part in parts if part.isdigit()]
    if any(len(number) > 6 for number in numbers):
        raise ValueError(text)
    if words == ["q"] and len(numbers) == 2:
        quarter, year = sorted(numbers, key=len)
        return month_end(_year(year), 3 * int(quarter) - (0 if end else 2))
    if len(words) == 1 and len(words[0]) >= 3 and len(numbers) in (1, 2):
        # Unpacking refuses a word that starts the name of no month, or of two.
        (named,) = (number for number, names in enumerate(_NAMES, 1) if f" {words[0]}" in f" {names}")
        last = month_end(_year(numbers.pop(0 if _is_year(numbers[0]) else -1)), named)
        return last.replace(day=int(numbers[0])) if numbers and 0 < int(numbers[0]) < last.day else last
    if words not in ([], ["m"]):
        raise ValueError(text)
    return _from_numbers(text, numbers, day_first, day_counts)


def _from_numbers(text: str, numbers: list[str], day_first: bool, day_counts: bool) -> date:
    match numbers:
        case [digits] if len(digits) == 5 and day_counts:
            return _SPREADSHEET_EPOCH + timedelta(int(digits))
        case [digits] if len(digits) == 6 and _is_year(digits[:4]):
            return month_end(int(digits[:4]), int(digits[4:]))
        case [digits] if len(digits) in (5, 6):
            return month_end(_year(digits[-4:]), int(digits[:-4]))
        # 2020.1 may be October, saved as a number.
        case [year, month] if _is_year(year) and not re.search(r"[.,]1$", text.strip()):
            return month_end(int(year), int(month))
        case [month, year] if len(year) in (2, 4):
            return month_end(_year(year), int(month))
        case [year, month, day] if _is_year(year):
            return date(int(year), int(month), int(day))
        case [first, second, year] if len(year) in (2, 4):
            day, month = (first, second) if day_first else (second, first)
            return date(_year(year), int(month), int(day))
    raise ValueError(text)
