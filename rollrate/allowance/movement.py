"""How the allowance moved since an earlier cut-off, from snapshots that each run hands to the next."""

from datetime import date

import polars as pl

from rollrate.allowance.closes import Close
from rollrate.allowance.ecl import ALLOWANCE
from rollrate.basis import assumed_in
from rollrate.panel.panel import Panel
from rollrate.tables import Column, Frames, Table

c = pl.col
CAUSES = ("new_loans", "liquidations", "other_exits", "stage_changes", "remeasurement")
# A look back at an earlier month must not cost the present its comparison.
_LATER_KEPT = 2
_KEPT = ("loan_id", "stage", "allowance", "allowance_cecl", "assumed")

ALLOWANCE_MOVEMENT = Table(
    "allowance_movement",
    "The change in the loans' allowance since the latest earlier cut-off that was run or closed.",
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
        Column("opening", "money", "Their IFRS 9 allowance then."),
        Column("change", "money", "Its change."),
        Column("closing", "money", "Their IFRS 9 allowance now."),
        Column("opening_cecl", "money", "Their CECL allowance then, unless that run did not keep it."),
        Column("change_cecl", "money", "Its change."),
        Column("closing_cecl", "money", "Their CECL allowance now."),
        Column("assumed", "text", "The parameters that were assumed at either date, if any."),
    ),
)


def hand_on(kept: pl.DataFrame | None, now: pl.DataFrame, cut_off: date) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The snapshots to hand to the next run, and that of the latest earlier cut-off.

    A look back never replaces what was found for its month at the time.
    """
    now = now.with_columns(month=cut_off)
    kept = now.clear() if kept is None else pl.concat([now.clear(), kept], how="diagonal")
    earlier = kept.filter(c("month") < cut_off).filter(c("month") == c("month").max())
    later = kept.filter(c("month") > cut_off, c("month").rank("dense", descending=True) <= _LATER_KEPT)
    first = kept.filter(month=cut_off)
    return pl.concat([earlier, first if len(later) and len(first) else now, later]), earlier


def build_movement(
    allowance: pl.LazyFrame, panel: Panel, snapshots: pl.DataFrame | None, close: Close | None = None
) -> tuple[pl.DataFrame, Frames]:
    """The snapshots to hand to the next run, and the movement since the last run's, or since a `close` as late.

    It never raises `TooLittleData`, because a skipped step would lose the snapshots.
    """
    now = allowance.select(_KEPT).collect()
    handed_on, earlier = hand_on(snapshots, now, panel.facts.cut_off)
    if close and (earlier.is_empty() or earlier["month"][0] <= close.period):
        earlier = close.scan(ALLOWANCE).select(*_KEPT, month=close.period).collect()
    if earlier.is_empty() or now.is_empty():
        return handed_on, {}
    liquidated = panel.loans.filter(state="liquidated").select("loan_id").collect().to_series()
    opening, closing = (rows.with_columns(allowance="allowance_cecl") for rows in (earlier, now))
    cecl = movement(opening, closing, liquidated)
    known = pl.when(earlier["allowance_cecl"].count() > 0).then(c("opening", "change", "closing"))
    both = movement(earlier, now, liquidated).hstack(cecl.select(known.name.suffix("_cecl")))
    return handed_on, {ALLOWANCE_MOVEMENT.name: both}


def movement(earlier: pl.DataFrame, now: pl.DataFrame, liquidated: pl.Series) -> pl.DataFrame:
    """A row for every cause, between two snapshots."""
    before, after = (rows.select("loan_id", "stage", "allowance") for rows in (earlier, now))
    both = before.join(after, on="loan_id", how="full", coalesce=True, suffix=" now").sort("loan_id")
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
    marks = assumed_in(pl.concat([now["assumed"], earlier["assumed"]]))
    return totals.with_columns(
        since=earlier["month"][0],
        change=c("closing") - c("opening"),
        assumed=pl.lit(", ".join(marks) or None, pl.String),
    )
