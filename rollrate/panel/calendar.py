"""When a book ends and how often it is reported. Both are settled before any shard is built."""

from datetime import date
from pathlib import Path

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.panel.records import scan
from rollrate.panel.rows import following, numbered
from rollrate.tapes.deliveries import Tape

c = pl.col
_SAMPLED_ROWS = 500_000


def _reports(tapes: list[Tape], cache: Path) -> pl.LazyFrame:
    parts = [part for tape in tapes if tape.role == "history" for part in tape.parts["monthly"]]
    none = pl.LazyFrame(schema={"loan_id": pl.String, "month": pl.Date})
    return pl.concat([none, *(scan(cache, part).select("loan_id", "month") for part in parts)])


def cut_off(tapes: list[Tape], cache: Path, as_of: date | None) -> date:
    """The last reported month, or the last one up to `as_of`."""
    dated = [tape for tape in tapes if tape.role in ("history", "snapshot") and tape.last_month]
    if not dated:
        empty = next(tape for tape in tapes[::-1] if tape.role in ("history", "snapshot"))
        raise InputError(f"{empty.file} has no monthly rows. Check that the whole file was exported.")
    last = max(tape.last_month or date.min for tape in dated)
    if last > date.today() and not as_of:
        latest = max(dated, key=lambda tape: tape.last_month or date.min)
        note(
            "warning",
            f"{latest.file} reports {last:%Y-%m}, which is in the future. If its dates were misread, set "
            "tape.date_format in book.toml. If one is mistyped, mend it or set as_of.",
        )
    if as_of and as_of > last:
        note("warning", f"as_of is {as_of:%Y-%m}, but the tapes end in {last:%Y-%m}, which is the cut-off.")
    if as_of is None or as_of >= last:
        return last
    if any(tape.role == "snapshot" for tape in dated):
        return as_of
    return _reports(tapes, cache).select("month").filter(c("month") <= as_of).max().collect().item() or as_of


def usual_step(tapes: list[Tape], cache: Path, until: date) -> int:
    """The commonest number of months between a loan's reports, judged on a sample of a large book's loans."""
    one_in = 1 + sum(tape.lines for tape in tapes) // _SAMPLED_ROWS
    reports = _reports(tapes, cache).filter(c("month") <= until, c("loan_id").hash() % one_in == 0)
    rows = numbered(reports.unique().sort("loan_id", "month").collect())
    return rows.select((following("t") - c("t")).drop_nulls().mode().min()).item() or 1
