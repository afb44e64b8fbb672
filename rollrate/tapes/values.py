"""Turn a file's text cells into values, under spellings that are settled once for the whole file."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.tapes import dates
from rollrate.tapes.grids import Grid
from rollrate.tapes.layout import Cell, code_form
from rollrate.tapes.numbers import decimal_mark, read_numbers

# Blanks as databases, statistics packages, spreadsheets and the European templates write them.
_BLANK = r"(?i)^(|null|nan|nat|n/?a|#n/a|<na>|\\n|\*|\.|-|nd([ ,;-]?[1-7]([,;-].*)?)?)$"
_AMOUNT_SCALES = {"units": 1.0, "cents": 0.01, "thousands": 1e3, "millions": 1e6}
_RATIOS = ("percent", "rate", "ltv", "ratio")
_NUMBERS = ("number", "count", "money", *_RATIOS)
_EVIDENCE_ROWS = 5_000
# Beyond these, a value is a code for "missing" or a slip, and arithmetic on it would overflow.
_BOUNDS = {"count": (-9_999, 9_999), "rate": (-0.5, 50)}


def tidy(text: pl.Series) -> pl.Series:
    """Text in one Unicode form, without padding or the guards that keep a spreadsheet from reading it as a number."""
    return text.str.normalize("NFKC").str.strip_chars().str.replace(r"""^(?:'(\d+)|="(.*)")$""", "${1}${2}")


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

    def settle(self, columns: Iterable[tuple[Cell, pl.Series]]) -> None:
        """Learn the decimal mark and the order of dates from a block, unless they are known already."""
        columns = list(columns)
        if self.decimal is None:
            self._settle_decimal(columns)
        texts = {t for cell, s in columns if cell.kind == "month" for t in tidy(s.drop_nulls().unique())}
        self._settle_dates({t for t in texts if not dates.by_pattern(t, self.grid.form.date_format)})

    def _settle_decimal(self, columns: list[tuple[Cell, pl.Series]]) -> None:
        def marked(kinds: Iterable[str]) -> pl.Series:
            parts = [
                text.filter(text.str.contains_any([".", ","])).head(_EVIDENCE_ROWS)
                for cell, text in columns
                if cell.kind in kinds and text.count()
            ]
            return pl.concat([pl.Series(dtype=pl.String), *parts])

        self.decimal, doubtful = decimal_mark(marked(("number", "count", "money")), marked(_RATIOS))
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

    def convert(self, cell: Cell, text: pl.Series, period: bool = False) -> tuple[pl.Series, pl.Series]:
        """The values, and which cells held something unreadable. A reporting `period` is dated by its end."""
        if not text.count():
            values = pl.Series([cell.blank], dtype=_dtype(cell)).new_from_index(0, len(text))
            return values, text.is_not_null()
        if cell.kind in _NUMBERS:
            return self._numbers(cell, text)
        if cell.kind == "month":
            form = self.grid.form
            read = partial(
                dates.read_month,
                day_first=bool(self.day_first),
                day_counts=bool(self.day_counts),
                pattern=form.date_format,
                end=period,
            )
            return _look_up(text, read, pl.Date())
        if meaning := cell.read:
            values, unreadable = _look_up(text, lambda code: meaning(code_form(code)), cell.dtype)
            return values if cell.blank is None else values.set(text.is_null(), cell.blank), unreadable
        if cell.kind == "label":
            return _look_up(text, _label, pl.String())
        return blanked(text), text.is_null() & False

    def _numbers(self, cell: Cell, text: pl.Series) -> tuple[pl.Series, pl.Series]:
        values = read_numbers(text, self.decimal or ".", small=cell.kind in _RATIOS)
        unreadable = values.is_null() & text.is_not_null()
        if unreadable.any():
            unreadable &= ~blanked(text).str.to_uppercase().is_in(["NONE", *cell.letters]).fill_null(True)
        if cell.missing:
            values = values.set(values.is_in([float(code) for code in cell.missing]).fill_null(False), None)
        values = self._scaled(cell, text, values)
        if cell.kind in _BOUNDS:
            beyond = ~values.is_between(*_BOUNDS[cell.kind]).fill_null(True)
            values, unreadable = values.set(beyond, None), unreadable | beyond
        return values, unreadable

    def _scaled(self, cell: Cell, text: pl.Series, values: pl.Series) -> pl.Series:
        if cell.kind == "count":
            return values.floor().cast(pl.Int64)
        if cell.kind == "money":
            scale = _AMOUNT_SCALES[self.grid.form.amount_unit]
            return values if scale == 1 else (values * scale).round(4)
        signed = text.str.contains("%", literal=True).fill_null(False)
        divisor = 1.0 if cell.kind == "number" else self._divisor(cell, values.filter(~signed))
        if divisor == 1 and not signed.any():
            return values
        # Rounding gives 6.375 percent and 0.06375 the same bits.
        scaled = pl.when(signed).then(values / 100).otherwise(values / divisor).round(12)
        return pl.select(scaled).to_series()

    def _divisor(self, cell: Cell, values: pl.Series) -> float:
        """100 for percent and 1 for fractions, judged on the column's typical value and never row by row."""
        if cell.kind == "percent":
            return 100
        typical = values.filter(values > 0).median()
        if cell not in self.divisors and isinstance(typical, float):
            self.divisors[cell] = self._unit(cell, typical)
            if cell.kind == "rate":
                self.rate_divisor = self.divisors[cell]
        return self.divisors.get(cell, 1)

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


def _dtype(cell: Cell) -> pl.DataType:
    if cell.kind in _NUMBERS:
        return pl.Int64() if cell.kind == "count" else pl.Float64()
    return pl.Date() if cell.kind == "month" else cell.dtype


def _label(text: str) -> str | None:
    # Outside the European templates, ND is North Dakota.
    return None if is_blank(text) and text.upper() != "ND" else code_form(text)


def _look_up(text: pl.Series, read: Callable[[str], Any], dtype: pl.DataType) -> tuple[pl.Series, pl.Series]:
    """Convert each distinct spelling once."""
    spellings = text.drop_nulls().unique()
    values, unreadable = [], []
    for spelling, tidied in zip(spellings, tidy(spellings), strict=True):
        try:
            values.append(read(tidied))
        except (KeyError, ValueError):
            values.append(None)
            if not is_blank(tidied) and tidied.lower() != "none":
                unreadable.append(spelling)
    converted = text.replace_strict(
        spellings, pl.Series(values, dtype=dtype), default=None, return_dtype=dtype
    )
    return converted, text.is_in(unreadable).fill_null(False)
