"""The loans that a committee asks about, and the path from the tape's total to the balance that is reserved for."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.ecl import ALLOWANCE, AMOUNTS, STANDARD_NAMES
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LINE_COUNTS, LOANS, PANEL, QUALITY
from rollrate.report.blocks import Block, grid
from rollrate.report.formats import STATE_NAMES, money_unit, show
from rollrate.report.sections.risk.wording import spoken
from rollrate.storage.results import Results

c = pl.col
_MOST_LOANS = 8


def _open(book: Results) -> pl.LazyFrame:
    return book.scan(LOANS).filter(c("standing").is_in(["live", "carried"]))


def largest(book: Results) -> Iterator[Block]:
    if book.facts.withheld("balances"):
        return
    standard = book.settings.ecl.leading[0]
    loans = _open(book).filter(c("balance") > 0).select("loan_id", "product", "state", "balance")
    late = loans.filter(c("state").is_in(LIVE[1:]))
    for title, rows, whole in (
        ("Largest loans", loans, "book"),
        ("Largest late loans", late, "late balance"),
    ):
        if len(top := rows.sort("balance", "loan_id", descending=[True, False]).head(_MOST_LOANS).collect()):
            count, total = rows.select(pl.len(), c("balance").sum()).collect().row(0)
            part = float(top["balance"].sum()) / total
            theirs = book.scan(ALLOWANCE).filter(c("loan_id").is_in(top["loan_id"].implode()))
            allowance = theirs.select("loan_id", held=AMOUNTS[standard]).collect()
            yield grid(
                f"{title} ({money_unit(book.facts.currency)})",
                top.join(allowance, on="loan_id", how="left", maintain_order="left").with_columns(
                    spoken("product"), c("state").replace(STATE_NAMES)
                ),
                {
                    "loan_id": ("Loan", "text"),
                    "product": ("Product", "text"),
                    "state": ("Status", "text"),
                    "balance": ("Balance", "money"),
                    "held": (f"{STANDARD_NAMES[standard]} allowance", "money"),
                },
                f"These are {len(top)} of {count:,} loans that owe money, and {part:.1%} of the {whole}.",
            )


def tie_out(book: Results) -> Iterator[Block]:
    """The first lines come from the panel and the last from the allowance, so the difference is a real check."""
    if book.facts.withheld("balances"):
        return
    month, sums = book.facts.cut_off, (pl.len().cast(pl.Int64).alias("loans"), c("balance").sum())
    listed = book.scan(PANEL).filter(c("month") == month, c("state").is_in(LIVE).fill_null(True))
    as_given = c("balance_basis").is_in(["reported", "rounded"]).fill_null(True)
    parts = {
        f"Open loans on the tape for {show(month)}": listed.filter(as_given).select(sums),
        "Add: balances worked out from the schedule": listed.filter(~as_given).select(sums),
        "Add: loans missing from that tape, at their last balance": _open(book)
        .filter(standing="carried")
        .select(sums),
        "Add back: credit balances, which carry no allowance": _open(book)
        .filter(c("balance") < 0)
        .select(sums[0], -c("balance").sum()),
    }
    rows = pl.concat(part.with_columns(item=pl.lit(item)) for item, part in parts.items()).collect()
    rows = rows.filter((pl.int_range(pl.len()) == 0) | (c("loans") > 0))
    if len(summary := book.read(ALLOWANCE_SUMMARY)):
        reserved = float(summary.filter(standard=summary["standard"][0])["balance"].sum())
        difference = round(reserved - float(rows["balance"].sum()), 2)
        ends = {
            "item": ["Unexplained", "Balance that the allowance covers"],
            "balance": [difference, reserved],
        }
        rows = pl.concat([rows, pl.DataFrame(ends)], how="diagonal")
    lines, rejected = book.read(LINE_COUNTS).select(c("lines", "rejected").sum()).row(0)
    closed = book.read(QUALITY).filter(rule="after_exit")["n"].sum()
    caption = f"Of {lines:,} lines in all files, {rejected - closed:,} were rejected as faulty"
    if closed:
        caption += f", and {closed:,} as rows of loans that had already closed"
    yield grid(
        f"From the tape to these figures ({money_unit(book.facts.currency)})",
        rows,
        {"item": ("", "text"), "loans": ("Loans", "count"), "balance": ("Balance", "money")},
        f"Hold the first line against the general ledger. {caption}.",
        total=len(summary) > 0,
    )
