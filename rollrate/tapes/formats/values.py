"""Turn a file's text cells into values, under spellings that are settled once for the whole file."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.tapes.formats import dates
from rollrate.tapes.formats.coded import Coded, Mask
from rollrate.tapes.formats.grids import Grid
from rollrate.tapes.formats.layout import Cell, code_form
from rollrate.tapes.formats.numbers import decimal_mark, read_numbers

# Blanks as databases, statistics packages, spreadsheets and the European templates write them.
_BLANK = r"(?i)^(|null|nan|nat|n/?a|#n/a|<na>|\\n|\*|\.|-|nd([ ,;-]?[1-7]([,;-].*)?)?)$"
_AMOUNT_SCALES = {"units": 1.0, "cents": 0.01, "thousands": 1e3, "millions": 1e6}
_RATIOS = ("percent", "rate", "spread", "ltv", "ratio")
_NUMBERS = ("number", "count", "term", "money", *_RATIOS)
_DATES = ("month", "date")
_EVIDENCE_ROWS = 5_000
_FEW = 500
# Beyond these, a value is a code for "missing" or a slip, and arithmetic on it would overflow.
_BOUNDS = {"count": (-9_999, 9_999), "term": (-9_999, 9_999), "rate": (-0.5, 50)}
_TIDIED = (
    pl.first().str.normalize("NFKC").str.strip_chars().str.replace(r"""^(?:'(\d+)|="(.*)")$""", "${1}${2}")
)

Floats = NDArray[np.float64]


def tidy(text: pl.Series) -> pl.Series:
    """Text in one Unicode form, without padding or the guards that keep a spreadsheet from reading it as a number."""
    return text.to_frame().select(_TIDIED).to_series()


def _tidied(spellings: list[str]) -> list[str]:
    """`tidy` for a few spellings, which are seldom more than letters and digits."""
    if all(text.isascii() and text.isalnum() for text in spellings):
        return spellings
    return tidy(pl.Series(spellings)).to_list()


def is_blank(text: str) -> bool:
    return bool(re.match(_BLANK, text))


def blanked(text: pl.Series) -> pl.Series:
    text = tidy(text)
    return text.set(text.str.contains(_BLANK).fill_null(False), None)


