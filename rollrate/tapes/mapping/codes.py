"""Look up a lender's codes in the lists that `book.toml` gives."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from rollrate.errors import InputError
from rollrate.tapes.formats.layout import Cell, code_form
from rollrate.tapes.formats.values import is_blank

_FREQUENCIES = {
    "weekly": "WEEKLY|WEEK|WKLY",
    "biweekly": "BIWEEKLY|FORTNIGHTLY|EVERY(2|TWO|OTHER)WEEKS?|(2|TWO)WEEKLY",
    "semimonthly": "SEMIMONTHLY|TWICE(A|PER)?MONTH(LY)?",
    "monthly": "MONTHLY|MONTH|MTHLY|MNTH|M",
    "quarterly": "QUARTERLY|QUARTER|QTRLY|QUTR|Q",
    "semiannual": "SEMIANNUAL(LY)?|HALFYEARLY|SEMI",
    "annual": "ANNUAL(LY)?|YEARLY|YEAR",
}


def listed_form(code: str) -> str:
    return code_form(unicodedata.normalize("NFKC", code))


def usual_frequency(code: str) -> str | None:
    """The frequency that a name such as "Bi-Weekly" means everywhere."""
    letters = re.sub(r"[\W_]", "", code.upper())
    return next((name for name, pattern in _FREQUENCIES.items() if re.fullmatch(pattern, letters)), None)


def check_codes(table: str, groups: Mapping[Any, list[str]]) -> None:
    listed = [code for group in groups.values() for code in set(map(listed_form, group))]
    if twice := next((code for code in listed if listed.count(code) > 1), None):
        raise InputError(f"book.toml: [{table}] gives the code {twice} two meanings. Keep one.")


def coded(
    at: str | int,
    file: str,
    field: str,
    table: str,
    groups: Mapping[Any, list[str]],
    usual: Callable[[str], str | None] = lambda _: None,
) -> Cell:
    """A column of codes. One that neither `groups` nor `usual` knows stops the run, and names its `table`."""
    meanings = {listed_form(code): meaning for meaning, group in groups.items() for code in group}

    def read(code: str) -> str | None:
        if code in meanings or is_blank(code):
            return meanings.get(code, meanings.get(""))
        if meaning := usual(code):
            return meaning
        raise InputError(f'{file} has the {field} code "{code[:40]}". Add it to [{table}] in book.toml.')

    return Cell(at, "code", read=read, blank=read("") if at else None)
