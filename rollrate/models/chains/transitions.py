"""Roll rates: moves between one report of a loan and the next, counted and turned into probabilities."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.book import Book
from rollrate.errors import require
from rollrate.models.chains.markov import MarkovChain, wilson_interval
from rollrate.models.segments.tables import SEGMENTS
from rollrate.months import add_months
from rollrate.notes import note
from rollrate.panel.rows import following, numbered, previous
from rollrate.panel.states import ABSORBING, CHAIN, LIVE
from rollrate.panel.tables import PANEL
from rollrate.tables import Column, Frames, Table

c = pl.col
WHOLE_BOOK = "all"

SEGMENT = Column("segment", "text", "The segment, or `all` for the whole book.")
MOVE = (
    Column("from_state", "text", "The state at one report.", CHAIN),
    Column(
        "to_state", "text", "The state at the next: a month later, or a quarter in a quarterly book.", CHAIN
    ),
)
ESTIMATES = (
    Column("n", "count", "Moves seen."),
    Column("probability", "fraction", "Their share of the moves from that state."),
    Column("low", "fraction", "Lower end of its 95% Wilson interval."),
    Column("high", "fraction", "Upper end."),
    Column("balance", "money", "Opening balance of the moves."),
    Column("balance_probability", "fraction", "Their share of the balance that moved from that state."),
    Column("balance_low", "fraction", "Lower end of its 95% interval, on Kish's effective number of moves."),
    Column("balance_high", "fraction", "Upper end."),
    Column(
        "basis",
        "text",
        "Whether the row was observed, is declared absorbing, is the whole book's for want of moves, "
        "or was never seen and so stays in place.",
        ("observed", "absorbing", "book", "unobserved"),
    ),
)
TRANSITIONS = Table(
    "transitions", "Transition counts and probabilities, over all months.", (SEGMENT, *MOVE), ESTIMATES
)
TRANSITIONS_BY_YEAR = Table(
    "transitions_by_year",
    "The whole book's transitions in each calendar year.",
    (Column("year", "count", "The year of the report that the move ends at."), *MOVE),
    ESTIMATES,
)
TRANSITIONS_BY_PAST = Table(
    "transitions_by_past",
    "The whole book's transitions by the state one report earlier, where that was reported.",
    (Column("past_state", "text", "The state at the report before the move's first.", LIVE), *MOVE),
    ESTIMATES,
)

_SUMS = ("n", "balance", "squares")


def with_next_state(panel: pl.DataFrame, step: int) -> pl.DataFrame:
    """Adds `to_state` to a shard's rows. It is NULL where the move is censored or the row is not live."""
    counted = c("state").is_in(LIVE) & (following("t") - c("t") == step) & following("state").is_in(CHAIN)
    return numbered(panel).with_columns(to_state=pl.when(counted).then(following("state")))


def count_moves(rows: pl.DataFrame, by: Sequence[str] = ()) -> pl.DataFrame:
    """Sums over the rows of `with_next_state`, which can be added across shards and groups."""
    balance = c("balance").clip(0)
    return (
        rows.drop_nulls("to_state")
        .group_by(*by, from_state="state", to_state="to_state")
        .agg(n=pl.len().cast(pl.Int64), balance=balance.sum(), squares=(balance**2).sum())
    )


def estimate(
    moves: pl.DataFrame, by: Sequence[str] = (), fallback: pl.DataFrame | None = None
) -> pl.DataFrame:
    """A full matrix for each group. A state that a group never left takes its row from `fallback`."""
    states = pl.Enum(CHAIN)
    grid = pl.DataFrame({"from_state": CHAIN}).join(pl.DataFrame({"to_state": CHAIN}), how="cross")
    grid = moves.select(by).unique().join(grid, how="cross") if by else grid
    key = [*by, "from_state", "to_state"]
    cells = grid.join(moves.group_by(key).agg(c(*_SUMS).sum()), on=key, how="left").with_columns(
        c(*_SUMS).fill_null(0)
    )
    # Rounding removes the last digits, which depend on the order in which shards were added.
    cells = cells.with_columns(c("balance").round(2), c("squares").round_sig_figs(10))
    cells = cells.sort(*by, c("from_state").cast(states), c("to_state").cast(states))
    n, balance, squares = (cells.select(c(name).sum().over(key[:-1])).to_series() for name in _SUMS)
    share, effective = (cells["balance"] / balance).fill_nan(0), (balance**2 / squares).fill_nan(0)
    low, high = wilson_interval(cells["n"], n)
    balance_low, balance_high = wilson_interval(share * effective, effective)
    observed = {
        "probability": cells["n"] / n,
        "low": pl.Series(low),
        "high": pl.Series(high),
        "balance_probability": pl.select(
            pl.when(balance > 0).then(share).otherwise(cells["n"] / n)
        ).to_series(),
        "balance_low": pl.Series(balance_low),
        "balance_high": pl.Series(balance_high),
    }
    stays = (c("from_state") == c("to_state")).cast(pl.Float64)
    absorbing = c("from_state").is_in(ABSORBING)
    if fallback is None:
        unseen = {
            name: stays if "probability" in name else pl.when(absorbing).then(stays) for name in observed
        }
        basis = pl.lit("unobserved")
    else:
        borrowed = cells.select(key[-2:]).join(fallback, on=key[-2:], how="left", maintain_order="left")
        unseen = {name: pl.lit(borrowed[name]) for name in observed}
        basis = pl.lit(borrowed["basis"].replace("observed", "book"))
    return cells.drop("squares").with_columns(
        *(
            pl.when(n > 0).then(values).otherwise(unseen[name]).alias(name)
            for name, values in observed.items()
        ),
        basis=pl.when(n > 0)
        .then(pl.lit("observed"))
        .when(absorbing)
        .then(pl.lit("absorbing"))
        .otherwise(basis),
    )