class Spelling:
    """Converts the columns of one file. Where a form could be read two ways, it stops and names the setting."""

    def __init__(self, grid: Grid, lowest_rate: float = 0.0, first_of_month: bool = False) -> None:
        self.grid, self.lowest_rate, self.first_of_month = grid, lowest_rate, first_of_month
        self.decimal: str | None = grid.form.decimal
        self.day_first = grid.form.day_first
        self.day_counts = True if grid.form.date_format == dates.DAY_COUNTS else None
        self.divisors: dict[Cell, float] = {}
        self.rate_divisor: float | None = None

    def settle(self, columns: Iterable[tuple[Cell, Coded]]) -> None:
        """Learn the decimal mark and the order of dates from a block, unless they are known already."""
        columns = list(columns)
        if self.decimal is None:
            self._settle_decimal(columns)
        months = {
            t for cell, column in columns if cell.kind in _DATES for t in column.spellings.to_list()[1:]
        }
        texts = _tidied(list(months))
        pattern = self.grid.form.date_format
        self._settle_dates(
            {t for t in texts if not (dates.is_placeholder(t) or dates.by_pattern(t, pattern))}
        )

    def _settle_decimal(self, columns: list[tuple[Cell, Coded]]) -> None:
        def marked(kinds: Iterable[str]) -> pl.Series:
            parts = [
                _first_marked(column)
                for cell, column in columns
                if cell.kind in kinds and not column.is_empty
            ]
            return pl.concat([pl.Series(dtype=pl.String), *parts])

        self.decimal, doubtful = decimal_mark(marked(("number", "count", "term", "money")), marked(_RATIOS))
        if doubtful and self.grid.separator != "," and not (self.grid.kind != "text" and "." in doubtful):
            raise InputError(
                f"{self.grid.name}: {doubtful} could have a decimal mark or a thousands mark, and no other "
                'number says which. Set tape.decimal to "." or "," in book.toml.'
            )

    def _settle_dates(self, texts: set[str]) -> None:
        if self.day_counts is None:
            if doubtful := dates.count_in_doubt(texts):
                raise InputError(
                    f"{self.grid.name}: the date {doubtful} could be a month and a year, or a spreadsheet's count "
                    f'of days. Set tape.date_format to "%m%Y" or "{dates.DAY_COUNTS}" in book.toml.'
                )
            self.day_counts = dates.are_day_counts(texts)
        if self.day_first is None:
            self.day_first = dates.is_day_first(texts, self.first_of_month)
            if self.day_first is None and (doubtful := dates.order_in_doubt(texts)):
                raise InputError(
                    f"{self.grid.name}: the date {doubtful} could have its day or its month first, and the "
                    "other dates do not settle it. Set tape.day_first to true or false in book.toml."
                )

    def convert(self, cell: Cell, column: Coded, period: bool = False) -> tuple[pl.Series, Mask]:
        """The values, and which cells held something unreadable. A reporting `period` is dated by its end."""
        values, unreadable = self._convert_spellings(cell, column, period)
        return column.spread(values), column.where(unreadable)

    def _convert_spellings(self, cell: Cell, column: Coded, period: bool) -> tuple[pl.Series, Mask]:
        text = column.spellings
        if column.is_empty:
            return pl.Series([cell.blank], dtype=_dtype(cell)), np.zeros(1, bool)
        if cell.kind in _NUMBERS:
            return self._numbers(cell, column)
        if cell.kind in _DATES:
            form = self.grid.form
            read = partial(
                dates.read_month if cell.kind == "month" else dates.read_date,
                day_first=bool(self.day_first),
                day_counts=bool(self.day_counts),
                pattern=form.date_format,
                end=period or cell.kind == "date",
            )
            return _look_up(text, lambda day: None if dates.is_placeholder(day) else read(day), pl.Date())
        if meaning := cell.read:
            return _look_up(text, lambda code: meaning(code_form(code)), cell.dtype, cell.blank)
        if cell.kind == "label":
            return _look_up(text, _label, pl.String())
        return blanked(text), np.zeros(len(text), bool)

    def _numbers(self, cell: Cell, column: Coded) -> tuple[pl.Series, Mask]:
        text = column.spellings
        values = read_numbers(text, self.decimal or ".", small=cell.kind in _RATIOS).to_numpy(writable=True)
        unreadable = np.isnan(values)
        unreadable[0] = False
        if unreadable.any():
            allowed = blanked(text).str.to_uppercase().is_in(["NONE", *cell.letters]).fill_null(True)
            unreadable &= ~allowed.to_numpy()
        for code in cell.missing:
            values[values == code] = np.nan
        values = self._scaled(cell, column, values)
        if cell.kind in _BOUNDS:
            low, high = _BOUNDS[cell.kind]
            beyond = (values < low) | (values > high)
            values[beyond] = np.nan
            unreadable |= beyond
        return pl.Series(values, nan_to_null=True).cast(_dtype(cell)), unreadable

    def _scaled(self, cell: Cell, column: Coded, values: Floats) -> Floats:
        if cell.kind == "count":
            return np.floor(values)
        if cell.kind == "term":
            return np.round(values * 12) if self.grid.form.term_unit == "years" else np.floor(values)
        if cell.kind == "money":
            scale = _AMOUNT_SCALES[self.grid.form.amount_unit]
            return values if scale == 1 else (values * scale).round(4)
        signed = _holding(column.spellings, "%")
        divisor = 1.0 if cell.kind == "number" else self._divisor(cell, column, np.where(signed, 0, values))
        if cell.kind == "rate" and self.grid.form.rate_period == "month":
            values = values * 12
        elif divisor == 1 and not signed.any():
            return values
        # Rounding gives 6.375 percent and 0.06375 the same bits.
        return (values / np.where(signed, 100, divisor)).round(12)

    def _divisor(self, cell: Cell, column: Coded, values: Floats) -> float:
        """100 for percent and 1 for fractions, judged on the column's typical value and never row by row."""
        if cell.kind == "percent":
            return 100
        if cell.kind == "spread":
            return self._spread_divisor(np.abs(values.take(column.codes)))
        if cell not in self.divisors and (values > 0).any():
            rows = values.take(column.codes)
            self.divisors[cell] = self._unit(cell, float(np.median(rows[rows > 0])))
            if cell.kind == "rate":
                self.rate_divisor = self.divisors[cell]
        return self.divisors.get(cell, 1)

    def _spread_divisor(self, sizes: Floats) -> float:
        """A spread that would exceed 60% in the unit of the file's rates is in a smaller one, such as basis points."""
        typical = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0
        usual = self.rate_divisor or (100 if typical > 0.3 or self.grid.form.rate_unit == "percent" else 1)
        return next((divisor for divisor in (usual, 100) if typical / divisor <= 0.6), 10_000)

    def _unit(self, cell: Cell, typical: float) -> float:
        setting = f"{cell.kind}_unit"
        low, high = {"rate": (self.lowest_rate, 0.5), "ltv": (0.015, 3.0), "ratio": (0.0, 1.5)}[cell.kind]
        name = cell.at[0] if isinstance(cell.at, tuple) else cell.at
        found = f"{self.grid.name}: column {name} is typically {typical:g}"
        if unit := getattr(self.grid.form, setting):
            divisor = 100 if unit == "percent" else 1
            if typical / divisor > 2 * high:
                raise InputError(
                    f"{found}, which is too high for a {unit}. Check tape.{setting} in book.toml."
                )
            if typical / divisor < max(low, 0.002):
                note(
                    "warning", f"{found}, which is very low for a {unit}. Check tape.{setting} in book.toml."
                )
            return divisor
        if cell.kind == "ratio" and self.lowest_rate:
            # A publisher writes its other ratios as it writes its rates.
            return self.rate_divisor or (100 if typical > high else 1)
        plausible = [divisor for divisor in (100, 1) if low <= typical / divisor <= high]
        if len(plausible) != 1:
            doubt = (
                "could be a percent or a fraction" if plausible else "is not a plausible percent or fraction"
            )
            raise InputError(
                f'{found}, which {doubt}. Set tape.{setting} to "percent" or "fraction" in book.toml.'
            )
        return plausible[0]


