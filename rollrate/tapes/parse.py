"""Read one grid under its layout, block by block, into typed records and rejected lines."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.tables import EXTRA, Frames
from rollrate.tapes.cells import Cutter, column
from rollrate.tapes.fields import FIELDS
from rollrate.tapes.grids import Grid
from rollrate.tapes.layout import Cell, Layout, positions
from rollrate.tapes.values import Spelling, blanked

_KEY = ("loan_id", "month", "line")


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
            text = self.cutter.cut(block)
            if not text.is_empty():
                yield self._parse(text)

    def _parse(self, text: pl.DataFrame) -> Frames:
        layout = self.layout
        misshapen = text.filter(pl.col("fault").is_not_null())
        text = text.filter(pl.col("fault").is_null())
        self.spelling.settle((cell, text[column(at)]) for cell, at in self.positions.items())

        keys = text.select("line", loan_id=self._ids(text), month=self._months(text))
        no_month = pl.col("month").is_null() & (layout.role == "history")
        keyless = pl.when(pl.col("loan_id").is_null()).then(pl.lit("no loan id")).when(no_month)
        keys = keys.with_columns(keyless=keyless.then(pl.lit("no readable month")))
        monthly = keys.hstack(self._convert(layout.monthly, text))

        usable = monthly.select(pl.col("keyless").is_null() & pl.col("fault").is_null()).to_series()
        rejects = [
            misshapen.select("line", rule=pl.lit("unparsable_line"), detail="fault"),
            monthly.filter(~usable).select(
                "line",
                rule=pl.when(pl.col("keyless").is_null())
                .then(pl.lit("unparsable_line"))
                .otherwise(pl.lit("no_key")),
                detail=pl.coalesce("keyless", "fault"),
            ),
        ]
        frames = {
            "rejects": pl.concat(rejects),
            "monthly": _hand_over(layout.shape_monthly(monthly.filter(usable))),
        }
        if layout.terms:
            frames["terms"] = self._terms(keys.filter(usable), text.filter(usable))
        return frames

    def _terms(self, keys: pl.DataFrame, text: pl.DataFrame) -> pl.DataFrame:
        names = sorted(
            {column(self.positions[cell]) for cell in self.layout.terms.values() if cell in self.positions}
        )
        frame = keys.select(_KEY).hstack(text.select(names))
        if self.layout.role == "history":
            changed = pl.any_horizontal(
                pl.col(name).ne_missing(pl.col(name).shift()) for name in ("loan_id", *names)
            )
            frame = (
                frame.with_columns(changed=changed)
                .with_columns(pl.col("month").min().over(pl.col("changed").cum_sum()))
                .filter("changed")
            )
        return _hand_over(
            self.layout.shape_terms(frame.select(_KEY).hstack(self._convert(self.layout.terms, frame)))
        )

    def _ids(self, text: pl.DataFrame) -> pl.Series:
        at = self.positions.get(self.layout.loan_id)
        if self.layout.role == "snapshot" and (at is None or not blanked(text[column(at)]).count()):
            return self._made_up_ids(text)
        ids = text[column(self.positions[self.layout.loan_id])]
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
        return ids

    def _made_up_ids(self, text: pl.DataFrame) -> pl.Series:
        """Some snapshots withhold ids. A hash of a loan's terms is the same in every delivery."""
        note("info", f"{self.grid.name} has no loan ids, so each loan is named by a hash of its terms.")
        counted = self.unreadable.copy()
        terms = self._convert(self.layout.terms, text).drop("fault")
        self.unreadable = counted
        return pl.Series(
            [hashlib.sha256(repr(row).encode()).hexdigest()[:16] for row in terms.iter_rows()],
            dtype=pl.String,
        )

    def _months(self, text: pl.DataFrame) -> pl.Series | pl.Expr:
        cell = self.layout.month
        if cell is None or cell not in self.positions:
            return pl.lit(self.layout.fixed_month, pl.Date)
        return self.spelling.convert(cell, text[column(self.positions[cell])], period=True)[0]

    def _convert(self, cells: Mapping[str, Cell], text: pl.DataFrame) -> pl.DataFrame:
        """A column for each cell, NULL where the file lacks it, and each line's first `fault`."""
        blank = pl.repeat(None, len(text), dtype=pl.String, eager=True)
        columns, fault = {}, blank
        for name, cell in cells.items():
            raw = text[column(self.positions[cell])] if cell in self.positions else blank
            columns[name], unreadable = self.spelling.convert(cell, raw)
            if cell.filled:
                unreadable = columns[name].is_null()
            if not unreadable.any():
                continue
            at = self.positions[cell]
            label = (
                self.layout.header.names[at - 1] if self.layout.header else f"{at} ({name.replace('_', ' ')})"
            )
            if cell.essential:
                why = pl.lit(f"column {label} cannot be read: ") + pl.lit(
                    raw.fill_null("it is blank").str.slice(0, 40)
                )
                fault = pl.select(pl.coalesce(fault, pl.when(unreadable).then(why))).to_series()
            else:
                self.unreadable[label] += int(unreadable.sum())
        return pl.DataFrame({**columns, "fault": fault})


def _hand_over(frame: pl.DataFrame) -> pl.DataFrame:
    """The key, and the known fields that have any value, in their declared types."""
    filled = [name for name in frame.columns if frame[name].null_count() < len(frame)]
    known = [pl.col(name).cast(FIELDS[name].dtype) for name in filled if name in FIELDS]
    return frame.select(*_KEY, *known, *(name for name in filled if name.startswith(EXTRA)))
