"""Each loan's charge-offs and recoveries, from its rows and from files of events, and the loss that they add up to."""

from collections.abc import Collection
from datetime import date
from pathlib import Path

import polars as pl

from rollrate.notes import note
from rollrate.panel.audit import Audit
from rollrate.panel.records import scan_fields, with_fields
from rollrate.panel.rows import ever, latest, numbered, previous
from rollrate.panel.tables import CHARGE_OFFS, OTHER_CHARGE_OFFS
from rollrate.settings.mapping import Mapping
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape
from rollrate.tapes.mapping.events import SIGNED

c = pl.col
_AMOUNTS = ("charged_off", "recovered")
_ENTRY = ("loan_id", "month", "event", *_AMOUNTS)


def running_totals(tapes: list[Tape], cache: Path, mapping: Mapping | None, cut_off: date) -> list[str]:
    """The mapped loss fields that are totals to date: as set, or else those that repeat and never fall."""
    if mapping is None or mapping.cumulative is not None:
        return list(mapping.cumulative or ()) if mapping else []
    parts = [part for tape in tapes if tape.own and tape.role == "history" for part in tape.parts["monthly"]]
    found = []
    for name in (name for name in _AMOUNTS if name in mapping.columns):
        rows = scan_fields(cache, parts, name).filter(c("month") <= cut_off)
        rows = rows.join(rows.filter(c(name) != 0), on="loan_id", how="semi")
        loans = numbered(rows.unique().sort("loan_id", "month", name).collect())
        step = (c(name).fill_null(0).abs() - previous(name).abs()).filter(previous(name) != 0)
        steps = loans.select(step).to_series()
        if (steps == 0).any() and (steps >= 0).sum() >= 0.9 * len(steps):
            found.append(name)
            note(
                "assumed",
                f"The column {mapping.columns[name]} repeats its amounts and does not fall, so it is read as a total "
                "to date. If it holds each month's amount, set mapping.cumulative = [] in book.toml.",
            )
    return found


def usual_signs(tapes: list[Tape], cache: Path) -> dict[str, dict[str, int]]:
    """Ledgers sign their entries either way. For each amount and kind of event, the sign of most of its money."""
    parts = [part for tape in tapes if tape.role == "events" for part in tape.parts["monthly"]]
    totals = scan_fields(cache, parts, "event", *_AMOUNTS).group_by("event").agg(c(*_AMOUNTS).sum()).collect()
    return {
        name: {event: -1 if total < -0.005 else 1 for event, total in totals["event", name].rows() if event}
        for name in _AMOUNTS
    }


def signed(events: pl.DataFrame, signs: dict[str, dict[str, int]]) -> pl.DataFrame:
    """Events with their usual sign as plus. One with the other sign takes an earlier entry back."""
    events = with_fields(events, "day", "event", *_AMOUNTS).with_columns(
        c(name) * c("event").replace_strict(signs[name], default=1, return_dtype=pl.Int64)
        for name in _AMOUNTS
    )
    written, kind = c("charged_off"), c("event")
    is_recovery = (kind == SIGNED) & (written < 0)
    return events.with_columns(
        event=pl.when(is_recovery).then(pl.lit("recovery")).otherwise(kind.replace(SIGNED, "charge_off")),
        charged_off=pl.when(kind == "reversal").then(-written).when(~is_recovery).then(written),
        recovered=pl.when(is_recovery).then(-written).otherwise("recovered"),
    )


def distinct_events(events: pl.DataFrame, audit: Audit) -> pl.DataFrame:
    """An entry that a later file repeats counts once. Two alike in one file are two entries."""
    events = events.sort("tape", "line")
    same = ("loan_id", "day", "event", *_AMOUNTS)
    is_last = pl.struct(*same, pl.int_range(pl.len()).over(*same, "tape").alias("nth")).is_last_distinct()
    audit.apply("repeated", events.filter(~is_last))
    return events.filter(is_last)


def entries(rows: pl.DataFrame, events: pl.DataFrame, cumulative: Collection[str]) -> pl.DataFrame:
    """Every dated amount. Where a loan has events, they stand in for the same amounts on its rows."""

    def amount(name: str) -> pl.Expr:
        # A servicer may zero a total once it has reported it.
        total = latest(pl.when(c(name) != 0).then(name)).fill_null(0)
        return (total - previous(total).fill_null(0) if name in cumulative else c(name)).alias(name)

    own = rows.select("loan_id", "month", *map(amount, _AMOUNTS)).filter(pl.any_horizontal(c(*_AMOUNTS) != 0))
    own = own.with_columns(
        pl.when(~c("loan_id").is_in(events.filter(c(name) != 0)["loan_id"].implode())).then(
            # Some systems write every recovery, or every charge-off, with a minus sign.
            c(name) * pl.when(c(name).filter(c(name) != 0).first().over("loan_id") < 0).then(-1).otherwise(1)
        )
        for name in _AMOUNTS
    )
    both = pl.concat([events.select(_ENTRY), own], how="diagonal")
    return both.with_columns(c(*_AMOUNTS).fill_null(0)).sort("loan_id", "month")


