"""The warnings and assumptions on a book's figures, with the most money at stake first."""

import re
from collections.abc import Iterable

from rollrate.allowance.ecl import ALLOWANCE
from rollrate.allowance.ranges import ALLOWANCE_RANGE
from rollrate.allowance.roll_forward import ROLL_FORWARD
from rollrate.capital.tables import CAPITAL
from rollrate.cashflows.backtest import BACKTEST
from rollrate.notes import Note
from rollrate.panel.products import PRODUCTS
from rollrate.report.formats import STATE_NAMES
from rollrate.storage.results import Results
from rollrate.tables import Table

_KINDS = ("warning", "assumed")
_AMOUNT = re.compile(r"(?<![\w.])\d{1,3}(?:,\d{3})*\.\d\d(?![\d%])")
_SETTING = re.compile(r"; (?:set|give) [^;]*? in book\.toml to [\w ]+(?=\.$)")
_AFFECTED = re.compile(r"(?:Balance affected:|a difference of) ([\d,]+\.\d\d)")


def cautions(book: Results) -> tuple[list[Note], list[Note]]:
    """Those behind the allowance and then capital; and the others. Steps that are out of date have none."""
    manifest, balances = book.manifest, _balances(book)
    seen: set[Note] = set()

    def unseen(steps: Iterable[str]) -> list[Note]:
        notes = [note for step in steps if not manifest.is_stale(step) for note in manifest.steps[step].notes]
        notes = [note for note in dict.fromkeys(notes) if note.kind in _KINDS and note not in seen]
        seen.update(notes)
        return ranked(notes, balances)

    def behind(*tables: Table) -> list[Note]:
        return unseen(manifest.upstream(filter(None, (manifest.step_of(each.name) for each in tables))).steps)

    reported = behind(ALLOWANCE, ALLOWANCE_RANGE, ROLL_FORWARD, BACKTEST) + behind(CAPITAL)
    return reported, unseen(manifest.steps)


def plainly(note: Note) -> Note:
    """An assumption without the setting that would change it, and with states under their names."""
    text = _SETTING.sub("", note.text) if note.kind == "assumed" else note.text
    return Note(note.kind, re.sub(r"\bdpd[369]0\b", lambda state: STATE_NAMES[state[0]], text))


def _balances(book: Results) -> dict[str, float]:
    manifest = book.manifest
    step = manifest.step_of(PRODUCTS.name)
    if not step or manifest.is_stale(step):
        return {}
    return dict(book.read(PRODUCTS).select("product", "balance").fill_null(0).rows())


def ranked(notes: list[Note], balances: dict[str, float]) -> list[Note]:
    """Withheld figures, then warnings, then assumptions, each by the money that it names.

    That is the amount that it states, else the `balances` of the products that it names, else the whole book.
    """

    def at_stake(text: str) -> float:
        if stated := _AFFECTED.findall(text) or _AMOUNT.findall(text):
            return max(float(amount.replace(",", "")) for amount in stated)
        named = [
            size for name, size in balances.items() if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        ]
        return sum(named or balances.values())

    return sorted(
        notes, key=lambda note: (" withheld" not in note.text, note.kind != "warning", -at_stake(note.text))
    )
