"""The modification study: how loans move after a modification, beside loans that have not had one yet.

Borrowers are not chosen at random for modification, so nothing here is a causal effect.
"""

from collections.abc import Iterator
from typing import Any

import polars as pl

from rollrate.errors import TooLittleData, require
from rollrate.models.chains.homogeneity import RESULT, compare, with_holm
from rollrate.models.chains.markov import wilson_interval
from rollrate.models.chains.modification_rows import COLUMNS, KINDS, first_modifications, with_status
from rollrate.models.chains.redefault import OUTCOMES, follow, incidence
from rollrate.models.chains.transitions import (
    ESTIMATES,
    SEGMENT,
    TRANSITION,
    WHOLE_BOOK,
    count_book,
    counts_of,
    estimate,
    require_transitions,
    with_whole_book,
)
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.states import CHAIN, LIVE
from rollrate.panel.tables import LOAN_ID
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
FEWEST_LOANS = 10
GROUPS = ("modified", "unmodified")

TRANSITIONS_BY_MODIFICATION = Table(
    "transitions_by_modification",
    "Transitions before, through and after modification. The counts add up to those of `transitions`.",
    (
        SEGMENT,
        Column(
            "status",
            "text",
            "`unmodified` for loans not modified yet, `modifying` for moves that a modification itself causes, "
            "and `modified` for later moves.",
            ("unmodified", "modifying", "modified"),
        ),
        *TRANSITION,
    ),
    ESTIMATES,
)
_KIND = Column("kind", "text", "The first that was eased of principal, rate and term; else other.", KINDS)
MODIFICATIONS = Table(
    "modifications",
    "Each loan's first modification, where the tapes show the report before it, and what followed.",
    (LOAN_ID,),
    (
        Column("month", "month", "When the modification was first reported."),
        _KIND,
        Column("principal_eased", "flag", "Principal was set aside or forgiven."),
        Column("rate_cut", "flag", "The interest rate fell."),
        Column("term_extended", "flag", "Maturity moved out by more than a month."),
        Column("state_before", "text", "The state on the old terms.", LIVE),
        Column("state", "text", "The state in the month that it was reported.", LIVE),
        Column("outcome", "text", "The first thing to happen at a later report.", OUTCOMES),
        Column("months", "count", "Months to that outcome, or to the last unbroken report."),
    ),
)
MODIFICATION_STUDY = Table(
    "modification_study",
    "Moves after modification against moves of loans not modified yet, by starting state. It is not causal.",
    (SEGMENT, Column("from_state", "text", "The starting state.", LIVE)),
    (
        *(
            column
            for group in GROUPS
            for column in (
                Column(f"n_{group}", "count", f"Moves of {group} loans."),
                Column(
                    f"worse_{group}", "fraction", "The share that fell further behind or were liquidated."
                ),
                Column(f"low_{group}", "fraction", "Lower end of its 95% Wilson interval."),
                Column(f"high_{group}", "fraction", "Upper end."),
                Column(f"better_{group}", "fraction", "The share that caught up, in part or in full."),
                Column(f"prepaid_{group}", "fraction", "The share that prepaid."),
            )
        ),
        *RESULT,
        Column(
            "p_holm", "number", "After Holm's adjustment among the book's rows, or among all segments' rows."
        ),
    ),
)
REDEFAULT_CURVES = Table(
    "redefault_curves",
    "The share of modified loans that have been 90 days late or liquidated since, by kind of modification.",
    (_KIND, Column("months", "count", "Months since the modification was first reported.")),
    (
        Column("at_risk", "count", "Loans seen at this report that had no earlier outcome."),
        Column("redefaulted", "count", "Those 90 days late or liquidated at it."),
        Column("paid_off", "count", "Those that prepaid or matured at it."),
        Column("censored", "count", "Those with neither that cannot be followed further."),
        Column("cumulative_redefault", "fraction", "Cumulative incidence of redefault."),
        Column("low", "fraction", "Lower end of its 95% interval."),
        Column("high", "fraction", "Upper end."),
        Column("cumulative_paid_off", "fraction", "Cumulative incidence of paying off first."),
    ),
)


def build_modification_study(
    panel: Panel, segments: Shards, transitions: pl.DataFrame, redefault_months: int
) -> Frames:
    modified = sum(
        shard.rows.filter("modified").select(c("loan_id").n_unique()).collect().item()
        for shard in panel.shards
    )
    if not modified:
        raise TooLittleData("the tapes mark no loan as modified")
    require_transitions(transitions)
    whole, step = transitions.filter(segment=WHOLE_BOOK), panel.facts.step
    found = []

    def mark(rows: pl.DataFrame) -> pl.DataFrame:
        rows = with_status(rows)
        theirs = rows.filter(c("modified").any().over("loan"))
        found.append(follow(theirs, first_modifications(theirs, step), step))
        return rows

    moves = with_whole_book(count_book(panel, segments, COLUMNS, mark, ["status"]))
    matrices = estimate(moves, ["segment", "status"], whole)
    modifications = pl.concat(found).sort("loan_id")
    frames = {TRANSITIONS_BY_MODIFICATION.name: matrices, MODIFICATIONS.name: modifications}
    if undated := modified - len(modifications):
        note(
            "info",
            f"Redefault curves leave out {undated:,} of {modified:,} modified loans, because the tapes do not "
            "show them open at the reports on both sides of the modification.",
        )
    try:
        require(modified, FEWEST_LOANS, "modified loans")
        frames[MODIFICATION_STUDY.name] = _study(matrices)
    except TooLittleData as reason:
        note("skipped", f"The comparison of modified and unmodified loans was skipped: {reason}.")
    try:
        require(len(modifications), FEWEST_LOANS, "dated modifications")
        frames[REDEFAULT_CURVES.name] = pl.concat(
            incidence(loans, step, redefault_months).with_columns(kind=pl.lit(kind))
            for (kind,), loans in modifications.sort("kind").partition_by("kind", as_dict=True).items()
        )
    except TooLittleData as reason:
        note("skipped", f"Redefault curves were skipped: {reason}.")
    return frames


def _study(matrices: pl.DataFrame) -> pl.DataFrame:
    for group in GROUPS:
        require(int(matrices.filter(status=group)["n"].sum()), 1, f"moves of {group} loans")
    rows = [row for matrix in matrices.partition_by("segment") for row in _comparisons(matrix)]
    study = pl.DataFrame(rows, MODIFICATION_STUDY.schema)
    in_book = c("segment") == WHOLE_BOOK
    return pl.concat([with_holm(study.filter(in_book)), with_holm(study.filter(~in_book))])


def _comparisons(matrices: pl.DataFrame) -> Iterator[dict[str, Any]]:
    """One segment's rows of the study. They rest on counts, so never on a row borrowed from the book."""
    for place, state in enumerate(LIVE):
        counts = {group: counts_of(matrices.filter(status=group), [state]) for group in GROUPS}
        row = {"segment": matrices["segment"][0], "from_state": state}
        row |= dict(zip((column.name for column in RESULT), compare(*counts.values()), strict=True))
        for group, (moves,) in counts.items():
            row[f"n_{group}"] = total = int(moves.sum())
            if total:
                worse = moves[place + 1 : len(LIVE)].sum() + moves[CHAIN.index("liquidated")]
                low, high = wilson_interval(worse, total)
                shares = {"worse": worse / total, "low": low, "high": high}
                shares |= {
                    "better": moves[:place].sum() / total,
                    "prepaid": moves[CHAIN.index("prepaid")] / total,
                }
                row |= {f"{name}_{group}": float(share) for name, share in shares.items()}
        yield row
