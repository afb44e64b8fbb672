"""Roll rates: moves between one report of a loan and the next, counted and turned into probabilities."""

from collections.abc import Sequence

import polars as pl

from rollrate.book import Book
from rollrate.errors import require
from rollrate.models.chain import MarkovChain, wilson_interval
from rollrate.notes import note
from rollrate.panel.rows import following, numbered
from rollrate.panel.states import ABSORBING, CHAIN, LIVE
from rollrate.panel.tables import PANEL
from rollrate.tables import Column, Table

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
        c("balance").round(2),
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


def build_transitions(book: Book) -> pl.DataFrame:
    shards = (
        panel.select("loan_id", "month", "state", "balance").collect() for (panel,) in book.shards(PANEL)
    )
    moves = pl.concat(count_moves(with_next_state(rows, book.facts.step)) for rows in shards)
    require(int(moves["n"].sum()), 1, "loans are reported in two consecutive periods")
    matrix = estimate(moves)
    if (
        unseen := matrix.filter(c("basis") == "unobserved")["from_state"]
        .unique(maintain_order=True)
        .to_list()
    ):
        note(
            "warning",
            f"No move from {' or '.join(unseen)} was seen, so the matrix keeps such loans in place.",
        )
    return matrix.with_columns(segment=pl.lit(WHOLE_BOOK))
