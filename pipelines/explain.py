"""What `rollrate explain` prints."""

from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pipelines.export import write_workbook
from pipelines.status import warn_of_troubles
from rollrate.allowance.ecl import ALLOWANCE, AMOUNTS, STANDARD_NAMES
from rollrate.allowance.explanation import Explanation, explain
from rollrate.allowance.premises import Premises
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.allowance.worksheet import Worksheet
from rollrate.errors import InputError
from rollrate.months import shift_month
from rollrate.panel.panel import Panel
from rollrate.panel.states import CHAIN
from rollrate.report.formats import STATE_NAMES
from rollrate.report.loan_workbook import loan_workbook
from rollrate.report.sections.risk.allowance import REASONS
from rollrate.settings.base import suggest
from rollrate.steps.run import Arguments
from rollrate.storage.closes import standing_closes
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_book
from rollrate.storage.results import Results, StoredResults
from rollrate.storage.status import brief

_FLOWS = {
    "Principal paid": "principal",
    "Interest paid": "interest",
    "Liquidated": "liquidated",
    "Net loss": "net loss",
    "Shortfall, discounted": "ECL",
}


def explained_loan(book: Results, loan_id: str) -> Explanation:
    def call(
        panel: Panel,
        premises: Premises,
        allowance: pl.DataFrame,
        allowance_methods: pl.DataFrame,
        product_assumptions: pl.DataFrame,
    ) -> Explanation:
        return explain(loan_id, panel, premises, allowance, allowance_methods, product_assumptions)

    if reason := book.skipped(ALLOWANCE):
        raise InputError(f"{book.name} has no allowance to explain. {reason}")
    found: Explanation = Arguments(book, {"settings": book.settings}).call(call)
    return found


def explain_loan(
    home: Home, name: str, loan_id: str, scenario: str | None, months: int, sheet: Path | None
) -> None:
    book = StoredResults(home, name, published_book(home, name))
    warn_of_troubles(home, [name])
    found, console = explained_loan(book, loan_id), Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 100_000
    if (scenario := scenario or next(iter(found.sheets))) not in found.sheets:
        raise InputError(
            f"No scenario {scenario} has a weight in the allowance. {suggest(scenario, found.sheets)}"
        )
    if sheet:
        write_workbook(sheet, name, lambda: loan_workbook(name, found))
    loan, facts = found.loan, book.facts
    console.print(
        brief(
            f"Loan {loan_id} of {name}{' (synthetic)' if facts.synthetic else ''}, {found.cut_off:%Y-%m}: "
            f"{loan['product']}, {STATE_NAMES[loan['state']].lower()}, "
            f"owes {loan['balance']:,.2f} {facts.currency or ''}"
        ),
        style="bold",
    )
    adjusted = book.read(ALLOWANCE_SUMMARY).filter(
        pl.col("adjustments") != pl.col("individual"), product=loan["product"]
    )
    for line in _findings(found, bool(len(adjusted))):
        console.print(f"  {brief(line)}", soft_wrap=True)
    for close in standing_closes(home, name)[-4:]:
        for row in close.read(ALLOWANCE).filter(loan_id=loan_id).to_dicts():
            console.print(f"  Closed in {close.period:%Y-%m} at {_allowances(found, row)}.", soft_wrap=True)
    history = found.history.tail(months).drop("rate")
    title = "History" + f", the last {len(history)} of {len(found.history)} reports" * (
        len(found.history) > months
    )
    _print(console, title, history.columns, history.rows())
    _print(
        console,
        "Inputs",
        ["input", "value"],
        [(key, _plain(value)) for key, value in (found.inputs | found.sources).items()],
    )
    rows = [
        (key, f"{found.weights[key]:.0%}", *(each.value for each in own.results.values()))
        for key, own in found.sheets.items()
    ]
    rows.append(("weighted", "", loan["ecl_12m"], loan["ecl_lifetime"], loan["ecl_undiscounted"]))
    _print(
        console, "Expected credit loss", ["scenario", "weight", "12-month", "lifetime", "undiscounted"], rows
    )
    _print_months(console, found, found.sheets[scenario], scenario, months)
    if sheet:
        console.print(f"\nWrote {sheet}", soft_wrap=True)


def _allowances(found: Explanation, row: dict[str, Any]) -> str:
    return " and ".join(
        f"{row[AMOUNTS[each]]:,.2f} under {STANDARD_NAMES[each]}" for each in found.settings.leading
    )


def _findings(found: Explanation, adjusted: bool) -> Iterable[str]:
    loan = found.loan
    yield f"Allowance: {_allowances(found, loan)}."
    if found.assessment:
        yield f"That is management's assessment, in place of the model's figures below: {found.assessment.reason}"
    elif found.scale is not None:
        yield f"Its product follows the method {loan['method']}, which scales the model's figures by {found.scale:.4g}."
    if adjusted:
        yield "Management's adjustments to its product come on top, and are not shared among loans."
    yield (
        f"Stage {REASONS[loan['reason']]}. PD: {loan['pd_12m']:.2%} over 12 months, and {loan['pd_lifetime']:.2%} over "
        f"its life against {loan['reference_pd_lifetime']:.2%} as first expected."
    )
    if loan["assumed"]:
        yield f"Assumed: {loan['assumed']}."


def _print_months(console: Console, found: Explanation, sheet: Worksheet, scenario: str, months: int) -> None:
    def flows(span: range) -> list[float]:
        return [sum(sheet.value(month, heading) for month in span) for heading in _FLOWS]

    whole = range(1, sheet.months + 1)
    dates = [shift_month(found.cut_off, month) for month in whole[:months]]
    rows: list[Sequence[Any]] = [
        (when, *(f"{sheet.value(month, f'Chance of {state}'):.3%}" for state in CHAIN))
        for month, when in enumerate(dates, 1)
    ]
    _print(console, f"Chance of each state, {scenario}", ["month", *CHAIN[:4], "repaid", CHAIN[5]], rows)
    rows = []
    for month, when in enumerate(dates, 1):
        *amounts, lost = flows(range(month, month + 1))
        rows.append((when, *amounts, f"{sheet.value(month, 'Discount factor'):.6f}", lost))
    for label, span in (("later", whole[months:]), ("total", whole)):
        *amounts, lost = flows(span)
        rows += [(label, *amounts, "", lost)] if span else []
    *headings, last = _FLOWS.values()
    _print(console, f"Expected cash flows, {scenario}", ["month", *headings, "discount", last], rows)


def _plain(value: Any) -> Any:
    return f"{value:,.8g}" if isinstance(value, float) else value


def _print(console: Console, title: str, headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for place, heading in enumerate(headings):
        is_text = place == 0 or heading in ("state", "file", "value")
        table.add_column(heading.replace("_", " "), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    console.print(f"\n{title}", style="bold")
    console.print(table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:z,.2f}"
    return "" if value is None else f"{value:%Y-%m}" if isinstance(value, date) else brief(str(value))
