"""Where the chain takes loans: after some months, and in the end."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.chains.absorption import ABSORPTION, FEW_EXITS, N_STEP
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.report.blocks import Block, Section, Text, grid
from rollrate.report.charts import Axis, heatmap
from rollrate.report.formats import show
from rollrate.report.sections.chains.wording import STATE, by_segment
from rollrate.storage.results import Results

c = pl.col
_MOST_MATRICES = 4
_MARKS = {
    "few_exits": ("*", f"Unreliable: one of the two exits was seen fewer than {FEW_EXITS} times."),
    "borrowed": ("†", "Uses the whole book's rates for a state that the segment was never seen in."),
}


def _finding(whole: pl.DataFrame) -> str:
    ends = dict(whole.filter(c("p_liquidated") > 0).select("from_state", "p_liquidated").rows())
    chances = [
        f"{show(ends[state], 'percent')} of {words}"
        for state, words in (("current", "current loans"), ("dpd90", "loans 90+ days late"))
        if state in ends
    ]
    found = (
        f"If past roll rates held for ever, {' and '.join(chances)} would end in liquidation. "
        if chances
        else ""
    )
    return (
        f"{found}The figures in this section extend the average roll rates. They ignore maturity, ageing and the "
        "economy, so they serve to compare states and segments and are not lifetime forecasts."
    )


def _blocks(book: Results) -> Iterator[Block]:
    absorption = book.read(ABSORPTION)
    if absorption.is_empty():
        return
    whole = absorption.filter(segment=WHOLE_BOOK)
    yield Text(_finding(whole))
    columns = {"p_prepaid": ("Prepaid", "percent"), "p_liquidated": ("Liquidated", "percent")}
    if (absorption["p_trapped"] > 0).any():
        columns["p_trapped"] = ("No exit seen", "percent")
    columns["mean_months"] = ("Mean months to exit", "count")
    yield grid(
        "How loans end, by present state",
        whole.with_columns(STATE),
        {"from_state": ("State", "text")} | columns,
        wide=False,
    )
    if len(segments := by_segment(book, absorption.filter(c("segment") != WHOLE_BOOK, from_state="current"))):
        marks = (pl.when(flag).then(pl.lit(mark)) for flag, (mark, _) in _MARKS.items())
        yield grid(
            "How current loans end, by segment",
            segments.with_columns(label=pl.concat_str("label", *marks, separator=" ", ignore_nulls=True)),
            {"label": ("Segment", "text")} | columns,
            " ".join(" ".join(words) for flag, words in _MARKS.items() if segments[flag].any()),
            wide=False,
        )
    ahead = book.read(N_STEP).filter(segment=WHOLE_BOOK).drop_nulls("probability")
    for (months,), matrix in list(ahead.partition_by("months", as_dict=True).items())[:_MOST_MATRICES]:
        yield heatmap(
            f"State after {months} {'month' if months == 1 else 'months'}",
            matrix,
            Axis("to_state", "Then", "text"),
            Axis("from_state", "Now", "text"),
            Axis("probability", "Probability", "percent"),
            labels=True,
            height=240,
        )


SECTION = Section("Where loans end up", (ABSORPTION, N_STEP), _blocks)
