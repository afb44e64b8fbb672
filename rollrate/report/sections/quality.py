"""What became of every line, and what the quality rules found."""

from collections.abc import Iterator

import polars as pl

from rollrate.features.build import FEATURES
from rollrate.macro.series import MACRO
from rollrate.panel.tables import LABELS, LINE_COUNTS, PANEL, QUALITY, RAW, REJECTS
from rollrate.report.blocks import Block, Heading, Section, Text, grid
from rollrate.storage.results import Results

_FATES = {
    "kept": "Kept",
    "merged": "Merged",
    "rejected": "Rejected",
    "left_out": "Left out",
    "not_data": "Not data",
}


def _blocks(book: Results) -> Iterator[Block]:
    counts, quality = book.read(LINE_COUNTS), book.read(QUALITY)
    rows = book.scan(PANEL).select(pl.len()).collect().item()
    yield Text(f"{counts['lines'].sum():,} lines were read, and gave a panel of {rows:,} loan-months.")
    found = quality.filter(pl.col("n") > 0)
    if len(found):
        yield grid(
            "Rules that applied",
            found,
            {
                "rule": ("Rule", "text"),
                "description": ("What it looks for", "text"),
                "action": ("Action", "text"),
                "n": ("Count", "count"),
                "balance": ("Balance affected", "money"),
            },
            caption=f"The other {len(quality) - len(found)} rules found nothing.",
        )
    else:
        yield Text(f"None of the {len(quality)} quality rules found anything.")
    examples = book.scan(REJECTS).group_by("rule", maintain_order=True).head(3).collect()
    if len(examples):
        yield grid(
            "Examples of rejected lines",
            examples,
            {
                "file": ("File", "text"),
                "line": ("Line", "count"),
                "rule": ("Rule", "text"),
                "detail": ("Detail", "text"),
            },
        )
    outcomes = (
        book.scan(LABELS)
        .group_by("outcome")
        .agg(rows=pl.len())
        .collect()
        .sort("rows", "outcome", descending=True)
    )
    if len(outcomes):
        yield grid(
            "Outcomes after 12 months",
            outcomes.with_columns(share=pl.col("rows") / pl.col("rows").sum()),
            {"outcome": ("Outcome", "text"), "rows": ("Loan-months", "count"), "share": ("Share", "percent")},
            caption="For loan-months less than 90 days late, at least 12 months before the cut-off.",
            wide=False,
        )
    yield Heading("Lines by file", folded=True)
    if len(counts) > 1:
        counts = pl.concat([counts.sum().with_columns(file=pl.lit("All files")), counts])
    yield grid(
        "What became of every line",
        counts,
        {"file": ("File", "text"), "lines": ("Lines read", "count")}
        | {n: (label, "count") for n, label in _FATES.items()},
        most=25,
    )


SECTION = Section("Data quality", (RAW, MACRO, LINE_COUNTS, QUALITY, REJECTS, FEATURES, LABELS), _blocks)
