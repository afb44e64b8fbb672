"""Roll rates: moves between one report of a loan and the next, counted and turned into probabilities."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import require
from rollrate.models.chains.markov import MarkovChain, wilson_interval
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.months import add_months
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.rows import following, numbered, previous
from rollrate.panel.states import ABSORBING, CHAIN, LIVE
from rollrate.parts import gathered
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
WHOLE_BOOK = "all"

SEGMENT = Column("segment", "text", "The segment, or `all` for the whole book.")
TRANSITION = (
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
    "transitions", "Transition counts and probabilities, over all months.", (SEGMENT, *TRANSITION), ESTIMATES
)
TRANSITIONS_BY_YEAR = Table(
    "transitions_by_year",
    "The whole book's transitions in each calendar year.",
    (Column("year", "count", "The year of the report that the move ends at."), *TRANSITION),
    ESTIMATES,
)
TRANSITIONS_BY_PAST = Table(
    "transitions_by_past",
    "The whole book's transitions by the state one report earlier, where that was reported.",
    (Column("past_state", "text", "The state at the report before the move's first.", LIVE), *TRANSITION),
    ESTIMATES,
)

_SUMS = ("n", "balance", "squares")


def with_next_state(panel: pl.DataFrame, step: int) -> pl.DataFrame:
    """Adds `to_state` to a shard's rows. It is NULL where the move is censored or the row is not live."""
    counted = c("state").is_in(LIVE) & (following("t") - c("t") == step) & following("state").is_in(CHAIN)
    return numbered(panel).with_columns(to_state=pl.when(counted).then(following("state")))


def count_transitions(rows: pl.DataFrame, by: Sequence[str] = ()) -> pl.DataFrame:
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
    stays, absorbing = c("from_state") == c("to_state"), c("from_state").is_in(ABSORBING)
    limits = {"low": low, "high": high, "balance_low": balance_low, "balance_high": balance_high}
    if fallback is None:
        unseen = cells.select(
            *(stays.cast(pl.Float64).alias(name) for name in ("probability", "balance_probability")),
            *(pl.when(absorbing).then(stays.cast(pl.Float64)).alias(name) for name in limits),
            basis=pl.lit("unobserved"),
        )
    else:
        unseen = cells.select(key[-2:]).join(fallback, on=key[-2:], how="left", maintain_order="left")

    def shares(sums: pl.Series, otherwise: pl.Series) -> pl.Series:
        rows = (each.to_numpy().reshape(-1, len(CHAIN), len(CHAIN)) for each in (sums, otherwise))
        return pl.Series(transition_probabilities(*rows).ravel())

    probability = shares(cells["n"], unseen["probability"])
    # Transitions that carried no balance are weighted by their number.
    by_balance = shares(cells["balance"], probability.zip_with(n > 0, unseen["balance_probability"]))
    return cells.drop("squares").with_columns(
        *(
            pl.when(n > 0).then(pl.Series(values)).otherwise(unseen[name]).alias(name)
            for name, values in limits.items()
        ),
        probability=probability,
        balance_probability=by_balance,
        basis=pl.when(n > 0)
        .then(pl.lit("observed"))
        .when(absorbing)
        .then(pl.lit("absorbing"))
        .otherwise(unseen["basis"].replace("observed", "book")),
    )


def chain_of(matrix: pl.DataFrame) -> MarkovChain:
    """The chain of one matrix from `estimate`."""
    live = matrix.filter(c("basis").is_in(["observed", "book"]))
    rows = (
        live.pivot("to_state", index="from_state", values="probability").to_pandas().set_index("from_state")
    )
    return MarkovChain.from_counts(rows, CHAIN, ABSORBING)


def book_matrix(transitions: pl.DataFrame) -> pl.DataFrame:
    """The whole book's rows of `transitions`."""
    return transitions.filter(c("segment") == WHOLE_BOOK)


def counts_of(matrix: pl.DataFrame, starts: Sequence[str] = LIVE) -> NDArray[np.int64]:
    """One matrix's moves, with a row for each of `starts` and a column for each state of the chain."""
    cells = {(start, end): n for start, end, n in matrix.select("from_state", "to_state", "n").rows()}
    return np.array([[cells.get((start, end), 0) for end in CHAIN] for start in starts], dtype=np.int64)


def count_book(
    panel: Panel,
    segments: Shards,
    columns: Sequence[str],
    mark: Callable[[pl.DataFrame], pl.DataFrame],
    by: Sequence[str],
) -> pl.DataFrame:
    """The book's moves by segment (NULL if it has none) and by the columns that `mark` adds to a shard's rows."""
    counted = []
    for shard, members in zip(panel.shards, panel.matched(segments), strict=True):
        rows = shard.rows.select("loan_id", "month", "state", "balance", *columns).collect()
        rows = mark(with_next_state(rows, panel.facts.step)).select(
            "loan_id", "state", "to_state", "balance", *by
        )
        rows = rows.join(members.collect(), on="loan_id", how="left")
        counted.append(count_transitions(rows, ["segment", *by]))
    return pl.concat(counted)


def with_whole_book(moves: pl.DataFrame) -> pl.DataFrame:
    """Moves by segment, and all of them again as the segment `all`."""
    return pl.concat([moves.with_columns(segment=pl.lit(WHOLE_BOOK)), moves.drop_nulls("segment")])


def build_transitions(panel: Panel, segments: Shards) -> Frames:
    step = panel.facts.step
    follows = (c("t") - previous("t") == step) & previous("state").is_in(LIVE)
    cuts = {
        "year": add_months("month", step).dt.year(),
        "past_state": pl.when(follows).then(previous("state")),
    }
    moves = count_book(panel, segments, (), lambda rows: rows.with_columns(**cuts), list(cuts))
    require(int(moves["n"].sum()), 1, "loans are reported in two consecutive periods")
    matrix = estimate(moves)
    if unseen := matrix.filter(basis="unobserved")["from_state"].unique(maintain_order=True).to_list():
        note(
            "warning",
            f"No move from {' or '.join(unseen)} was seen, so the matrix keeps such loans in place.",
        )
    # A segment none of whose loans ever moved still gets a matrix: the book's, flagged.
    names = gathered(part.select("segment").unique() for part in segments).unique()
    listed = names.with_columns(from_state=pl.lit(LIVE[0]), to_state=pl.lit(LIVE[0]))
    by_segment = pl.concat([moves.drop_nulls("segment"), listed], how="diagonal")
    whole = matrix.with_columns(segment=pl.lit(WHOLE_BOOK))
    frames = {
        TRANSITIONS.name: pl.concat([whole, estimate(by_segment, ["segment"], matrix)], how="diagonal"),
        TRANSITIONS_BY_YEAR.name: estimate(moves, ["year"], matrix),
        TRANSITIONS_BY_PAST.name: estimate(moves.drop_nulls("past_state"), ["past_state"], matrix),
    }
    if not panel.facts.withheld("balances"):
        return frames
    by_balance = [column.name for column in ESTIMATES if column.name.startswith("balance")]
    unknown = [pl.lit(None, pl.Float64).alias(name) for name in by_balance]
    return {name: frame.with_columns(unknown) for name, frame in frames.items()}


def require_transitions(transitions: pl.DataFrame) -> None:
    """Skip the work that follows if the table `transitions` has none."""
    require(int(transitions["n"].sum()), 1, "moves between consecutive reports")
