"""Roll rates by product, with a small product's steadied by those of its peers."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.chains.transitions import (
    TRANSITION,
    count_transitions,
    counts_of,
    with_next_state,
)
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.rows import following
from rollrate.panel.states import CHAIN, LIVE
from rollrate.panel.tables import PRODUCT
from rollrate.products import LendingClass
from rollrate.tables import Column, Table

c = pl.col
Counts = NDArray[np.float64]
# The peers count for as many transitions as it would take to see this many that are not the usual one.
_BORROWED_EVENTS = 5

TRANSITIONS_BY_PRODUCT = Table(
    "transitions_by_product",
    "Each product's transitions, outside forbearance. A line of credit counts only while it owes something.",
    (PRODUCT, *TRANSITION),
    (
        Column("n", "count", "Moves seen."),
        Column("borrowed", "number", "Moves added from the products most like it."),
        Column(
            "probability",
            "fraction",
            "The share of both in the moves from that state. NULL if there are none.",
        ),
    ),
)


def borrowed_counts(
    counts: Mapping[str, Counts], classes: Mapping[str, LendingClass], outcomes: Sequence[str] = CHAIN
) -> dict[str, Counts]:
    """What to add to each product's counts, live states × `outcomes`: a Dirichlet prior centred on its peers' rates.

    Its peers are the other products of its class; failing those, the others that revolve or amortise as it does; and
    failing those, all. When a default is charged off is a matter of class, so that row has only the first kind.
    """
    added = {}
    for product, own in counts.items():
        mine, others = classes[product], [name for name in counts if name != product]
        circles = (
            [name for name in others if classes[name] is mine],
            [name for name in others if bool(classes[name].line) == bool(mine.line)],
            others,
        )
        added[product] = np.zeros(own.shape)
        for state in range(len(LIVE)):
            for circle in circles[:1] if LIVE[state] == "dpd90" else circles:
                seen = sum((counts[name][state] for name in circle), np.zeros(len(outcomes)))
                seen[outcomes.index("prepaid")] *= not mine.line
                if seen.any():
                    added[product][state] = (
                        seen * _BORROWED_EVENTS / max(seen.sum() - seen.max(), _BORROWED_EVENTS)
                    )
                    break
    return added


def owing(rows: pl.LazyFrame, loans: pl.LazyFrame) -> pl.LazyFrame:
    """The rows that could fall behind: all but those of lines that owe nothing."""
    lines = loans.filter("revolving").select("loan_id").collect().to_series()
    return (
        rows.filter(~(c("loan_id").is_in(lines.implode()) & (c("balance") <= 0)).fill_null(False))
        if len(lines)
        else rows
    )


def note_forbearance(panel: Panel) -> None:
    rows = pl.concat(shard.rows.filter("forbearance").select("loan_id", "month") for shard in panel.shards)
    months, loans, now = (
        rows.select(pl.len(), c("loan_id").n_unique(), (c("month") == panel.facts.cut_off).sum())
        .collect()
        .row(0)
    )
    if months:
        note(
            "info",
            f"{months:,} months of {loans:,} loans were in a forbearance plan, and no forecast is fitted to them.",
        )
    if now:
        note(
            "warning",
            f"{now:,} loans are in a forbearance plan, and are projected like any other loan that is as late.",
        )


def outside_forbearance(rows: pl.DataFrame) -> pl.DataFrame:
    """Censors the moves of `with_next_state` that start or end in a plan. An agreed pause is no default."""
    excused = (c("forbearance") | following("forbearance")).fill_null(False)
    return rows.with_columns(to_state=pl.when(~excused).then("to_state"))


def transitions_by_product(panel: Panel, until: date) -> pl.DataFrame:
    """The table, from the reports up to a month."""
    parts = []
    for shard in panel.shards:
        rows = shard.rows.filter(c("month") <= until).select(
            "loan_id", "month", "state", "balance", "forbearance"
        )
        moves = owing(
            outside_forbearance(with_next_state(rows.collect(), panel.facts.step)).lazy(), shard.loans
        )
        parts.append(
            count_transitions(
                moves.join(shard.loans.select("loan_id", "product"), on="loan_id").collect(), ["product"]
            )
        )
    totals = pl.concat(parts).group_by("product", "from_state", "to_state").agg(c("n").sum())
    names = panel.loans.select(c("product").unique().sort()).collect().to_series()
    counts = {name: counts_of(totals.filter(product=name)).astype(float) for name in names}
    rows_of_table = []
    for name, added in borrowed_counts(counts, {name: panel.class_of(name) for name in names}).items():
        chances = transition_probabilities(counts[name] + added, np.nan)
        rows_of_table += [
            (name, LIVE[start], CHAIN[end], int(n), added[start, end], chances[start, end])
            for (start, end), n in np.ndenumerate(counts[name])
        ]
    return pl.DataFrame(rows_of_table, schema=TRANSITIONS_BY_PRODUCT.schema, orient="row").fill_nan(None)


def product_counts(table: pl.DataFrame, product: str) -> Counts:
    """A product's own and borrowed transitions, as live states × `CHAIN`."""
    cells = {(a, b): n + added for _, a, b, n, added, _ in table.filter(product=product).rows()}
    return np.array([[cells.get((start, end), 0.0) for end in CHAIN] for start in LIVE])
