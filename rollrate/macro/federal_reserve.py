"""The Federal Reserve's domestic stress test files, as they are downloaded."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rollrate.errors import InputError
from rollrate.macro.market import Floats
from rollrate.macro.scenario import PRICES, Scenario
from rollrate.notes import note
from rollrate.settings.tapes import TapeSettings
from rollrate.tapes.deliveries import file_hash
from rollrate.tapes.formats.grids import Grid, Header, open_grids
from rollrate.tapes.formats.sources import find_files, reading

_HEADINGS = {
    "unemployment": "Unemployment rate",
    "mortgage_rate": "Mortgage rate",
    PRICES: "House Price Index (Level)",
}
# Read if they are there.
_INDEX_HEADINGS = {
    "prime": "Prime rate",
    "treasury_3m": "3-month Treasury rate",
    "treasury_5y": "5-year Treasury yield",
    "treasury_10y": "10-year Treasury yield",
}
_KEY = ("Scenario Name", "Date")
_HISTORY = "actual"
# A file suits a cut-off from this many months before the quarter that it is measured from ends, to this many after.
_EARLY, _LATE = 3, 14


class Published(NamedTuple):
    """One scenario's rows. Quarters are counted from year 0, and values are in the order of the headings above."""

    title: str
    file: str
    sha256: str
    quarters: dict[int, list[float]]

    @property
    def name(self) -> str:
        return (
            re.sub(r"[^a-z0-9]+", "_", self.title.lower().removeprefix("supervisory")).strip("_") or "unnamed"
        )

    @property
    def start(self) -> int:
        return min(self.quarters)


def read_scenarios(
    folder: Path | None, cut_off: date, market_rate: float | None = None
) -> dict[str, Scenario]:
    """By name, such as `severely_adverse`. Where years share a name, all but the cut-off's own carry their year.

    `market_rate` is the book's at the cut-off.
    """
    found = list(_published(folder)) if folder and folder.is_dir() else []
    # A later history revises an earlier one, and each scenario is measured from the one of its own time.
    histories = sorted((each for each in found if each.name == _HISTORY), key=lambda each: max(each.quarters))
    chosen: dict[tuple[str, int], Published] = {}
    for each in found:
        if (
            each.name != _HISTORY
            and chosen.setdefault((each.name, each.start), each).quarters != each.quarters
        ):
            other = chosen[each.name, each.start].file
            raise InputError(
                f"{other} and {each.file} give different values for {each.title}. Keep only one."
            )
    scenarios: dict[str, Scenario] = {}

    def elapsed(start: int) -> int:
        return cut_off.year * 12 + cut_off.month - 3 * start

    def suits(start: int) -> bool:
        return -_EARLY <= elapsed(start) <= _LATE

    for name, start in sorted(chosen, key=lambda key: (not suits(key[1]), -key[1], key[0])):
        each, baseline = chosen[name, start], chosen.get(("baseline", start))
        origin, values = _origin(each, histories, baseline)
        source, changes = f"{each.title}, from {each.file}", _changes(each, values)
        if not suits(start):
            dates = (
                f"{each.file} starts in {start // 4} Q{start % 4 + 1}, and the cut-off is {cut_off:%Y-%m}."
            )
            if name == "baseline":
                if name not in scenarios:
                    note(
                        "warning",
                        f"{dates} It is no forecast from then, so it is not used. Add the files for the cut-off's "
                        "year, or set [shocks.baseline] in book.toml.",
                    )
                continue
            note(
                "warning",
                f"{dates} Its stress is moved to the cut-off, with only that part of its change in interest rates "
                "which its own baseline lacks.",
            )
            scale = min(100 * market_rate / values[1], 1) if market_rate else 1
            changes = _transplanted(changes, _changes(baseline, values) if baseline else {}, scale)
            source += ", moved to the cut-off"
        elif name == "baseline":
            changes = _after(changes, elapsed(start))
        label = next(
            n
            for n in (name, f"{name}_{start // 4}", f"{name}_{start // 4}q{start % 4 + 1}")
            if n not in scenarios
        )
        hashes = f"{each.file}: {each.sha256}; measured from {origin.file}: {origin.sha256}"
        scenarios[label] = Scenario(source, changes, hashes)
    return scenarios


def _after(changes: dict[str, Floats], months: int) -> dict[str, Floats]:
    """A forecast has dates, so what it expected of the months that have passed is left behind."""
    if not 0 < months < len(changes[PRICES]):
        return changes
    return {
        measure: (path[months:] - path[months - 1]) / (1 + path[months - 1] * (measure == PRICES))
        for measure, path in changes.items()
    }


def _transplanted(changes: dict[str, Floats], baseline: dict[str, Floats], scale: float) -> dict[str, Floats]:
    """A stress from another time. Its rates lose the drift that was expected then, and shrink to the book's level."""
    found = dict(changes)
    for measure in changes.keys() - {"unemployment", PRICES}:
        path, usual = changes[measure], baseline.get(measure, np.zeros(1))
        found[measure] = scale * (path - usual[np.minimum(np.arange(len(path)), len(usual) - 1)])
    return found


