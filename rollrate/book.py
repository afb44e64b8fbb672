"""A book for Python: read from tapes or a frame, or opened from a home."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import polars as pl

from rollrate.display import Shown, notes_frame, to_pandas, warn_of
from rollrate.errors import InputError
from rollrate.models.chains.borrowing import TRANSITIONS_BY_PRODUCT
from rollrate.notes import Note, collect_notes, note
from rollrate.panel.products import PRODUCTS
from rollrate.settings import Settings, load_settings
from rollrate.settings.base import flatten, suggest
from rollrate.steps.graph import STEP_OF, steps_until
from rollrate.steps.memory import MemoryResults
from rollrate.steps.run import Arguments
from rollrate.storage.closes import CLOSED, CLOSES, closed_table, closes_of, empty_closed
from rollrate.storage.home import Home, book_name
from rollrate.storage.lineage import LINEAGE, NOTES, lineage_of, notes_of
from rollrate.storage.manifest import published_book
from rollrate.storage.results import Results, StoredResults
from rollrate.storage.status import troubles
from rollrate.tapes.mapping.frames import write_frame

T = TypeVar("T")
Folder = str | Path
_ABOUT_RUNS = {NOTES.name: notes_of, LINEAGE.name: lineage_of}
_ABOUT_CLOSES = (CLOSES.name, *CLOSED)


class Book(Shown):
    """One portfolio of loans, and every table that follows from it.

    Get one from `read_book`, `Book.from_frame` or `open_book`.

    >>> book = rollrate.read_book("tapes")
    >>> rolls = book.table("transitions").query("segment == 'all' and from_state == 'current'")
    >>> round(float(rolls["probability"].sum()), 9)
    1.0
    """

    def __init__(self, results: Results, notes: Sequence[Note] = ()) -> None:
        self._results, self._own_notes = results, list(notes)
        self._warned_of: set[Note] = set()

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame | pl.DataFrame | pl.LazyFrame,
        *,
        asset_class: str | None = None,
        currency: str | None = None,
        macro: Folder | None = None,
        scenarios: Folder | None = None,
        as_of: str | date | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> "Book":
        """Read a pandas or Polars frame with a row for each loan and month. It is audited as a tape is.

        Its columns have a mapping's field names, its `status` and `exit` hold the names of states, and its rates
        and ratios are fractions. The other arguments are those of `read_book`.

        >>> import pandas
        >>> rows = [("A", "2025-01", 900, 0), ("A", "2025-02", 900, 35), ("B", "2025-02", 400, 0)]
        >>> frame = pandas.DataFrame(rows, columns=["loan_id", "month", "balance", "days_late"])
        >>> book = rollrate.Book.from_frame(frame, asset_class="consumer")
        >>> book.table("panel")["state"].tolist()
        ['current', 'dpd30', 'current']
        """
        with tempfile.TemporaryDirectory(prefix="rollrate-") as scratch, collect_notes() as notes:
            lending = {"mapping.asset_class": asset_class, "mapping.currency": currency}
            implied = write_frame(frame, Path(scratch), settings or {})
            options = {name: value for name, value in (lending | {"as_of": as_of}).items() if value}
            chosen = load_settings(Path(scratch), **implied | dict(flatten(settings or {})) | options)
            if chosen.mapping and "asset_class" not in chosen.mapping.model_fields_set:
                note(
                    "assumed",
                    f"The loans are assumed to be {chosen.mapping.asset_class} loans; pass asset_class to change it.",
                )
            return cls(_in_memory("frame", Path(scratch), macro, scenarios, chosen), notes)

    @property
    def name(self) -> str:
        return self._results.name

    @property
    def cut_off(self) -> date:
        """The first day of the month that the book is valued at."""
        return self._results.facts.cut_off

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return [*STEP_OF, *_ABOUT_RUNS, *(_ABOUT_CLOSES if self._closes() else ())]

    @property
    def notes(self) -> pd.DataFrame:
        """The `kind` and `text` of everything that qualifies the tables built so far."""
        return notes_frame(self._notes())

    def table(self, name: str) -> pd.DataFrame:
        """Give any table of the manual, without its `book` column. In memory, it is built when first asked for.

        The notes on it and on all that it rests on are in its `attrs["notes"]`, and each is given once as a
        warning. A table that the data cannot support is empty, and a note says why.
        """
        if name in _ABOUT_RUNS:
            return to_pandas(_ABOUT_RUNS[name](self._results.manifest))
        if name in _ABOUT_CLOSES:
            results = self._results
            if isinstance(results, StoredResults):
                return to_pandas(closed_table(results.home, self.name, name))
            return to_pandas(empty_closed(name))
        if name not in STEP_OF:
            raise InputError(f"There is no table {name}. {suggest(name, self.tables)}")
        frame, notes = self._results[name], self._notes(name)
        # An earlier release may have built the table in another step.
        manifest = self._results.manifest
        reason = manifest.steps[manifest.step_of(name) or STEP_OF[name].name].skipped
        warn_of([each for each in notes if each not in self._warned_of or each.text == reason])
        self._warned_of.update(notes)
        return to_pandas(frame, notes)

    def _closes(self) -> bool:
        return isinstance(self._results, StoredResults) and bool(closes_of(self._results.home, self.name))

    def _notes(self, *tables: str) -> list[Note]:
        """The notes on these tables and on all that they rest on; or else on all that is up to date."""
        manifest = self._results.manifest
        steps: Iterable[str] = (
            dict.fromkeys(step.name for name in tables for step in steps_until(name)) or manifest.steps
        )
        fresh = (step for step in steps if step in manifest.steps and not manifest.is_stale(step))
        return [*self._own_notes, *(each for step in fresh for each in manifest.steps[step].notes)]

    def _call(self, function: Callable[..., T]) -> T:
        """Call a function whose parameters name what it needs, as a step's do."""
        optional = {table.name: table for table in (PRODUCTS, TRANSITIONS_BY_PRODUCT)}
        return Arguments(self._results, {"settings": self._results.settings}, optional=optional).call(
            function
        )

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        facts = self._results.facts
        live = pl.col("standing").is_in(["live", "carried"])
        totals = self._results["loans"].select(
            loans=pl.len(), live=live.sum(), balance=pl.col("balance").filter(live).sum()
        )
        totals = totals.drop("balance") if facts.withheld("balances") else totals
        title = (
            f"Book {self.name}{' (synthetic)' if facts.synthetic else ''}: {facts.asset_class} loans"
            f"{f' in {facts.currency}' if facts.currency else ''}, {facts.first_month:%Y-%m} to {facts.cut_off:%Y-%m}"
        )
        return title, totals.to_pandas(), self._notes()


