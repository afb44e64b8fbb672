"""Read one grid under its layout, block by block, into typed records and rejected lines."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from rollrate.errors import InputError
from rollrate.fields import FIELDS
from rollrate.notes import note
from rollrate.tables import EXTRA, Frames
from rollrate.tapes.formats.cells import Cells, Cutter
from rollrate.tapes.formats.coded import Coded
from rollrate.tapes.formats.grids import Grid
from rollrate.tapes.formats.layout import FILE, GROUP, Cell, Layout, code_form, part_of_cell, positions
from rollrate.tapes.formats.subtotals import WrongTotal, unlabelled_totals, wrong_totals
from rollrate.tapes.formats.values import Spelling, blanked
from rollrate.tapes.mapping.periods import undated

_KEY = ("loan_id", "month", "line")
_NO_REJECTS = pl.DataFrame(schema={"line": pl.Int64, "rule": pl.String, "detail": pl.String})
_NINES = [float("9" * digits + cents) for digits in range(8, 14) for cents in ("", ".99")]


class Parser:
    """Iterating gives, for each block, frames of `monthly` and `terms` records and of `rejects`."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.grid, self.layout = grid, layout
        self.in_file = positions(layout, grid)
        self.cutter = Cutter(grid, layout, self.in_file)
        derived = (cell for cell in layout.cells if cell.parts or cell.at in (FILE, GROUP))
        self.derived = {cell: -place for place, cell in enumerate(derived, 1)}
        self.positions = self.in_file | self.derived
        self.spelling = Spelling(grid, layout.lowest_rate, layout.first_of_month)
        self.unreadable: Counter[str] = Counter()
        """Values dropped from lines that were kept, by column."""
        self.impossible: Counter[str] = Counter()
        self.missing = 0
        """Cells that held one of the user's codes for "not known"."""
        self._balances: list[pl.DataFrame] = []

    def __iter__(self) -> Iterator[Frames]:
        for block in self.grid.blocks:
            cells, faults = self.cutter.cut(block)
            if len(cells):
                yield self._parse(self._with_derived(cells), faults)

    def wrong_totals(self) -> list[WrongTotal]:
        """Once the file has been read, the total lines that its balances do not add up to."""
        if not (self._balances and self.cutter.totals):
            return []
        cell = self.layout.monthly["balance"]
        at = self.positions[cell]
        lines, texts = zip(
            *((line, "".join(row[at - 1 : at])) for line, row in self.cutter.totals), strict=True
        )
        amounts = self.spelling.convert(cell, Coded.of(pl.Series(texts).replace("", None)))[0]
        totals = {line: amount for line, amount in zip(lines, amounts, strict=True) if amount is not None}
        return wrong_totals(pl.concat(self._balances), totals, self._breaks())

    def _breaks(self) -> list[int]:
        return [line for line, _ in (*self.cutter.groups, *self.cutter.totals)]

    def _with_derived(self, cells: Cells) -> Cells:
        """Adds the columns that are joined from several, or that come from the file's name or group headings."""

        def text(name: str) -> pl.Series:
            if name == FILE:
                return pl.repeat(undated(self.grid.name), len(cells), eager=True)
            if name == GROUP:
                lines, labels = zip((0, None), *self.cutter.groups, strict=True)
                return pl.Series(labels, dtype=pl.String)[np.searchsorted(lines, cells.lines) - 1]
            column = cells.columns[self.in_file[part_of_cell(name)]]
            return column.spread(self._tidy_ids(column.spellings))

        columns = dict(cells.columns)
        for cell, at in self.derived.items():
            names = cell.parts or (str(cell.at),)
            parts = pl.DataFrame({str(place): text(name) for place, name in enumerate(names)})
            # Another mark keeps 1-2 and 3 apart from 1 and 2-3.
            hyphened = pl.any_horizontal(
                pl.lit(False), *(pl.col(n).str.contains("-") for n in parts.columns[:-1])
            )
            by_hyphen, by_colon = (pl.concat_str(pl.all().fill_null(""), separator=mark) for mark in "-:")
            value = pl.when(hyphened).then(by_colon).otherwise(by_hyphen)
            filled = pl.col(str(names.index(str(cell.at)))).is_not_null()
            columns[at] = Coded.of(parts.select(pl.when(filled).then(value)).to_series())
        return Cells(cells.lines, columns)

    def _parse(self, cells: Cells, faults: pl.Series) -> Frames:
        layout, rejects = self.layout, [_NO_REJECTS]
        if faults.count():
            misshapen = cells.filter(faults.is_not_null().to_numpy())
            ids = self._ids(misshapen) if layout.own else None
            lines = pl.DataFrame({"line": misshapen.lines, "detail": faults.drop_nulls()})
            rejects.append(lines.with_columns(rule=pl.lit("unparsable_line"), loan_id=pl.lit(ids, pl.String)))
            cells = cells.filter(faults.is_null().to_numpy())
        cells = self._without_missing_codes(cells)
        self.spelling.settle((cell, cells.columns[at]) for cell, at in self.positions.items())

        keys = pl.DataFrame({"line": cells.lines, "loan_id": self._ids(cells), "month": self._months(cells)})
        monthly = keys.hstack(self._convert(layout.monthly, cells))
        needs_month = layout.role in ("history", "events")
        has_totals = (
            layout.own and layout.monthly.get("balance") in self.positions and not self.grid.repeats_lines
        )
        if layout.role == "events":
            totals = (monthly["loan_id"].is_null() & monthly["month"].is_null()).to_numpy()
        else:
            totals = unlabelled_totals(monthly, self._breaks()) if has_totals else np.zeros(0, bool)
        if totals.any():
            self.cutter.not_data += int(totals.sum())
            self.cutter.totals += [(line, []) for line in cells.lines[totals]]
            monthly, cells = monthly.filter(~totals), cells.filter(~totals)
        if (
            monthly["loan_id"].has_nulls()
            or (needs_month and monthly["month"].has_nulls())
            or monthly["fault"].count()
        ):
            no_id, no_month = pl.col("loan_id").is_null(), pl.col("month").is_null() & needs_month
            keyless = (
                pl.when(no_id).then(pl.lit("no loan id")).when(no_month).then(pl.lit("no readable month"))
            )
            reasons = monthly.select(
                "line",
                "loan_id",
                *["balance"] * has_totals,
                rule=pl.when(keyless.is_null()).then(pl.lit("unparsable_line")).otherwise(pl.lit("no_key")),
                detail=pl.coalesce(keyless, "fault"),
            )
            rejects.append(reasons.drop_nulls("detail"))
            usable = reasons["detail"].is_null()
            monthly, cells = monthly.filter(usable), cells.filter(usable.to_numpy())
        if has_totals:
            self._balances.append(monthly["line", "month", "balance"])
        frames = {
            "rejects": pl.concat(rejects, how="diagonal"),
            "monthly": _hand_over(layout.shape_monthly(monthly)),
        }
        if layout.terms:
            frames["terms"] = self._terms(monthly[list(_KEY)], cells)
        return frames

    def _without_missing_codes(self, cells: Cells) -> Cells:
        columns = dict(cells.columns)
        for cell, at in self.positions.items():
            if cell.unknown:
                codes = [text and code_form(text) for text in columns[at].spellings]
                chosen = np.array([code in cell.unknown for code in codes])
                self.missing += int(columns[at].where(chosen).sum())
                columns[at] = columns[at].without(chosen)
        return Cells(cells.lines, columns)

    def _terms(self, keys: pl.DataFrame, cells: Cells) -> pl.DataFrame:
        used = {self.positions[cell] for cell in self.layout.terms.values() if cell in self.positions}
        cells = Cells(cells.lines, {at: cells.columns[at] for at in used})
        if self.layout.role == "history" and len(cells):
            changed = keys["loan_id"].ne_missing(keys["loan_id"].shift()).to_numpy(writable=True)
            for column in cells.columns.values():
                changed[1:] |= column.codes[1:] != column.codes[:-1]
            starts = np.flatnonzero(changed)
            earliest = np.minimum.reduceat(keys["month"].to_physical().to_numpy(), starts)
            keys, cells = (
                keys[starts].with_columns(month=pl.Series(earliest).cast(pl.Date)),
                cells.filter(changed),
            )
        return _hand_over(self.layout.shape_terms(keys.hstack(self._convert(self.layout.terms, cells))))

    def _column(self, cell: Cell, cells: Cells) -> Coded:
        return cells.columns[self.positions[cell]] if cell in self.positions else Coded.empty(len(cells))

    def _ids(self, cells: Cells) -> pl.Series:
        column = self._column(self.layout.loan_id, cells)
        if self.layout.role == "snapshot" and not blanked(column.spellings).count():
            return self._made_up_ids(cells)
        ids = self._tidy_ids(column.spellings)
        if self.layout.loan_id.kind == "label":
            ids = ids.str.to_uppercase()
        if self.layout.id_digits:
            ids = ids.str.replace_all(r"[,. ](\d{3})", "${1}").str.zfill(self.layout.id_digits)
            ids = ids.set(ids.str.contains(r"\D").fill_null(False), None)
        return column.spread(ids)

    def _tidy_ids(self, ids: pl.Series) -> pl.Series:
        # Letters and digits alone, with a digit among them, need no tidying.
        if not ids.str.contains(r"^[A-Za-z]*[0-9][0-9A-Za-z]*$").all():
            ids = blanked(ids).str.replace(r"^(\d+)[.,]0+$", "${1}").replace("None", None)
            rounded = ids.filter(ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$|^\d[.,]\d+[eE]\d+$"))
            if len(rounded):
                raise InputError(
                    f"{self.grid.name}: a spreadsheet has rounded the loan ids, as in {rounded[0]}, so loans "
                    "cannot be told apart. Use the original file, or export the ids as text."
                )
        return ids

    def _made_up_ids(self, cells: Cells) -> pl.Series:
        """Some snapshots withhold ids. A hash of a loan's terms is the same in every delivery."""
        note("info", f"{self.grid.name} has no loan ids, so each loan is named by a hash of its terms.")
        counted = self.unreadable.copy()
        terms = self._convert(self.layout.terms, cells).drop("fault")
        self.unreadable = counted
        return pl.Series(
            [hashlib.sha256(repr(row).encode()).hexdigest()[:16] for row in terms.iter_rows()],
            dtype=pl.String,
        )

    def _months(self, cells: Cells) -> pl.Series:
        cell = self.layout.month
        if cell is None or cell not in self.positions:
            return pl.Series([self.layout.fixed_month], dtype=pl.Date).new_from_index(0, len(cells))
        return self.spelling.convert(cell, self._column(cell, cells), period=True)[0]

    def _convert(self, wanted: Mapping[str, Cell], cells: Cells) -> pl.DataFrame:
        """A column for each cell, NULL where the file lacks it, and each line's first `fault`."""
        columns, fault = {}, Coded.empty(len(cells)).text
        for name, cell in wanted.items():
            raw = self._column(cell, cells)
            columns[name], unreadable = self.spelling.convert(cell, raw)
            if self.layout.own and not raw.is_empty and (beyond := _impossible(cell, columns[name])).any():
                columns[name] = columns[name].set(beyond, None)
                columns["impossible"] = columns.get("impossible", beyond.clear(len(beyond))).set(beyond, True)
                self.impossible[self._label(name, cell)] += int(beyond.sum())
            if cell.filled:
                unreadable = columns[name].is_null().to_numpy()
            if not unreadable.any():
                continue
            label = self._label(name, cell)
            if cell.essential:
                why = pl.lit(f"column {label} cannot be read: ") + pl.lit(
                    raw.text.fill_null("it is blank").str.slice(0, 40)
                )
                fault = pl.select(pl.coalesce(fault, pl.when(pl.Series(unreadable)).then(why))).to_series()
            else:
                self.unreadable[label] += int(unreadable.sum())
        return pl.DataFrame({**columns, "fault": fault})

    def _label(self, name: str, cell: Cell) -> str:
        at, header = self.in_file.get(cell), self.layout.header
        return header.names[at - 1] if header and at else f"{at or cell.at} ({name.replace('_', ' ')})"


def _impossible(cell: Cell, values: pl.Series) -> pl.Series:
    """Which values no loan can have. Dates are judged by their year, and a long run of nines is no amount."""
    beyond = values.abs().is_in(_NINES) if cell.kind == "money" else pl.repeat(False, len(values), eager=True)
    if cell.possible:
        beyond |= ~(values.dt.year() if values.dtype == pl.Date else values).is_between(*cell.possible)
    return beyond.fill_null(False)


def _hand_over(frame: pl.DataFrame) -> pl.DataFrame:
    """The key, and the known fields that have any value, in their declared types."""
    filled = [column for column in frame.get_columns() if column.count() and column.name not in _KEY]
    known = [column.cast(FIELDS[column.name].dtype) for column in filled if column.name in FIELDS]
    extras = [column for column in filled if column.name.startswith(EXTRA)]
    return pl.DataFrame([*(frame[name] for name in _KEY), *known, *extras])
