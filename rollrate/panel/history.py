"""Settle what needs a loan's whole history: where it ends, its states, and its loss."""

from datetime import date

import polars as pl

from rollrate.panel.audit import Audit
from rollrate.panel.rows import coming, ever, latest, numbered, previous
from rollrate.panel.states import EXITS, LIVE
from rollrate.shortcuts import only_where

c = pl.col
_STATES = LIVE + EXITS


def end_at_exit(rows: pl.DataFrame, audit: Audit) -> pl.DataFrame:
    """Reject rows after a loan's first exit. A loss that they update is moved to the closing row."""
    after = rows.select(previous(ever(c("exit").is_not_null())).fill_null(False)).to_series()
    if not after.any():
        return rows

    def final(name: str) -> pl.Expr:
        """Servicers often zero a loss once they have reported it, so a later zero changes nothing."""
        last = coming(pl.when("last").then(latest(pl.when(c(name) != 0).then(name))))
        return pl.coalesce(pl.when(c("exit").is_not_null()).then(last), name).alias(name)

    rows = rows.with_columns(
        final("net_loss"),
        final("net_costs"),
        harmless=c("exit").is_not_null()
        | (c("balance").fill_null(0) <= 0)
        | (c("tape") < latest(pl.when(c("exit").is_not_null()).then("tape"))),
    )
    audit.reject("after_exit", rows.filter(after), harmless=c("harmless"))
    audit.flag(
        "after_exit_balance", rows.filter(after).filter(~c("harmless")).unique("loan_id", keep="first")
    )
    return numbered(rows.filter(~after).drop("harmless"))


def carry_terms(rows: pl.DataFrame) -> pl.DataFrame:
    """A blank rate, maturity or valuation means no change."""
    on = c("modification").fill_null(False)
    return rows.with_columns(
        rate=pl.coalesce(
            latest(pl.when(c("exit").is_null() | (c("rate") != 0)).then("rate")), "original_rate"
        ),
        maturity_month=pl.coalesce(
            latest(pl.when(c("exit").is_null()).then("maturity_month")),
            "maturity_month",
            "original_maturity_month",
        ),
        valuation=latest(pl.when(c("valuation") > 0).then("valuation")),
        valuation_month=latest("valuation_month"),
        modified=ever(c("modified") | on),
        modification=on & ~c("first") & ~previous(latest("modification")).fill_null(False),
    )


def assign_states(rows: pl.DataFrame) -> pl.DataFrame:
    if rows["late_unsized"].any():
        rows = _size_arrears(rows)
    closing = (
        pl.when("was_defaulted")
        .then(pl.lit("liquidated"))
        .when(c("exit") != "paid")
        .then("exit")
        .when(c("revolving") | (c("month") >= c("maturity_month")))
        .then(pl.lit("matured"))
        .otherwise(pl.lit("prepaid"))
    )
    closed = c("exit").is_not_null()
    place = closing.cast(pl.Enum(_STATES)).to_physical()
    rows = only_where(rows.with_columns(was_defaulted=previous("defaulted")), closed, place=place)
    return rows.with_columns(
        state=pl.lit(pl.Series(_STATES)).gather(
            pl.coalesce("place", c("months_late").clip(0, len(LIVE) - 1))
        ),
        months_late=pl.when(~closed).then(c("months_late").clip(0)),
    )


def _size_arrears(rows: pl.DataFrame) -> pl.DataFrame:
    """Where one status spans one to three months behind: a month more for each that passes, less each paid."""
    unsized = c("late_unsized").fill_null(False)
    starts = unsized & ~previous(unsized).fill_null(False)
    elapsed = (c("t") - previous("t")).fill_null(1)
    instalments = (
        pl.when(c("instalment") > 0)
        .then((c("paid") / c("instalment") + 0.05).floor())
        .fill_null(0)
        .cast(pl.Int64)
    )
    change = elapsed - instalments + pl.when(starts).then(previous("months_late")).fill_null(0)
    rows = rows.with_columns(spell=starts.cum_sum()).with_columns(behind=change.cum_sum().over("spell"))
    # The status says that the loan is at least a month behind, whatever it has paid.
    floored = c("behind") - (c("behind") - 1).cum_min().over("spell").clip(upper_bound=0)
    return rows.with_columns(months_late=pl.when(unsized).then(floored.clip(1, 3)).otherwise("months_late"))


def close_loans(rows: pl.DataFrame, as_of: date | None) -> pl.DataFrame:
    """Give each closing row its exit balance and net loss, and a balance of zero."""
    closed = c("exit").is_not_null()
    reported = pl.when(c("exit_balance") > 0).then("exit_balance")
    last_owed = previous(latest(pl.when(c("balance") > 0).then("balance")))
    standing = pl.when(c("balance") > 0).then("balance")
    owed = pl.coalesce(reported, last_owed, "opening_balance", "default_balance", standing, "exit_balance")
    rows = rows.with_columns(exit_balance=pl.when(closed).then(owed))
    bearing = c("exit_balance") - c("deferred_balance").fill_null(0)
    lost_interest = (
        (c("unpaid_months") * (c("rate") - c("servicing_rate")) / 12 * bearing).clip(0).fill_null(0)
    )
    loss = pl.coalesce("net_loss", c("exit_balance") + lost_interest + c("net_costs"))
    disclosed = (c("loss_month") <= as_of).fill_null(True) if as_of else True
    rows = only_where(rows, (c("state") == "liquidated") & disclosed, net_loss=loss)
    return rows.with_columns(balance=pl.when(closed).then(0.0).otherwise("balance"))
