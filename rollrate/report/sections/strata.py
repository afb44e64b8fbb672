"""Stratification tables."""

from collections.abc import Iterator
from itertools import pairwise

import polars as pl

from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOANS
from rollrate.report.blocks import Block, Heading, grid
from rollrate.report.formats import money_unit
from rollrate.storage.results import Results

c = pl.col
_MOST_ROWS = 12
_BANDS = {
    "score": ("Credit score", (620, 660, 700, 740, 780), "{:g}"),
    "ltv": ("Original LTV", (0.6, 0.7, 0.8, 0.9, 1.0), "{:.0%}"),
    "original_rate": (
        "Original rate",
        (0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.12, 0.15, 0.2),
        "{:.0%}",
    ),
    "original_balance": (
        "Original balance",
        (5e3, 1e4, 2e4, 5e4, 1e5, 2e5, 3e5, 5e5, 1e6, 5e6, 2e7),
        "{:,.0f}",
    ),
}
_CATEGORIES = {"product": "Product", "region": "Region", "purpose": "Purpose", "seller": "Seller"}


def _cuts() -> Iterator[tuple[str, pl.Expr, pl.Expr | None]]:
    """Each table's title, its labels, and their order. Without one, the largest comes first."""
    year = c("origination_month").dt.year()
    yield "Vintage", year.cast(pl.String), year
    for name, (title, edges, form) in _BANDS.items():
        shown = [form.format(edge) for edge in edges]
        labels = [
            f"up to {shown[0]}",
            *(f"over {a} to {b}" for a, b in pairwise(shown)),
            f"over {shown[-1]}",
        ]
        band = pl.when(c(name).is_not_null()).then(pl.sum_horizontal(c(name) > edge for edge in edges))
        yield title, pl.lit(pl.Series(labels)).gather(band), band
    for name, title in _CATEGORIES.items():
        yield title, c(name).str.replace_all("_", " ") if name == "product" else c(name), None


def stratification(book: Results) -> Iterator[Block]:
    """The live loans by balance, or if there are none, all loans by original balance."""
    loans = book.scan(LOANS)
    live = loans.filter(c("standing").is_in(["live", "carried"]))
    if live.select(pl.len()).collect().item():
        yield Heading("Stratification of the live loans", folded=True)
        loans, amount, bad, bad_name = live, "Balance", c("state").is_in(LIVE[1:]), "30+ late"
    else:
        yield Heading("Stratification of all loans, by original balance", folded=True)
        loans = loans.with_columns(balance="original_balance")
        amount, bad, bad_name = "Lent", c("state") == "liquidated", "Liquidated"
    for title, label, order in _cuts():
        rows = (
            loans.group_by(label=label, order=pl.lit(0) if order is None else order)
            .agg(loans=pl.len(), balance=c("balance").sum(), bad=c("balance").filter(bad).sum())
            .collect()
            .sort(c("label").is_null(), "order", -c("balance"), "label")
        )
        if not rows["label"].count() or (title == "Product" and len(rows) == 1):
            continue
        if order is None and len(rows) > _MOST_ROWS:
            rest = rows[_MOST_ROWS - 1 :].select(
                c("loans", "balance", "bad").sum(), label=pl.lit("all others")
            )
            rows = pl.concat([rows[: _MOST_ROWS - 1], rest], how="diagonal")
        rows = rows.with_columns(
            c("label").fill_null("not reported"),
            share=c("balance") / c("balance").sum(),
            bad=c("bad") / c("balance"),
        )
        yield grid(
            f"By {title[0].lower()}{title[1:]}",
            rows,
            {
                "label": (title, "text"),
                "loans": ("Loans", "count"),
                "balance": (f"{amount} ({money_unit(book.facts.currency)})", "money"),
                "share": ("Share", "percent"),
                "bad": (bad_name, "percent"),
            },
            wide=False,
        )
