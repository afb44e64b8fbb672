"""Hold a file's balances against its own total and subtotal lines."""

from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.tapes.formats.coded import Mask

c = pl.col
_MOST_SUSPECTS = 5_000


class WrongTotal(NamedTuple):
    line: int
    month: date
    stated: float
    found: float


def _agrees(stated: float, found: float, lines: int) -> bool:
    """A total may be rounded to whole units, or be the sum of amounts before each was rounded."""
    return abs(stated - found) <= 1 + (0.5 if found == round(found) else 0.005) * lines**0.5


def unlabelled_totals(rows: pl.DataFrame, breaks: Iterable[int]) -> Mask:
    """Lines with no id, or a name among numbered ids, whose balance is the sum of the lines above them.

    `breaks` are the lines of group headings and labelled totals, at which a subtotal starts again.
    """
    named = ~c("loan_id").str.contains("[0-9]")
    suspect = (c("loan_id").is_null() | (named & (named.mean() < 0.5))) & (c("balance") != 0)
    suspects = rows.select(suspect.fill_null(False).arg_true()).to_series().head(_MOST_SUSPECTS)
    found = np.zeros(len(rows), bool)
    sums = np.concatenate([[0], rows["balance"].fill_null(0).to_numpy().cumsum()])
    starts = np.concatenate([[0], rows["line"].to_numpy().searchsorted(sorted(breaks))])
    after_last, in_totals = 0, 0.0
    for row in suspects:
        stated, start = sums[row + 1] - sums[row], max(after_last, starts[starts <= row].max())
        # One line above with the same balance is as likely to be another loan.
        fewest = 1 if found.any() or len(starts) > 1 else 2
        for first, above in ((start, sums[row] - sums[start]), (0, sums[row] - in_totals)):
            if row - first >= fewest and abs(stated - above) < 0.011 and not found[row]:
                found[row], after_last, in_totals = True, row + 1, in_totals + stated
    return found


def wrong_totals(rows: pl.DataFrame, totals: dict[int, float], breaks: Iterable[int]) -> list[WrongTotal]:
    """The totals, given by line, that no run of the `rows` next to them adds up to.

    A right total for the whole file settles it, because the lines after one often split it in other ways.
    """
    if rows.is_empty():
        return []
    lines = rows["line"].to_numpy()
    sums = np.concatenate([[0], rows["balance"].fill_null(0).to_numpy().cumsum()])
    if any(_agrees(stated, sums[-1], len(rows)) for stated in totals.values()):
        return []
    edges = np.unique([0, len(rows), *lines.searchsorted([*totals, *breaks])])
    wrong, before = [], -1
    for line, stated in sorted(totals.items()):
        at = int(lines.searchsorted(line))
        others = edges[edges != at]
        nearest = int(others[np.argmin(np.abs(np.abs(sums[at] - sums[others]) - abs(stated)))])
        found = float(sums[max(at, nearest)] - sums[min(at, nearest)])
        if not _agrees(stated, found, abs(at - nearest)) and (at != before or stated > found):
            wrong.append(WrongTotal(line, rows["month"][max(at - 1, 0)], stated, round(found, 2)))
        before = at
    return wrong
