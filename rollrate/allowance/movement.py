"""How the allowance moved since an earlier cut-off, from snapshots that each run hands to the next."""

import polars as pl

from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.tables import Column, Frames, Table

c = pl.col
CAUSES = ("new_loans", "liquidations", "other_exits", "stage_changes", "remeasurement")
# A look back at an earlier month must not cost the present its comparison.
_LATER_KEPT = 2

ALLOWANCE_MOVEMENT = Table(
    "allowance_movement",
    "The change in the allowance since the latest earlier cut-off that was run, by cause.",
    (
        Column(
            "cause",
            "text",
            "A loan that changed stage counts wholly under that. Remeasurement is the change on the other loans "
            "held at both dates, whether from payments, the economy, a new model or new settings.",
            CAUSES,
        ),
    ),
    (
        Column("since", "month", "The earlier cut-off."),
        Column("loans", "count", "Loans."),
        Column("opening", "money", "Their allowance then."),
        Column("change", "money", "Its change."),
        Column("closing", "money", "Their allowance now."),
        Column("assumed", "text", "The parameters that were assumed at either date, if any."),
    ),
)


def build_movement(
    allowance: pl.DataFrame, panel: Panel, snapshots: pl.DataFrame | None
) -> tuple[pl.DataFrame, Frames]:
    """The snapshots to hand to the next run, and the movement since the last run's.

    It never raises `TooLittleData`, because a skipped step would lose the snapshots.
    """
    cut_off = panel.facts.cut_off
    now = allowance.select("loan_id", "stage", "allowance", "assumed").with_columns(month=cut_off)
    kept = now.clear() if snapshots is None else snapshots
    earlier = kept.filter(c("month") < cut_off).filter(c("month") == c("month").max())
    later = kept.filter(c("month") > cut_off, c("month").rank("dense", descending=True) <= _LATER_KEPT)
    handed_on = pl.concat([earlier, now, later])
    if earlier.is_empty() or now.is_empty():
        if len(now):
            note("info", "The allowance's movement will show once the book has been run at a later cut-off.")
        return handed_on, {}
    liquidated = panel.loans.filter(state="liquidated").select("loan_id").collect().to_series()
    return handed_on, {ALLOWANCE_MOVEMENT.name: movement(earlier, now, liquidated)}


def movement(earlier: pl.DataFrame, now: pl.DataFrame, liquidated: pl.Series) -> pl.DataFrame:
    """A row for every cause, between two snapshots."""
    both = earlier.join(now, on="loan_id", how="full", coalesce=True, suffix=" now").sort("loan_id")
    gone = c("stage now").is_null()
    tests = (
        c("stage").is_null(),
        gone & c("loan_id").is_in(liquidated.implode()),
        gone,
        c("stage") != c("stage now"),
        pl.lit(True),
    )
    both = both.with_columns(
        cause=pl.coalesce(pl.when(t).then(pl.lit(n)) for t, n in zip(tests, CAUSES, strict=True))
    )
    totals = pl.concat(
        both.filter(cause=cause).select(
            cause=pl.lit(cause),
            loans=pl.len(),
            opening=c("allowance").sum(),
            closing=c("allowance now").sum(),
        )
        for cause in CAUSES
    )
    marks = (name for each in (now, earlier) for name in (each["assumed"][0] or "").split(", ") if name)
    return totals.with_columns(
        since=earlier["month"][0],
        change=c("closing") - c("opening"),
        assumed=pl.lit(", ".join(dict.fromkeys(marks)) or None, pl.String),
    )
