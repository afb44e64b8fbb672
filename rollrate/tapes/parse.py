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
from rollrate.tapes.formats.layout import Cell, Layout, positions
from rollrate.tapes.formats.values import Spelling, blanked

_KEY = ("loan_id", "month", "line")
_NO_REJECTS = pl.DataFrame(schema={"line": pl.Int64, "rule": pl.String, "detail": pl.String})


class Parser:
    """Iterating gives, for each block, frames of `monthly` and `terms` records and of `rejects`."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.grid, self.layout = grid, layout
        self.positions = positions(layout, grid)
        self.cutter = Cutter(grid, layout, self.positions)
        self.spelling = Spelling(grid, layout.lowest_rate, layout.first_of_month)
        self.unreadable: Counter[str] = Counter()
        """Values dropped from lines that were kept, by column."""

    def __iter__(self) -> Iterator[Frames]:
        for block in self.grid.blocks:
            cells, faults = self.cutter.cut(block)
            if len(cells):
                yield self._parse(cells, faults)

    def _parse(self, cells: Cells, faults: pl.Series) -> Frames:
        layout, rejects = self.layout, [_NO_REJECTS]
        if faults.count():
            misshapen = pl.DataFrame({"line": cells.lines, "fault": faults}).drop_nulls()
            rejects.append(misshapen.select("line", rule=pl.lit("unparsable_line"), detail="fault"))
            cells = cells.filter(faults.is_null().to_numpy())
        self.spelling.settle((cell, cells.columns[at]) for cell, at in self.positions.items())

        keys = pl.DataFrame({"line": cells.lines, "loan_id": self._ids(cells), "month": self._months(cells)})
        monthly = keys.hstack(self._convert(layout.monthly, cells))
        needs_month = layout.role == "history"
        if (
            keys["loan_id"].has_nulls()
            or (needs_month and keys["month"].has_nulls())
            or monthly["fault"].count()
        ):
            no_id, no_month = pl.col("loan_id").is_null(), pl.col("month").is_null() & needs_month
            keyless = (
                pl.when(no_id).then(pl.lit("no loan id")).when(no_month).then(pl.lit("no readable month"))
            )
            reasons = monthly.select(
                "line",
                rule=pl.when(keyless.is_null()).then(pl.lit("unparsable_line")).otherwise(pl.lit("no_key")),
                detail=pl.coalesce(keyless, "fault"),
            )
            rejects.append(reasons.drop_nulls())
            usable = reasons["detail"].is_null()
            monthly, cells = monthly.filter(usable), cells.filter(usable.to_numpy())
        frames = {"rejects": pl.concat(rejects), "monthly": _hand_over(layout.shape_monthly(monthly))}
        if layout.terms:
            frames["terms"] = self._terms(monthly[list(_KEY)], cells)
        return frames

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
        ids = column.spellings
        if self.layout.role == "snapshot" and not blanked(ids).count():
            return self._made_up_ids(cells)
        # Letters and digits alone, with a digit among them, need no tidying.
        if not ids.str.contains(r"^[A-Za-z]*[0-9][0-9A-Za-z]*$").all():
            ids = blanked(ids).str.replace(r"^(\d+)[.,]0+$", "${1}").replace("None", None)
            rounded = ids.filter(ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$|^\d[.,]\d+[eE]\d+$"))
            if len(rounded):
                raise InputError(
                    f"{self.grid.name}: a spreadsheet has rounded the loan ids, as in {rounded[0]}, so loans "
                    "cannot be told apart. Use the original file, or export the ids as text."
                )
        if self.layout.loan_id.kind == "label":
            ids = ids.str.to_uppercase()
        if self.layout.id_digits:
            ids = ids.str.replace_all(r"[,. ](\d{3})", "${1}").str.zfill(self.layout.id_digits)
            ids = ids.set(ids.str.contains(r"\D").fill_null(False), None)
        return column.spread(ids)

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
            if cell.filled:
                unreadable = columns[name].is_null().to_numpy()
            if not unreadable.any():
                continue
            at = self.positions[cell]
            label = (
                self.layout.header.names[at - 1] if self.layout.header else f"{at} ({name.replace('_', ' ')})"
            )
            if cell.essential:
                why = pl.lit(f"column {label} cannot be read: ") + pl.lit(
                    raw.text.fill_null("it is blank").str.slice(0, 40)
                )
                fault = pl.select(pl.coalesce(fault, pl.when(pl.Series(unreadable)).then(why))).to_series()
            else:
                self.unreadable[label] += int(unreadable.sum())
        return pl.DataFrame({**columns, "fault": fault})


def _hand_over(frame: pl.DataFrame) -> pl.DataFrame:
    """The key, and the known fields that have any value, in their declared types."""
    filled = [column for column in frame.get_columns() if column.count() and column.name not in _KEY]
    known = [column.cast(FIELDS[column.name].dtype) for column in filled if column.name in FIELDS]
    extras = [column for column in filled if column.name.startswith(EXTRA)]
    return pl.DataFrame([*(frame[name] for name in _KEY), *known, *extras])
