"""Transition matrices for the book, its segments and its years, and whether they differ."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.chains.homogeneity import CHAIN_TESTS, HOMOGENEITY_TESTS, SIGNIFICANCE, observed_states
from rollrate.models.chains.transitions import TRANSITIONS, TRANSITIONS_BY_YEAR, book_matrix
from rollrate.models.segments.tables import BOOK_MAP
from rollrate.panel.states import CHAIN, LIVE
from rollrate.report.blocks import Block, Grid, Heading, Section, Text, grid
from rollrate.report.charts import Axis, heatmap, plot
from rollrate.report.formats import STATE_NAMES, show
from rollrate.report.sections.chains.wording import STATE, by_segment, labels, period
from rollrate.storage.results import Results

c = pl.col
_KEY_MOVES = {
    ("current", "dpd30"): "Current to 30 days",
    ("dpd30", "dpd60"): "30 to 60 days",
    ("dpd60", "dpd90"): "60 to 90+ days",
    ("dpd90", "liquidated"): "90+ days to liquidated",
    ("current", "prepaid"): "Current to prepaid",
}
_QUESTIONS = {
    "homogeneity": ("Do segments differ? (homogeneity)", "between segments"),
    "stationarity": ("Do years differ? (stationarity)", "from year to year"),
    "order": ("Does the state before last matter? (order)", "with a loan's earlier state"),
}
_MOST_PAIRS = 15


def _finding(book: Results, matrix: pl.DataFrame) -> str:
    text = f"The rates rest on {matrix['n'].sum():,} moves, each over one {period(book)}."
    if len(current := matrix.filter(from_state="current", basis="observed")):
        late, prepaid = (
            show(current.filter(c("to_state").is_in(ends))["probability"].sum(), "percent")
            for ends in (LIVE[1:], ["prepaid"])
        )
        text = (
            f"In an average {period(book)}, {late} of current loans fall behind and {prepaid} prepay. {text}"
        )
    rejected = book.read(CHAIN_TESTS).filter(c("p_value") < SIGNIFICANCE)["test"]
    if ways := [_QUESTIONS[test][1] for test in rejected]:
        listed = " and ".join(filter(None, [", ".join(ways[:-1]), ways[-1]]))
        text += f" They vary {listed}, so one matrix is an average and not a forecast."
    if book.facts.reconstructed:
        text += (
            " Late states were rebuilt from loans' outcomes, so only the rates from current were observed."
        )
    return text


def _whole_book(book: Results, matrix: pl.DataFrame) -> Iterator[Block]:
    by_balance = [] if book.facts.withheld("balances") else [("balance", "balance_probability")]
    for title, column in (("number", "probability"), *by_balance):
        yield heatmap(
            f"Roll rates over one {period(book)}, by {title}",
            matrix.filter(basis="observed"),
            Axis("to_state", "To", "text"),
            Axis("from_state", "From", "text"),
            Axis(column, "Probability", "percent"),
            labels=True,
        )
    yield grid(
        "Moves counted",
        matrix.pivot("to_state", index="from_state", values="n").with_columns(STATE),
        {"from_state": ("From", "text")} | {state: (STATE_NAMES[state], "count") for state in CHAIN},
        "Moves to maturity, removal or an unknown state, and moves across a gap in the reports, are left out.",
    )


def _segments(book: Results) -> Grid:
    moves = {move: title for move, title in _KEY_MOVES.items() if move[0] in observed_states(book.facts)}
    rows = []
    for (label,), matrix in (
        by_segment(book, book.read(TRANSITIONS)).partition_by("label", as_dict=True).items()
    ):
        cells = (matrix.filter(from_state=start, to_state=end).row(0, named=True) for start, end in moves)
        shown = (
            f"{show(cell['probability'], 'percent')} ({100 * cell['low']:.2f}–{100 * cell['high']:.2f})"
            if cell["basis"] == "observed"
            else "–"
            for cell in cells
        )
        rows.append([label, *shown])
    return Grid(
        f"Main roll rates over one {period(book)}, by segment",
        ["Segment", *moves.values()],
        [False] + [True] * len(moves),
        rows,
        "By number, with 95% intervals. A dash marks a state that no loan was seen in; "
        "a segment's chain then takes the whole book's rates for it.",
    )


def _years(book: Results) -> Iterator[Block]:
    years = book.read(TRANSITIONS_BY_YEAR).filter(c("from_state").is_in(observed_states(book.facts)))
    rolled = "dpd60" if book.facts.step == 1 else "dpd90"
    for start, ends, fewest in (("current", ["dpd30", "prepaid"], 200), ("dpd30", ["current", rolled], 10)):
        rows = years.filter(from_state=start).filter(
            c("n").sum().over("year") >= fewest, c("to_state").is_in(ends)
        )
        if rows["year"].n_unique() > 1:
            yield plot(
                f"Moves from {STATE_NAMES[start].lower()}, by calendar year",
                rows.with_columns(c("year").cast(pl.String)),
                Axis("year", "Year", "text"),
                Axis("probability", f"Share of loans, each {period(book)}", "percent"),
                "to_state",
                band=("low", "high"),
                caption=f"Each line is a destination, with its 95% interval. A year needs {fewest} moves.",
            )


def _verdict(p_value: str) -> pl.Expr:
    return (
        pl.when(c(p_value) < SIGNIFICANCE)
        .then(pl.lit("Yes"))
        .when(c(p_value) >= 0)
        .then(pl.lit("No evidence"))
    )


def _tests(book: Results) -> Iterator[Block]:
    tests, pairs = book.read(CHAIN_TESTS), book.read(HOMOGENEITY_TESTS)
    if tests.is_empty():
        return
    result = {"statistic": ("χ²", "number"), "dof": ("Degrees of freedom", "count")}
    yield Heading("Is one matrix enough?", folded=True)
    yield grid(
        "Tests of the chain",
        tests.with_columns(
            c("test").replace({test: words[0] for test, words in _QUESTIONS.items()}),
            verdict=_verdict("p_value"),
        ),
        {
            "test": ("Question", "text"),
            "verdict": ("At the 5% level", "text"),
            **result,
            "p_value": ("p", "p_value"),
        },
        "The tests and intervals treat moves as independent. Where a few loans fall behind again and again, "
        "they overstate the evidence. Where some moves are rare, p is simulated and not read from the χ² table.",
    )
    if pairs["p_value"].count() > 1:
        named = labels(book.read(BOOK_MAP.summary))
        differ = pairs.filter(c("p_holm") < SIGNIFICANCE).height
        yield grid(
            f"Pairs of segments that differ: {differ} of {len(pairs)}",
            pairs.sort("p_holm", "statistic", descending=[True, False], nulls_last=True).with_columns(
                c("segment_a", "segment_b").replace(named), verdict=_verdict("p_holm")
            ),
            {
                "segment_a": ("Segment", "text"),
                "segment_b": ("Against", "text"),
                "verdict": ("Differ?", "text"),
            }
            | result
            | {"p_holm": ("Adjusted p", "p_value")},
            "The weakest evidence comes first. The p-values are Holm-adjusted for the number of pairs.",
            most=_MOST_PAIRS,
        )


def _blocks(book: Results) -> Iterator[Block]:
    matrix = book_matrix(book.read(TRANSITIONS)).filter(c("from_state").is_in(LIVE))
    if matrix.is_empty():
        return
    yield Text(_finding(book, matrix))
    yield from _whole_book(book, matrix)
    yield _segments(book)
    yield from _years(book)
    yield from _tests(book)


SECTION = Section(
    "Roll rates",
    (TRANSITIONS, TRANSITIONS_BY_YEAR, CHAIN_TESTS, HOMOGENEITY_TESTS),
    _blocks,
    terms=(
        ("Roll rate", "The share of loans in one state that are in another at the next report."),
        ("p-value", "The chance of a difference at least this large if there were really none."),
    ),
)