def with_entries(rows: pl.DataFrame, entries: pl.DataFrame) -> pl.DataFrame:
    """Gives each row what was `charged_off` since the row before, and adds what it takes to close a loan.

    `lost_from` is charged off from the row's month on, `lost` over the loan's life, and `lost_for_good` by entries
    that are not mere write-downs. `told` is the payoff or sale that an event reports.
    """
    so_far = entries.group_by("loan_id", "month", maintain_order=True).agg(c("charged_off").sum())
    so_far = so_far.select(
        "loan_id",
        "month",
        by_now=c("charged_off").cum_sum().over("loan_id"),
        now="charged_off",
        dated="month",
    )
    final = c("charged_off").filter(c("event").is_in(["charge_off", "reversal"]))
    totals = entries.group_by("loan_id").agg(
        lost=c("charged_off").sum().round(2),
        lost_for_good=final.sum().round(2),
        told=c("event")
        .replace_strict({"payoff": "paid", "sale": "removed"}, default=None)
        .last(ignore_nulls=True),
    )
    rows = rows.join_asof(so_far, on="month", by="loan_id", check_sortedness=False)
    by_now, this_month = c("by_now").fill_null(0), pl.when(c("dated") == c("month")).then("now").otherwise(0)
    return (
        rows.join(totals, on="loan_id", how="left", maintain_order="left")
        .with_columns(c("lost", "lost_for_good").fill_null(0))
        .with_columns(
            charged_off=(by_now - previous(by_now).fill_null(0)).round(2),
            lost_from=(c("lost") - by_now + this_month).round(2),
        )
        .drop("by_now", "now", "dated")
    )


def reported_losses(rows: pl.DataFrame, cumulative: Collection[str] | None, audit: Audit) -> pl.DataFrame:
    """What a lender's `net_loss` column comes to for each loan, and the month in which it last changed."""
    loss = c("net_loss")
    rows = rows.filter((loss != 0) | ((loss == 0) & ever(c("exit").is_not_null())))
    given = loss.filter(loss != 0)
    repeats = (given.head(2).n_unique() == 1) & (given.len() > 1)
    loans = rows.group_by("loan_id").agg(
        month=c("month").filter((loss != 0) & loss.ne_missing(loss.shift())).last(),
        last=given.last().fill_null(0),
        total=given.sum(),
        recovers=(given.first() > 0) & (given < 0).any() & ~repeats,
        shrinks=(given / given.shift()).is_between(0, 0.5, closed="none").any()
        & (given.n_unique() == given.len()),
    )
    if cumulative is not None:
        return loans.select("loan_id", "month", reported=c("last" if "net_loss" in cumulative else "total"))
    unclear = (c("shrinks") & ~c("recovers")).fill_null(False)
    audit.flag("loss_unclear", loans, unclear)
    reported = pl.when(c("recovers")).then("total").when(~unclear).then("last")
    return loans.select("loan_id", "month", reported=reported)


def charge_offs(entries: list[pl.DataFrame], loans: pl.DataFrame) -> Frames:
    """The entries by month, with whatever it takes to make a liquidated loan's come to its `net_loss`.

    Those of loans that have no loss, or are on no tape, are kept apart.
    """
    every = pl.concat([CHARGE_OFFS.empty(), *map(CHARGE_OFFS.conform, entries)])
    lost = loans.filter(c("net_loss").is_not_null() | (c("written_down") > 0))
    dated, others = every.join(lost, on="loan_id", how="semi"), every.join(lost, on="loan_id", how="anti")
    entered = dated.group_by("loan_id").agg(entered=(c("charged_off") - c("recovered")).sum())
    rest = (
        loans.drop_nulls("net_loss")
        .join(entered, on="loan_id", how="left")
        .select(
            "loan_id",
            month="exit_month",
            charged_off=c("net_loss") - c("entered").fill_null(0),
            recovered=0.0,
        )
    )
    return {
        CHARGE_OFFS.name: _by_month(pl.concat([dated, CHARGE_OFFS.conform(rest)])),
        OTHER_CHARGE_OFFS.name: _by_month(others),
    }


def _by_month(entries: pl.DataFrame) -> pl.DataFrame:
    months = entries.group_by("loan_id", "month").agg(c(*_AMOUNTS).sum().round(2))
    return months.filter(pl.any_horizontal(c(*_AMOUNTS) != 0)).sort("loan_id", "month")


def post(rows: pl.DataFrame, entries: pl.DataFrame, reported: pl.DataFrame | None) -> pl.DataFrame:
    """Gives each closing row its `net_loss`, and each row what has been `written_down` while the loan stayed open."""
    totals = entries.group_by("loan_id").agg(recoveries=c("recovered").sum())
    net = pl.when((c("lost") > 0) & c("net_costs").is_null()).then(c("lost") - c("recoveries").fill_null(0))
    fall = (previous("balance") - c("balance")).fill_null(c("charged_off"))
    # A loan may still be listed at its whole balance in the month of its charge-off.
    taken_off = pl.when(c("exit").is_null()).then(pl.min_horizontal("charged_off", fall.clip(0))).fill_null(0)
    rows = rows.join(totals, on="loan_id", how="left", maintain_order="left")
    rows = rows.with_columns(written_down=taken_off.cum_sum().over("loan").clip(0).round(2))
    if reported is None:
        return rows.with_columns(net_loss=pl.coalesce("net_loss", net.round(2)))
    # A reported loss cannot be net of what was recovered after it.
    later = c("recovered").filter(c("month") > c("month_right")).sum()
    since = entries.join(reported, on="loan_id").group_by("loan_id").agg(since=later)
    reported = reported.drop("month").join(since, on="loan_id", how="left")
    rows = rows.join(reported, on="loan_id", how="left", maintain_order="left")
    is_gross = (c("reported") - c("lost")).abs() < 0.01
    is_last_part = (c("reported") - (c("lost") - c("written_down"))).abs() < 0.01
    from_column = c("reported") - c("since").fill_null(0)
    loss = pl.when(is_gross | is_last_part | (c("reported") == 0)).then(pl.coalesce(net, from_column))
    return rows.with_columns(net_loss=pl.coalesce(loss, from_column, net).round(2))
