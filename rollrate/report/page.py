"""The report and its summary: each is one HTML file that needs no network."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rollrate.notes import Note
from rollrate.report.blocks import Block, Heading, Section, Tile
from rollrate.report.cautions import cautions, plainly, product_balances
from rollrate.report.formats import show
from rollrate.report.provenance import SOURCES, provenance
from rollrate.report.sections import SECTIONS, VALIDATION, portfolio
from rollrate.report.summary import PARTS
from rollrate.storage.lineage import lineage_of, notes_of
from rollrate.storage.results import Results
from rollrate.tables import Column, Table

REPORT = Table(
    "report",
    "The book's HTML report.",
    (),
    (Column("path", "text", "Where it is, within the home."), Column("bytes", "count", "Its size.")),
)
NEEDS = (*(table for section in SECTIONS for table in section.tables), *SOURCES)
REPORT_FILE, SUMMARY_FILE = "index.html", "summary.html"
_MOST_CAUTIONS = 5


def headline(book: Results) -> list[Tile]:
    sections = sorted(SECTIONS, key=lambda section: section is not portfolio.SECTION)
    return [tile for section in sections for tile in section.headline(book)]


def render(book: Results) -> str:
    notes, lineage = notes_of(book.manifest), lineage_of(book.manifest)
    settings = {name: entry.settings for name, entry in book.manifest.steps.items()}
    step_of = dict(lineage["asset", "step"].rows())

    def home_of(step: str) -> Section:
        """A step's notes stand in the section that shows most of its tables."""
        return max(reversed(SECTIONS), key=lambda each: sum(step_of.get(t.name) == step for t in each.tables))

    def notes_for(section: Section) -> list[Note]:
        steps = {step_of.get(table.name) for table in section.tables}
        rows = notes["step", "kind", "text"].rows()
        return [Note(kind, text) for step, kind, text in rows if step in steps and home_of(step) is section]

    parts = [_part(section.title, section.blocks(book), notes_for(section)) for section in SECTIONS]
    parts.append(_part("Provenance", provenance(book, notes, lineage, settings)))
    terms = dict(term for section in reversed(SECTIONS) for term in section.terms)
    return _page(
        "report.html",
        book,
        parts,
        tiles=headline(book),
        warnings=[note for group in cautions(book) for note in group],
        skipped=notes.filter(kind="skipped").to_dicts(),
        validation=VALIDATION[0].title,
        terms=sorted(terms.items(), key=lambda term: term[0].lower()),
    )


def render_summary(book: Results) -> str:
    parts = [part for title, blocks in PARTS.items() if (part := _part(title, blocks(book)))["groups"]]
    tiles = [tile for tile in headline(book) if not tile.for_analysts]
    products = product_balances(book)
    warnings = [plainly(note, products) for note in cautions(book)[0]]
    return _page("summary.html", book, parts, tiles=tiles, warnings=warnings)


def render_blocks(book: Results, title: str, blocks: Iterable[Block]) -> str:
    """A page of some blocks alone, such as one model's charts."""
    return _page("page.html", book, [_part(title, blocks)])


def _part(title: str, blocks: Iterable[Block], notes: Sequence[Note] = ()) -> dict[str, Any]:
    groups: list[tuple[Heading | None, list[Block]]] = [(None, [])]
    for block in blocks:
        if isinstance(block, Heading):
            groups.append((block, []))
        else:
            groups[-1][1].append(block)
    return {
        "title": title,
        "anchor": re.sub(r"\W+", "-", title.lower()),
        "groups": [group for group in groups if group[1]],
        "notes": notes,
    }


def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("rollrate.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"show": show, "kind": lambda block: type(block).__name__}
    return environment


def _page(template: str, book: Results, parts: list[dict[str, Any]], **first_screen: Any) -> str:
    page = templates().get_template(template)
    return page.render(
        name=book.name,
        facts=book.facts,
        parts=parts,
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
        built=f"{datetime.now(UTC):%d %b %Y, %H:%M} UTC",
        version=metadata.version("rollrate"),
        most=_MOST_CAUTIONS,
        **first_screen,
    )