def chain_of(matrix: pl.DataFrame) -> MarkovChain:
    """The chain of one matrix from `estimate`."""
    live = matrix.filter(c("basis").is_in(["observed", "book"]))
    rows = (
        live.pivot("to_state", index="from_state", values="probability").to_pandas().set_index("from_state")
    )
    return MarkovChain.from_counts(rows, CHAIN, ABSORBING)


def book_matrix(book: Book) -> pl.DataFrame:
    """The whole book's rows of `transitions`."""
    return book.read(TRANSITIONS).filter(c("segment") == WHOLE_BOOK)


def counts_of(matrix: pl.DataFrame, starts: Sequence[str] = LIVE) -> NDArray[np.int64]:
    """One matrix's moves, with a row for each of `starts` and a column for each state of the chain."""
    cells = {(start, end): n for start, end, n in matrix.select("from_state", "to_state", "n").rows()}
    return np.array([[cells.get((start, end), 0) for end in CHAIN] for start in starts], dtype=np.int64)


def count_book(
    book: Book, columns: Sequence[str], mark: Callable[[pl.DataFrame], pl.DataFrame], by: Sequence[str]
) -> pl.DataFrame:
    """The book's moves by segment (NULL if it has none) and by the columns that `mark` adds to a shard's rows."""
    segments = book.read(SEGMENTS)
    counted = []
    for (panel,) in book.shards(PANEL):
        rows = panel.select("loan_id", "month", "state", "balance", *columns).collect()
        rows = mark(with_next_state(rows, book.facts.step)).select(
            "loan_id", "state", "to_state", "balance", *by
        )
        counted.append(count_moves(rows.join(segments, on="loan_id", how="left"), ["segment", *by]))
    return pl.concat(counted)


def with_whole_book(moves: pl.DataFrame) -> pl.DataFrame:
    """Moves by segment, and all of them again as the segment `all`."""
    return pl.concat([moves.with_columns(segment=pl.lit(WHOLE_BOOK)), moves.drop_nulls("segment")])


def build_transitions(book: Book) -> Frames:
    step = book.facts.step
    follows = (c("t") - previous("t") == step) & previous("state").is_in(LIVE)
    cuts = {
        "year": add_months("month", step).dt.year(),
        "past_state": pl.when(follows).then(previous("state")),
    }
    moves = count_book(book, (), lambda rows: rows.with_columns(**cuts), list(cuts))
    require(int(moves["n"].sum()), 1, "loans are reported in two consecutive periods")
    matrix = estimate(moves)
    if unseen := matrix.filter(basis="unobserved")["from_state"].unique(maintain_order=True).to_list():
        note(
            "warning",
            f"No move from {' or '.join(unseen)} was seen, so the matrix keeps such loans in place.",
        )
    # A segment none of whose loans ever moved still gets a matrix: the book's, flagged.
    names = book.scan(SEGMENTS).select("segment").unique().collect()
    listed = names.with_columns(from_state=pl.lit(LIVE[0]), to_state=pl.lit(LIVE[0]))
    by_segment = pl.concat([moves.drop_nulls("segment"), listed], how="diagonal")
    whole = matrix.with_columns(segment=pl.lit(WHOLE_BOOK))
    return {
        TRANSITIONS.name: pl.concat([whole, estimate(by_segment, ["segment"], matrix)], how="diagonal"),
        TRANSITIONS_BY_YEAR.name: estimate(moves, ["year"], matrix),
        TRANSITIONS_BY_PAST.name: estimate(moves.drop_nulls("past_state"), ["past_state"], matrix),
    }


def built_transitions(book: Book) -> pl.DataFrame:
    """`transitions`, for a step that has to be skipped without it."""
    transitions = book.read(TRANSITIONS)
    require(int(transitions["n"].sum()), 1, "moves between consecutive reports")
    return transitions
