"""One loan's expected credit loss, month by month, in cells that each hold a formula and its value.

It follows the engine's rules, as `flow_kernels.py` states them, from the chances that the engine was given.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

from rollrate.cashflows import contracts
from rollrate.cashflows.engine import Workings
from rollrate.cashflows.transition_models import CURRENT, DEFAULT, LIQUIDATED, PREPAID
from rollrate.panel.states import CHAIN, LIVE

Kind = Literal["money", "fraction", "number"]
YEAR = 12
TERMS_ROW, HEADING_ROW = 1, 6
"""The rows, from 0, of the loan's terms and of the months' headings. Month 0 follows the headings."""
_STATES = range(len(LIVE))


@dataclass(frozen=True)
class Formula:
    text: str
    value: float

    def _with(self, sign: str, apply: Callable[[float, float], float], other: "Formula") -> "Formula":
        return Formula(f"({self.text}{sign}{other.text})", apply(self.value, other.value))

    def __add__(self, other: "Formula") -> "Formula":
        return self._with("+", operator.add, other)

    def __sub__(self, other: "Formula") -> "Formula":
        return self._with("-", operator.sub, other)

    def __mul__(self, other: "Formula") -> "Formula":
        return Formula(f"{self.text}*{other.text}", self.value * other.value)

    def __truediv__(self, other: "Formula") -> "Formula":
        return self._with("/", operator.truediv, other)


ZERO, ONE = Formula("0", 0.0), Formula("1", 1.0)


class Span(NamedTuple):
    """Cells side by side, one for each live state."""

    text: str
    cells: list[Formula]

    def dot(self, other: "Span") -> Formula:
        total = sum(a.value * b.value for a, b in zip(self.cells, other.cells, strict=True))
        return Formula(f"SUMPRODUCT({self.text},{other.text})", total)


class Paths(NamedTuple):
    """What some paths hold in each state at a month's end, each weighted by its chance."""

    share: Span
    owing: Span
    worth: Span


