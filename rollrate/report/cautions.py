"""The warnings and assumptions on a book's figures, with the most money at stake first."""

import re
from collections.abc import Iterable

from rollrate.allowance.ecl import ALLOWANCE
from rollrate.allowance.ranges import ALLOWANCE_RANGE
from rollrate.allowance.roll_forward import ROLL_FORWARD
from rollrate.capital.tables import CAPITAL
from rollrate.cashflows.backtest import BACKTEST
from rollrate.notes import Note, Stake
from rollrate.panel.products import PRODUCTS
from rollrate.panel.states import LIVE
from rollrate.report.formats import STATE_NAMES
from rollrate.storage.results import Results
from rollrate.tables import Table

_KINDS = ("warning", "assumed")
# A share of the book's balance.
_TRIFLE = 0.001
# A setting or a file name is one word.
_WORD = re.compile(r"\w+(?:[./]\w+)*")


def cautions(book: Results) -> tuple[list[Note], list[Note]]:
    """Those behind the allowance and then capital; and the others. Steps that are out of date have none."""
    manifest, balances = book.manifest, product_balances(book)
    seen: set[str] = set()

    def unseen(steps: Iterable[str]) -> list[Note]:
        notes = [note for step in steps if not manifest.is_stale(step) for note in manifest.steps[step].notes]
        notes = [note for note in dict.fromkeys(notes) if note.kind in _KINDS and note.text not in seen]
        seen.update(note.text for note in notes)
        return ranked(notes, balances)

    def behind(*tables: Table) -> list[Note]:
        return unseen(manifest.upstream(filter(None, (manifest.step_of(each.name) for each in tables))).steps)

    reported = behind(ALLOWANCE, ALLOWANCE_RANGE, ROLL_FORWARD, BACKTEST) + behind(CAPITAL)
    return reported, unseen(manifest.steps)


def plainly(note: Note, products: Iterable[str]) -> Note:
    """The note for a committee, with states and `products` named as the summary's tables name them."""
    names = {name: name.replace("_", " ") for name in products} | {
        state: STATE_NAMES[state] for state in LIVE[1:]
    }
    return Note(note.kind, _WORD.sub(lambda word: names.get(word[0], word[0]), note.plain or note.text))


def product_balances(book: Results) -> dict[str, float]:
    manifest = book.manifest
    step = manifest.step_of(PRODUCTS.name)
    if not step or manifest.is_stale(step):
        return {}
    return dict(book.read(PRODUCTS).select("product", "balance").fill_null(0).rows())


def ranked(notes: list[Note], balances: dict[str, float]) -> list[Note]:
    """Warnings, assumptions, and then warnings about trifles, each by its stake. `balances` are the products'."""

    def money(stake: Stake) -> float:
        if isinstance(stake, int | float):
            return stake
        return sum([balances[name] for name in stake or () if name in balances] or balances.values())

    trifle = _TRIFLE * money(None)
    return sorted(
        notes, key=lambda note: (money(note.stake) < trifle, note.kind != "warning", -money(note.stake))
    )
