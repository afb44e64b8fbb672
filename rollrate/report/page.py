"""The report: one HTML file that needs no network."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined

from rollrate.report.blocks import Block, Section, Tile
from rollrate.report.formats import show
from rollrate.report.provenance import SOURCES, provenance
from rollrate.report.sections import SECTIONS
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


def headline(book: Results) -> list[Tile]:
    return [tile for section in SECTIONS for tile in section.headline(book)]


def render(book: Results) -> str:
    notes, lineage = notes_of(book.manifest), lineage_of(book.manifest)
    settings = {name: entry.settings for name, entry in book.manifest.steps.items()}
    shown: set[str] = set()

    def notes_for(section: Section) -> list[dict[str, str]]:
        """A step's notes stand in the last section that is about it."""
        steps = (
            set(lineage.filter(pl.col("asset").is_in([table.name for table in section.tables]))["step"])
            - shown
        )
        shown.update(steps)
        return notes.filter(pl.col("step").is_in(steps)).to_dicts()

    parts = [
        _part(section.title, section.blocks(book), notes_for(section)) for section in reversed(SECTIONS)
    ][::-1]
    parts.append(_part("Provenance", provenance(book, notes, lineage, settings)))
    return _page(
        book,
        parts,
        tiles=headline(book),
        warnings=notes.filter(pl.col("kind").is_in(["warning", "assumed"])).to_dicts(),
        skipped=notes.filter(kind="skipped").to_dicts(),
        terms=sorted(
            {term for section in SECTIONS for term in section.terms}, key=lambda term: term[0].lower()
        ),
    )


def render_blocks(book: Results, title: str, blocks: Iterable[Block]) -> str:
    """A page of some blocks alone, such as one model's charts."""
    return _page(book, [_part(title, blocks)], tiles=[], warnings=[], skipped=[], terms=[])


def _part(title: str, blocks: Iterable[Block], notes: Sequence[dict[str, str]] = ()) -> dict[str, Any]:
    return {
        "title": title,
        "anchor": re.sub(r"\W+", "-", title.lower()),
        "blocks": list(blocks),
        "notes": notes,
    }


def _page(book: Results, parts: list[dict[str, Any]], **first_screen: Any) -> str:
    environment = Environment(
        loader=PackageLoader("rollrate.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"show": show, "kind": lambda block: type(block).__name__}
    return environment.get_template("page.html").render(
        name=book.name,
        facts=book.facts,
        parts=parts,
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
        built=f"{datetime.now(UTC):%d %b %Y, %H:%M} UTC",
        version=metadata.version("rollrate"),
        **first_screen,
    )