def _origin(
    scenario: Published, histories: list[Published], baseline: Published | None
) -> tuple[Published, list[float]]:
    """The file and the values that changes are measured from. A scenario's own first row is already shocked."""
    for history in histories:
        if scenario.start - 1 in history.quarters:
            return history, history.quarters[scenario.start - 1]
    if baseline is None:
        raise InputError(
            f"{scenario.file}: its first quarter is already shocked, and nothing shows the level before it. "
            "Add that year's historic file to the scenario folder."
        )
    note(
        "warning",
        f"No historic file covers the quarter before {scenario.file}, so its changes are measured from the "
        "baseline's first quarter.",
    )
    return baseline, baseline.quarters[baseline.start]


def _changes(scenario: Published, origin: list[float]) -> dict[str, Floats]:
    """A quarter's value is reached in its last month, in even steps."""
    quarters = sorted(scenario.quarters)
    if quarters[-1] - quarters[0] + 1 != len(quarters):
        raise InputError(f"{scenario.file}: {scenario.title} skips a quarter. Download the file again.")
    values = np.array([origin, *(scenario.quarters[quarter] for quarter in quarters)])
    rates, prices = values[:, :2], values[:, 2]
    # An index that halves or doubles in a quarter has changed its base.
    steady = np.all(prices > 0) and np.all(np.abs(np.diff(np.log2(prices))) < 1)
    if not (np.all((rates >= 0.3) & (rates <= 40)) and steady):
        raise InputError(
            f"{scenario.file}: {scenario.title} or the quarter before it has a blank, a rate that is not in "
            "percent, or house prices that are not an index on one base. Download the files again."
        )
    months = np.arange(1, 3 * len(quarters) + 1)
    changes = {
        measure: np.interp(
            months,
            3 * np.arange(len(values)),
            column / column[0] - 1 if measure == PRICES else (column - column[0]) / 100,
        )
        for measure, column in zip(_HEADINGS | _INDEX_HEADINGS, values.T, strict=True)
        if np.isfinite(column).all()
    }
    if {"treasury_3m", "treasury_5y"} <= changes.keys():
        # The files lack these two. One year lies 9 of the 57 months from the bill to the note.
        short, long = changes["treasury_3m"], changes["treasury_5y"]
        changes |= {"sofr": short, "treasury_1y": short + (long - short) * 9 / 57}
    return changes


def _published(folder: Path) -> Iterator[Published]:
    for name, path in find_files(folder).items():
        with reading(name):
            for grid in open_grids(path, name, TapeSettings()):
                if header := grid.header([*_KEY, *_HEADINGS.values()]):
                    yield from _read(grid, header, file_hash(path, name))
                elif grid.header(_KEY) and not grid.header(_HEADINGS.values(), 1):
                    note("info", f"{grid.name} has no domestic series, and is not used.")
                else:
                    raise InputError(
                        f"{folder / grid.name} is no Federal Reserve scenario file: it needs the columns "
                        f"{', '.join((*_KEY, *_HEADINGS.values()))}. Mend it, or move it out of the folder."
                    )


def _read(grid: Grid, header: Header, sha256: str) -> Iterator[Published]:
    places = [header.position(name) for name in (*_KEY, *_HEADINGS.values(), *_INDEX_HEADINGS.values())]
    titles: dict[str, dict[int, list[float]]] = defaultdict(dict)
    for block in grid.blocks:
        for line, text in block.records.iter_rows():
            cells = [cell.strip() for cell in text.split(block.separator)]
            # A footnote fills one cell.
            if line <= header.line or sum(map(bool, cells)) < 2:
                continue
            try:
                title, when, *numbers = (cells[place - 1] if place else "" for place in places)
                quarter = _quarter(when)
                values = [float(number.replace(",", ".")) if number else math.nan for number in numbers]
            except (IndexError, ValueError):
                raise InputError(
                    f"{grid.name}, line {line} cannot be read. Download the file again."
                ) from None
            if titles[title].setdefault(quarter, values) is not values:
                raise InputError(f"{grid.name}, line {line} repeats a quarter. Download the file again.")
    if not titles:
        raise InputError(f"{grid.name} has no rows. Download it again, or move it out of the folder.")
    return (Published(title, grid.name, sha256, quarters) for title, quarters in titles.items())


def _quarter(text: str) -> int:
    """From `2026 Q1`, or from the date that a spreadsheet made of it."""
    if found := re.fullmatch(r"(\d{4})\W*Q([1-4])", text, re.IGNORECASE):
        return int(found[1]) * 4 + int(found[2]) - 1
    if found := re.match(r"(\d{4})-(0[1-9]|1[0-2])-\d\d", text):
        return int(found[1]) * 4 + (int(found[2]) - 1) // 3
    raise ValueError(text)