def read_book(
    folder: Folder,
    *,
    macro: Folder | None = None,
    scenarios: Folder | None = None,
    as_of: str | date | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Book:
    """Read and audit a folder of tapes in memory, with its `book.toml` if it has one. Nothing is stored.

    `macro` and `scenarios` are folders, and `as_of` hides everything after a month. `settings` override those of
    `book.toml`, under nested or dotted names. Input that must be mended raises `InputError`.

    >>> book = rollrate.read_book("tapes", macro="macro", as_of="2024-12", settings={"loss.lgd": 0.3})
    >>> book.cut_off
    datetime.date(2024, 12, 1)
    """
    tapes = _folder(folder)
    chosen = load_settings(tapes, **dict(settings or {}) | ({"as_of": as_of} if as_of else {}))
    return Book(_in_memory(book_name(tapes.name), tapes, macro, scenarios, chosen))


def open_book(name: str, home: Folder | None = None) -> Book:
    """Open a book as its last run left it, to read only. `home` is by default that of the command line.

    >>> book = rollrate.open_book("demo-mortgages", home="rollrate-home")
    >>> book.table("monthly_model")["version"].tolist()
    [1]
    """
    place = Home.locate(Path(home) if home else None)
    results = StoredResults(place, name, published_book(place, name))
    return Book(results, [Note("warning", trouble.text) for trouble in troubles(place, name)])


def _in_memory(
    name: str, tapes: Path, macro: Folder | None, scenarios: Folder | None, settings: Settings
) -> MemoryResults:
    """The tapes and the macro series are read at once, so that a fault shows here and later changes do not."""
    results = MemoryResults(
        name, tapes, _folder(macro) if macro else None, _folder(scenarios) if scenarios else None, settings
    )
    for table in ("panel", "macro"):
        results.build(STEP_OF[table])
    return results


def _folder(given: Folder) -> Path:
    path = Path(given).expanduser()
    if not path.is_dir():
        problem = (
            "is a file. Give the folder that holds it" if path.exists() else "does not exist. Check its name"
        )
        raise InputError(f"{path} {problem}.")
    return path.resolve()
