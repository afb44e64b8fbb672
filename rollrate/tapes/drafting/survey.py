"""Read a lender's files as plain text, and put those with the same headings together."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from statistics import median

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import collect_notes
from rollrate.progress import progress
from rollrate.settings import Settings
from rollrate.tapes.drafting.vocabulary import is_known, words
from rollrate.tapes.formats.cells import TOTAL_LABEL, group_label
from rollrate.tapes.formats.dates import is_placeholder, read_date
from rollrate.tapes.formats.grids import Grid, Header, heading, open_grids
from rollrate.tapes.formats.layout import FILE, GROUP, code_form
from rollrate.tapes.formats.numbers import decimal_mark, read_numbers
from rollrate.tapes.formats.sources import reading
from rollrate.tapes.formats.values import blanked
from rollrate.tapes.mapping.periods import find_dates, report_date, undated
from rollrate.tapes.recognise import recognise

c = pl.col
SOURCE = "{source}"
"""A further column of `Family.rows`: the whole name of the file."""
_ROWS_IN_ALL, _FEWEST_ROWS = 400_000, 2_000
_MOST_CODES = 60


@dataclass(frozen=True)
class Sheet:
    grid: Grid
    header: Header | None
    rows: pl.DataFrame
    """Its first data lines."""
    codes: dict[str, Counter[str]]
    """Every value in the whole file of each column that has few."""

    @property
    def titles(self) -> list[str]:
        top = self.header.line if self.header else 0
        return [" ".join(filter(None, cells)) for line, cells in self.grid.sample if line < top]

    def date(self, day_first: bool | None) -> date | None:
        self.grid.form = self.grid.form.model_copy(update={"day_first": day_first})
        with suppress(InputError), collect_notes():
            return report_date(self.grid, self.header) if self.header else None
        return None


class Family:
    """Files that have much the same headings."""

    def __init__(self, sheets: list[Sheet]) -> None:
        self.sheets = sheets
        self.names = [sheet.grid.name for sheet in sheets]
        self._kinds: dict[str, set[str]] = {}

    @cached_property
    def rows(self) -> pl.DataFrame:
        spelt: dict[str, str] = {}
        frames = [
            sheet.rows.rename(
                lambda name: name if name == GROUP else spelt.setdefault(heading(name) or name, name)
            ).with_columns(
                pl.lit(sheet.grid.name).alias(SOURCE), pl.lit(undated(sheet.grid.name)).alias(FILE)
            )
            for sheet in self.sheets
        ]
        return pl.concat(frames, how="diagonal")

    @property
    def columns(self) -> list[str]:
        return [name for name in self.rows.columns if name not in (SOURCE, FILE, GROUP)]

    def is_everywhere(self, column: str) -> bool:
        return all(sheet.header and sheet.header.position(column) for sheet in self.sheets)

    def values(self, column: str) -> pl.Series:
        return self.rows[column].drop_nulls()

    def numbers(self, column: str) -> pl.Series:
        text = self.rows[column]
        mark, _ = decimal_mark(text.head(5_000), text.clear())
        return read_numbers(text, mark or ".")

    def dates(self, column: str, day_first: bool | None) -> pl.Series:
        found = {
            text: _date(text, bool(day_first), "date" in words(column))
            for text in self.values(column).unique()
        }
        return self.rows[column].replace_strict(found, default=None, return_dtype=pl.Date)

    def kinds(self, column: str) -> set[str]:
        """Which of `number`, `date`, `code` and `empty` the column's values could be."""
        if column not in self._kinds:
            values = self.values(column)
            sample = values.gather_every(1 + len(values) // 200)
            numbers = read_numbers(sample, ".").is_not_null() | read_numbers(sample, ",").is_not_null()
            serial = "date" in words(column)
            dated = values.filter(~values.is_in([t for t in sample.unique() if is_placeholder(t)]))
            dated = dated.gather_every(1 + len(dated) // 200)
            dates = sum(bool(_date(text, False, serial) or _date(text, True, serial)) for text in dated)
            tests = {
                "empty": values.is_empty(),
                "number": numbers.sum() >= 0.9 * len(sample),
                "date": values.is_empty() or dates >= 0.9 * max(len(dated), 1),
                "code": self.codes(column) is not None,
            }
            self._kinds[column] = {kind for kind, holds in tests.items() if holds}
        return self._kinds[column]

    def codes(self, column: str) -> Counter[str] | None:
        """How often each code occurs, under its first spelling. None if the column has too many to be codes."""
        if column in (FILE, GROUP):
            counts = [Counter(self.values(column).to_list())]
        else:
            held = [
                (sheet, name)
                for sheet in self.sheets
                for name in sheet.rows.columns
                if heading(name) == heading(column) and name != GROUP
            ]
            if any(name not in sheet.codes for sheet, name in held):
                return None
            counts = [sheet.codes[name] for sheet, name in held]
        spelt, found = dict[str, str](), Counter[str]()
        for text, count in sorted(item for each in counts for item in each.items()):
            found[spelt.setdefault(code_form(text), text)] += count
        return found if len(found) <= _MOST_CODES else None


def _date(text: str, day_first: bool, day_counts: bool) -> date | None:
    # Two numbers, as in 4.25 or 1.2024, are far more often an amount than a month.
    if re.fullmatch(r"\d+[.,]\d+", text) or (re.fullmatch(r"\d{5}", text) and not day_counts):
        return None
    with suppress(ValueError, OverflowError):
        return None if is_placeholder(text) else read_date(text, day_first, day_counts)
    return None


def survey(files: dict[str, Path], settings: Settings) -> list[Family]:
    """The tables in no publisher's layout, in families, the one with the most lines first."""
    most, groups = max(_FEWEST_ROWS, _ROWS_IN_ALL // max(len(files), 1)), list[list[Sheet]]()
    plain = Settings(tape=settings.tape)
    for name, path in files.items():
        progress(name)
        with reading(name), collect_notes():
            for grid in open_grids(path, name, settings.tape):
                if grid.sample and not recognise(grid, plain):
                    sheet = _read(grid, most)
                    like = next((group for group in groups if _alike(group[0], sheet)), None)
                    like.append(sheet) if like else groups.append([sheet])
    return sorted(map(Family, groups), key=lambda family: -len(family.rows))


def _alike(one: Sheet, other: Sheet) -> bool:
    """A column may come or go between exports, and months across the columns move on."""
    first, second = (
        {heading(find_dates(n)[1]) for n in sheet.rows.columns if n != GROUP} for sheet in (one, other)
    )
    return bool(first) and len(first & second) >= 0.7 * len(first | second)


def _header(grid: Grid) -> Header | None:
    """Of the rows of words above the first row of figures, the one with the most known headings."""
    usual = median([sum(map(bool, cells)) for _, cells in grid.sample] or [0])
    candidates = []
    for line, cells in grid.sample[:50]:
        filled = list(filter(None, cells))
        wordy = [cell for cell in filled if re.search(r"[^\W\d]", cell)]
        if len(filled) >= max(2, 0.6 * usual) and wordy:
            if any(
                re.search(r"\d", cell) and not find_dates(cell)[0] for cell in filled if cell not in wordy
            ):
                break
            candidates.append(Header(line, cells))
    stacked = [each for each in grid.stacked_headers() if each.line in [one.line for one in candidates[1:5]]]
    return max([*stacked, *candidates[:5]], key=lambda header: sum(map(is_known, header.names)), default=None)


def _read(grid: Grid, most: int) -> Sheet:
    header = _header(grid)
    if header is None:
        return Sheet(grid, None, pl.DataFrame(), {})
    loose = [heading(name) for name in header.names]
    places = {
        name: at
        for at, name in enumerate(header.names)
        if loose[at] and loose.count(loose[at]) == 1 and name not in (SOURCE, FILE, GROUP)
    }
    # Polars would take a heading between ^ and $ for a pattern.
    places = {name.removeprefix("^"): at for name, at in places.items()}
    if not places:
        return Sheet(grid, None, pl.DataFrame(), {})
    titles = {cell for line, cells in grid.sample if line < header.line for cell in cells}
    kept, codes, group = list[pl.DataFrame](), {name: Counter[str]() for name in places}, None
    for block in grid.blocks:
        cells = block.records.filter(c("line") > header.line)["text"].str.split(block.separator)
        rows = pl.DataFrame(
            {name: blanked(cells.list.get(at, null_on_oob=True)) for name, at in places.items()}
        )
        filled, first = pl.sum_horizontal(pl.all().is_not_null()), pl.coalesce(pl.all())
        sparse = filled < 0.8 * filled.median()
        total = pl.any_horizontal(pl.all().str.contains(TOTAL_LABEL)) & sparse
        repeat = pl.all_horizontal(pl.nth(at).eq_missing(pl.lit(name)) for at, name in enumerate(places))
        alone = (filled <= 1) | ((filled == 2) & first.str.ends_with(":"))
        marks = rows.select(
            data=~(alone | total | repeat | first.is_in(titles)).fill_null(False),
            head=alone & ~total.fill_null(False) & ~first.is_in(titles),
        )
        labels = pl.repeat(None, len(rows), dtype=pl.String, eager=True)
        for at in marks["head"].arg_true().head(_FEWEST_ROWS):
            labels[at] = group_label([cell or "" for cell in rows.row(at)])
        labels = labels.forward_fill().fill_null(pl.lit(group, pl.String)).alias(GROUP)
        rows, group = rows.with_columns(labels).filter(marks["data"]), labels[-1] if len(labels) else group
        kept.append(rows.head(most - sum(map(len, kept))))
        for name in list(codes):
            counts = rows[name].drop_nulls().rename("code").value_counts()
            codes[name].update(dict(counts.head(3 * _MOST_CODES).rows()))
            if len(codes[name]) >= 3 * _MOST_CODES:
                del codes[name]
    return Sheet(grid, header, pl.concat(kept), codes)
