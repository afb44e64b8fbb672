"""The few lines that end a run."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rollrate.panel.tables import REJECTS
from rollrate.report.cautions import cautions
from rollrate.report.page import headline
from rollrate.steps.graph import STEP_OF
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_book
from rollrate.storage.results import StoredResults

_STYLES = {"warning": "red", "assumed": "yellow"}
_MOST_WARNINGS = 5


def _rejected(book: StoredResults) -> str:
    rules = book.scan(REJECTS).group_by("rule").len().sort("len", "rule", descending=True).collect()
    why = f" ({'mostly ' if len(rules) > 1 else ''}{rules['rule'][0]})" if len(rules) else ""
    return f"{rules['len'].sum():,} rejected lines{why}"


def print_summary(home: Home, name: str, until: str | None = None) -> None:
    console = Console(soft_wrap=True, highlight=False, markup=False, emoji=False)
    book = StoredResults(home, name, published_book(home, name))
    steps = book.manifest.steps
    stale = [step for step in steps if book.manifest.is_stale(step)]
    if "panel" in steps and "panel" not in stale:
        tables, facts = steps["panel"].tables, book.facts
        console.print(
            f"\n{name}{' (synthetic)' if facts.synthetic else ''}: {tables['loans'].rows:,} loans, "
            f"{tables['panel'].rows:,} panel rows, {_rejected(book)}, "
            f"cut-off {facts.cut_off:%Y-%m}",
            style="bold",
        )
    complete = until in (None, "report")
    if complete:
        figures = Table.grid(padding=(0, 2), pad_edge=True)
        for tile in headline(book):
            figures.add_row(Text(tile.label), Text(tile.value, justify="right"), Text(tile.detail, "dim"))
        console.print(figures, soft_wrap=False)
    warnings = [note for group in cautions(book) for note in group]
    for kind, text, *_ in warnings[:_MOST_WARNINGS]:
        console.print(Text.assemble((f"  {kind}: ", _STYLES[kind]), text))
    fresh = [entry for step, entry in steps.items() if step not in stale]
    skipped = [note.text for entry in fresh for note in entry.notes if note.kind == "skipped"]
    counts = {
        "more warnings and assumptions": len(warnings[_MOST_WARNINGS:]),
        "analyses skipped": len(skipped),
    }
    if rest := " ".join(f"{what.capitalize()}: {count}." for what, count in counts.items() if count):
        console.print(f"  {rest} See {'the report, or ' * complete}the table `notes`.", style="dim")
    if until and not complete and (reason := steps[STEP_OF[until].name].skipped):
        console.print(f"  {reason}")
    if stale:
        console.print(
            f"  Out of date until the next full run: {', '.join(STEP_OF[step].main for step in stale)}."
        )
    if until and not complete:
        console.print(
            f"Built {until}: {steps[STEP_OF[until].name].tables[until].rows:,} rows, in {home.warehouse}"
        )
    else:
        console.print(f"Summary: {home.summary(name)}")
        console.print(f"Report: {home.report(name)}")
