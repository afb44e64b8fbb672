"""Where each segment's chain takes its loans: in the end, and after a number of months."""

import math
from collections.abc import Sequence

import polars as pl

from rollrate.models.chains.transitions import SEGMENT, WHOLE_BOOK, chain_of, require_transitions
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.states import ABSORBING, CHAIN, LIVE
from rollrate.tables import Column, Frames, Table

c = pl.col
FEW_EXITS = 10
_MANY_MATURED = 0.1

_START = Column("from_state", "text", "The state that the loan is in now.", LIVE)
ABSORPTION = Table(
    "absorption",
    "How and when loans would leave if the roll rates held for ever and no loan matured. "
    "The figures are NULL for a state that was never seen to move.",
    (SEGMENT, _START),
    (
        Column("p_prepaid", "fraction", "Probability of ending prepaid."),
        Column("p_liquidated", "fraction", "Probability of ending liquidated."),
        Column("p_trapped", "fraction", "Probability of ending in live states from which no exit was seen."),
        Column("mean_months", "number", "Mean months to an exit. NULL if the loan may be trapped."),
        Column("borrowed", "flag", "Whether any row of the segment's matrix is the whole book's."),
        Column("few_exits", "flag", f"Whether the segment saw fewer than {FEW_EXITS} of either exit."),
    ),
)
N_STEP = Table(
    "n_step_transitions",
    "The transition matrices raised to a power.",
    (
        SEGMENT,
        Column("months", "count", "Months ahead."),
        _START,
        Column("to_state", "text", "The state then.", CHAIN),
    ),
    (Column("probability", "fraction", "NULL from a state that was never seen to move."),),
)


def build_absorption(transitions: pl.DataFrame, panel: Panel, months_ahead: Sequence[int]) -> Frames:
    require_transitions(transitions)
    step = panel.facts.step
    asked = sorted(set(months_ahead))
    if uneven := [str(months) for months in asked if months % step]:
        note(
            "skipped",
            f"The matrix for {' or '.join(uneven)} months ahead was skipped: the book reports every {step} months.",
        )
    horizons = [months for months in asked if months % step == 0]
    matrices = transitions.partition_by("segment", maintain_order=True)
    absorption = pl.concat(_ends(matrix, step) for matrix in matrices)
    _qualify(transitions.filter(segment=WHOLE_BOOK), absorption.filter(segment=WHOLE_BOOK))
    _note_maturities(panel.loans)
    return {
        ABSORPTION.name: absorption,
        N_STEP.name: pl.concat(_ahead(matrix, step, horizons) for matrix in matrices),
    }


def _ends(matrix: pl.DataFrame, step: int) -> pl.DataFrame:
    chain, segment = chain_of(matrix), matrix["segment"][0]
    ends, steps = chain.absorption_probabilities(), chain.absorption_times()
    rows = []
    for state in LIVE:
        prepaid, liquidated = ends.loc[state, list(ABSORBING)].abs()  # The solver can give −0.
        certain = math.isfinite(steps[state])
        rest = (0.0, steps[state] * step) if certain else (max(0.0, 1 - prepaid - liquidated), None)
        figures = (None,) * 4 if state in chain.unobserved else (prepaid, liquidated, *rest)
        rows.append((segment, state, *figures, "book" in matrix["basis"], bool(_few_exits(matrix))))
    return pl.DataFrame(rows, ABSORPTION.schema, orient="row")


def _ahead(matrix: pl.DataFrame, step: int, horizons: Sequence[int]) -> pl.DataFrame:
    chain, segment = chain_of(matrix), matrix["segment"][0]
    rows = [
        (segment, months, start, end, None if start in chain.unobserved else probability)
        for months in horizons
        for (start, end), probability in chain.n_step(months // step).stack().items()
        if start in LIVE
    ]
    return pl.DataFrame(rows, N_STEP.schema, orient="row")


def _note_maturities(loans: pl.LazyFrame) -> None:
    counts = loans.filter(standing="closed").select((c("state") == "matured").sum(), pl.len())
    matured, closed = counts.collect().row(0)
    if matured > _MANY_MATURED * closed:
        note(
            "warning",
            f"{matured / closed:.0%} of closed loans ran to maturity, which the chain has no state for. "
            "Its long-run probabilities and times are therefore too high to use as lifetime rates.",
        )


def _few_exits(matrix: pl.DataFrame) -> list[str]:
    exits = {state: int(matrix.filter(to_state=state)["n"].sum()) for state in ABSORBING}
    return [f"{count} {state}" for state, count in exits.items() if count < FEW_EXITS]


def _qualify(matrix: pl.DataFrame, ends: pl.DataFrame) -> None:
    if few := _few_exits(matrix):
        note(
            "warning",
            f"The chain has seen too few exits ({' and '.join(few)}) for its long-run probabilities and times "
            "to be relied on. An exit that was never seen shows as 0%, which does not make it impossible.",
        )
    if trapped := ends.filter(c("p_trapped") > 1 - 1e-9)["from_state"].to_list():
        note(
            "warning",
            f"No route to an exit was seen from {' or '.join(trapped)}, so the chain gives no mean time to exit "
            "for a loan that can get there.",
        )