class Worksheet:
    """The cells of one scenario. A plain number is an input, and anything else follows from the inputs."""

    def __init__(self, workings: Workings) -> None:
        from rollrate.cashflows.flow_kernels import chances

        self.columns: dict[str, Kind] = {}
        self.cells: dict[tuple[int, str], Formula | float] = {}
        """By month and heading."""
        terms = workings.terms[:, 0]
        self.terms = {
            "Balance": float(terms[contracts.BALANCE]),
            "Bears no interest": float(terms[contracts.DEFERRED]),
            "Interest in arrears": float(terms[contracts.ACCRUED]),
            "Part prepaid a month": workings.partial,
            "Value lost by waiting for recoveries": float(terms[contracts.DELAY]),
            "Unpaid interest is lost besides severity": float(terms[contracts.FORGONE]),
        }
        self.months = len(workings.owed)
        self._state = int(terms[contracts.STATE])
        self._given = workings, chances(workings.chain, workings.terms, self.months)[..., 0]
        for heading, kind in _SHOWN_FIRST.items():
            self.columns[heading] = kind
        self._follow()
        lifetime, later = self._total("Shortfall, discounted"), self._total("Shortfall on later defaults")
        self.results = {
            "ecl_12m": lifetime - later,
            "ecl_lifetime": lifetime,
            "ecl_undiscounted": self._total("Net loss"),
        }

    def value(self, month: int, heading: str) -> float:
        cell = self.cells[month, heading]
        return cell.value if isinstance(cell, Formula) else cell

    def place(self, month: int, heading: str) -> tuple[int, int]:
        """Its row and column. The first column is for the date."""
        return HEADING_ROW + 1 + month, 1 + list(self.columns).index(heading)

    def _put(self, month: int, heading: str, cell: Formula | float, kind: Kind = "money") -> Formula:
        self.columns.setdefault(heading, kind)
        self.cells[month, heading] = cell
        return Formula(xl_rowcol_to_cell(*self.place(month, heading)), self.value(month, heading))

    def _span(self, month: int, heading: str, cells: Sequence[Formula | float], kind: Kind = "money") -> Span:
        headings = [heading.format(state) for state in LIVE]
        found = [self._put(month, name, cell, kind) for name, cell in zip(headings, cells, strict=True)]
        return Span(f"{found[0].text}:{found[-1].text}", found)

    def _total(self, heading: str) -> Formula:
        cells = xl_range(*self.place(1, heading), *self.place(self.months, heading))
        return Formula(
            f"SUM({cells})", sum(self.value(month, heading) for month in range(1, self.months + 1))
        )

    def _start(self, name: str, held: bool) -> Paths:
        flags = [float(held and state == self._state) for state in _STATES]
        share = self._span(0, f"{name}: share of schedule, {{}}", flags, "number")
        owing = self._span(0, f"{name}: balance, {{}}", [each * self._term(0) for each in share.cells])
        return Paths(share, owing, self._span(0, f"{name}: worth when last paid, {{}}", owing.cells))

    def _term(self, place: int) -> Formula:
        return Formula(xl_rowcol_to_cell(TERMS_ROW, 1 + place, True, True), list(self.terms.values())[place])

    def _follow(self) -> None:
        _, deferred, accrued, partial, delay, forgone = map(self._term, range(len(self.terms)))
        workings, chances = self._given
        chance = self._span(0, "Chance of {}", [float(state == self._state) for state in _STATES], "fraction")
        gone = [self._put(0, f"Chance of {CHAIN[state]}", 0.0, "fraction") for state in (PREPAID, LIQUIDATED)]
        discount = self._put(0, "Discount factor", 1.0)
        every, later = (
            self._start("All paths", True),
            self._start("No default in the first year", self._state != DEFAULT),
        )
        unpaid = self._span(0, "Interest unpaid, {}", [each * accrued for each in chance.cells])
        for month in range(1, self.months + 1):
            given = (workings.rate, workings.owed, workings.severity)
            rate, owed, severity = (
                self._put(month, heading, float(values[month - 1, 0]))
                for heading, values in zip(
                    ("Monthly rate", "Owed if paid as agreed", "Severity"), given, strict=True
                )
            )
            into = [
                self._span(month, f"From {{}} to {to}", chances[month - 1, :, place].tolist(), "fraction")
                for place, to in enumerate(CHAIN)
            ]
            discount = self._put(month, "Discount factor", discount / (ONE + rate))
            moves = _Month(month, into, owed, severity, discount, partial, delay, forgone)

            accruals = [
                before + (owing - share * deferred) * rate
                for before, owing, share in zip(
                    unpaid.cells, every.owing.cells, every.share.cells, strict=True
                )
            ]
            due = self._span(month, "Interest due, {}", accruals)
            self._put(month, "Interest paid", due.dot(into[CURRENT]) + due.dot(into[PREPAID]))
            unpaid = self._span(
                month, "Interest unpaid, {}", [ZERO, *(due.dot(into[to]) for to in _STATES[1:])]
            )
            paying = every.owing.dot(into[CURRENT]) + every.owing.dot(into[PREPAID])
            liquidated = self._put(month, "Liquidated", every.owing.dot(into[LIQUIDATED]))
            self._put(month, "Net loss", liquidated * severity)
            self._put(month, "Shortfall, discounted", moves.shortfall(every))
            self._put(month, "Shortfall on later defaults", moves.shortfall(later) if month > YEAR else ZERO)
            every = self._moved("All paths", every, moves, _STATES)
            later = self._moved("No default in the first year", later, moves, range(DEFAULT + (month > YEAR)))
            self._put(month, "Principal paid", paying - every.owing.cells[CURRENT])

            # Once it has paid all that it owes, a loan counts as repaid.
            stays, open_still = chance.dot(into[CURRENT]), Formula(f"({owed.text}>0)", float(owed.value > 0))
            ends = (chance.dot(into[PREPAID]) + stays * (ONE - open_still), chance.dot(into[LIQUIDATED]))
            gone = [
                self._put(month, f"Chance of {CHAIN[state]}", before + added)
                for state, before, added in zip((PREPAID, LIQUIDATED), gone, ends, strict=True)
            ]
            late = (chance.dot(into[to]) for to in _STATES[1:])
            chance = self._span(month, "Chance of {}", [stays * open_still, *late])

    def _moved(self, name: str, paths: Paths, moves: "_Month", kept: range) -> Paths:
        """A month on. A path that is current has paid down to its share of the schedule, and a late one nothing."""

        def span(heading: str, current: Formula, before: Span) -> Span:
            late = (before.dot(moves.into[to]) if to in kept else ZERO for to in _STATES[1:])
            return self._span(moves.number, f"{name}: {heading}, {{}}", [current, *late])

        share = span(
            "share of schedule", paths.share.dot(moves.into[CURRENT]) * (ONE - moves.partial), paths.share
        )
        owing = span("balance", share.cells[CURRENT] * moves.owed, paths.owing)
        return Paths(
            share, owing, span("worth when last paid", owing.cells[CURRENT] * moves.discount, paths.worth)
        )


class _Month(NamedTuple):
    number: int
    into: list[Span]
    """For each next state, the chance of moving to it from each live one."""
    owed: Formula
    severity: Formula
    discount: Formula
    partial: Formula
    delay: Formula
    forgone: Formula

    def shortfall(self, paths: Paths) -> Formula:
        """The present value of what is lost on the paths that are liquidated in the month."""
        owing, worth = paths.owing.dot(self.into[LIQUIDATED]), paths.worth.dot(self.into[LIQUIDATED])
        recovered = Formula(f"MAX(1-{self.severity.text},0)", max(1 - self.severity.value, 0))
        lost = owing * (self.severity + recovered * self.delay) * self.discount
        return lost + (worth - owing * self.discount) * self.forgone


_SHOWN_FIRST: dict[str, Kind] = {
    **{f"Chance of {state}": "fraction" for state in CHAIN},
    **dict.fromkeys(("Principal paid", "Interest paid", "Liquidated", "Net loss"), "money"),
    "Discount factor": "number",
    **dict.fromkeys(("Shortfall, discounted", "Shortfall on later defaults"), "money"),
    "Monthly rate": "fraction",
    "Owed if paid as agreed": "money",
    "Severity": "fraction",
}