def _holding(text: pl.Series, pattern: str) -> Mask:
    """Which spellings hold the pattern. For a few, Python answers before Polars has planned its query."""
    if len(text) > _FEW:
        return text.str.contains(pattern).fill_null(False).to_numpy()
    search = re.compile(pattern).search
    return np.array([bool(spelling and search(spelling)) for spelling in text.to_list()])


def _first_marked(column: Coded) -> pl.Series:
    """The column's first cells that have a point or a comma."""
    marked = column.codes[column.where(_holding(column.spellings, "[.,]"))]
    return column.spellings[pl.Series(marked[:_EVIDENCE_ROWS])]


def _dtype(cell: Cell) -> pl.DataType:
    if cell.kind in _NUMBERS:
        return pl.Int64() if cell.kind in ("count", "term") else pl.Float64()
    return pl.Date() if cell.kind in _DATES else cell.dtype


def _label(text: str) -> str | None:
    # Outside the European templates, ND is North Dakota.
    return None if is_blank(text) and text.upper() != "ND" else code_form(text)


def _look_up(
    text: pl.Series, read: Callable[[str], Any], dtype: pl.DataType, empty: Any = None
) -> tuple[pl.Series, Mask]:
    """The value of each of a column's spellings, and whether it is unreadable."""
    values, unreadable = [empty], np.zeros(len(text), bool)
    for place, spelling in enumerate(_tidied(text.to_list()[1:]), 1):
        try:
            values.append(read(spelling))
        except (KeyError, ValueError):
            values.append(None)
            unreadable[place] = not is_blank(spelling) and spelling.lower() != "none"
    return pl.Series(values, dtype=dtype), unreadable
