"""Closings that no exit code gives, and exit codes that later rows take back."""

import polars as pl

from rollrate.panel.audit import Audit
from rollrate.panel.coverage import Coverage
from rollrate.panel.rows import coming, ever, following, in_order, latest, numbered, previous
from rollrate.settings.mapping import Mapping

c = pl.col
_SERIOUSLY_LATE = 3
# A payoff may leave a remnant to be written off. Beyond this share of its peak, it is a loss.
_SMALL_WRITE_OFF = 0.05


def undo_exits(rows: pl.DataFrame, audit: Audit) -> pl.DataFrame:
    """Drop the closing rows of a loan that is later reported open and owing, as after a reversed charge-off.

    A loan that is written off but stays listed, as late and as large as it was, has not come back.
    """
    closed = c("exit").is_not_null()
    if not rows.select((previous(ever(closed)) & ~closed & (c("balance") > 0)).any()).item():
        return rows

    def at_exit(value: pl.Expr) -> pl.Expr:
        return latest(pl.when(closed).then(value))

    moved = (c("months_late") < _SERIOUSLY_LATE) | at_exit(c("balance").fill_null(0) <= 0)
    back = (
        ~closed
        & (c("balance") > 0)
        & c("months_late").is_not_null()
        & moved
        & (c("tape") >= at_exit(c("tape")))
    )
    rows = rows.with_columns(back=back.fill_null(False))
    rows = rows.with_columns(
        undone=coming(pl.when("back").then(True)).is_not_null()
        & latest(pl.when(closed | c("back")).then(closed)).fill_null(False)
    )
    returns = c("back") & previous("undone").fill_null(False)
    audit.flag("reopened", rows, returns)
    audit.apply("exit_undone", rows.filter("undone"))
    # What takes the loss back goes with the loss.
    rows = rows.with_columns(pl.when(~returns).then(name).alias(name) for name in ("charged_off", "net_loss"))
    return numbered(rows.filter(~c("undone")).drop("back", "undone"))


def close_listed(rows: pl.DataFrame, mapping: Mapping | None, audit: Audit) -> pl.DataFrame:
    """Close the loans that stay on the tape: those charged off, and where leavers close, term loans at zero.

    A lender's one code for "closed" may cover charge-offs too. A publisher's code for a payoff stands.
    """
    repaid_at_zero = bool(mapping and mapping.vanished == "closed")
    owing, before = c("balance") > 0, previous(latest(pl.when(c("balance") > 0).then("balance")))
    runs_out = (c("balance") <= 0) & previous(owing) & following(coming(pl.when(owing).then(True))).is_null()
    # A charge-off may be dated a little before or after the report that shows it.
    lost = pl.max_horizontal(
        "charged_off", "lost_from", pl.when(previous("months_late") > 0).then(previous("lost_from"))
    )
    stale = (
        owing
        & (pl.min_horizontal("charged_off", "lost") >= 0.99 * c("balance"))
        & (c("balance") >= 0.99 * before).fill_null(True)
    )
    open_so_far = ~ever(c("exit").is_not_null())
    rows = rows.with_columns(
        inferred=pl.when(
            c("exit").is_in(["paid", "matured"])
            & before.is_not_null()
            & bool(mapping)
            & (lost > _SMALL_WRITE_OFF * c("balance").max().over("loan"))
        )
        .then(pl.lit("liquidated"))
        .when(~open_so_far)
        .then(None)
        .when(stale | (runs_out & (lost > 0)))
        .then(pl.lit("liquidated"))
        .when(
            runs_out
            & coming("exit").is_null()
            & (c("told").is_not_null() | (repaid_at_zero & ~c("revolving")))
        )
        .then(pl.coalesce("told", pl.lit("paid")))
    )
    late = previous("months_late") >= _SERIOUSLY_LATE
    audit.flag("left_late", rows, (c("inferred") == "paid") & late & c("told").is_null())
    return rows.with_columns(exit=pl.coalesce(latest("inferred"), "exit")).drop("inferred")


def close_vanished(rows: pl.DataFrame, coverage: Coverage, closed: bool, audit: Audit) -> pl.DataFrame:
    """Give a closing row to each loan that left the tape, if an event or `closed` says what that means.

    Adds `gone`, on the last row of those that surely left for a reason that is not known.
    """
    late, sure = c("months_late") >= _SERIOUSLY_LATE, ~c("loan_id").is_in(coverage.doubtful)
    lost = (c("lost_for_good") > 0) | (late & (c("lost") > 0)) | (c("net_loss") > 0)
    exit_ = (
        pl.when(c("told").is_not_null() & (c("lost_from") <= 0))
        .then("told")
        .when((c("lost_from") > 0) | (closed & sure & lost))
        .then(pl.lit("liquidated"))
        .when(closed & sure)
        .then(pl.lit("paid"))
    )
    rows = rows.with_columns(left=pl.when(c("last") & c("exit").is_null()).then(coverage.left_in()))
    leaves = c("left").is_not_null()
    rows = rows.with_columns(inferred=pl.when(leaves).then(exit_))
    unexplained = leaves & c("inferred").is_null()
    rows = rows.with_columns(gone=unexplained & sure & coverage.uncoded)
    rules = {
        "left_late": (c("inferred") == "paid") & late & c("told").is_null() & c("balance").fill_null(1).gt(0),
        "vanished": c("gone"),
        "partial_report": unexplained & ~sure & c("left").is_in(coverage.partial),
    }
    audit.flag_each(rows, rules)
    carried_over = ("loan_id", "tape", "line", "lost", "revolving")
    closing = rows.filter(c("inferred").is_not_null()).select(*carried_over, month="left", exit="inferred")
    # A loan that left between two reports of one month closes in that month.
    kept = rows.filter(c("inferred").is_null() | (c("left") != c("month"))).drop("left", "inferred")
    return numbered(in_order(pl.concat([kept, closing], how="diagonal")))
