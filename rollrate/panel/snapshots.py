"""Rebuild monthly rows from a snapshot, which gives only each loan's terms, last payment and outcome."""

from datetime import date

import polars as pl

from rollrate.months import from_number, month_number
from rollrate.panel.records import with_fields
from rollrate.panel.schedule import amortised, annuity_factor

MONTHS_TO_CHARGE_OFF = 5


def rebuild(loans: pl.DataFrame, snapshot_months: list[date | None]) -> pl.DataFrame:
    """Rows from each loan's issue to its exit or its tape's snapshot month. Balances ignore the outcome.

    An open loan ends at what it is said to owe. A late one has paid for the months that this balance shows, even
    if some money came in since.
    """
    c = pl.col
    loans = with_fields(
        loans,
        "instalment",
        "exit_balance",
        "net_loss",
        "repayment",
        "term",
        "original_rate",
        "owed",
        "least_late",
    )
    issued, paid_to = month_number("origination_month"), month_number("last_payment_month")
    snapshot = month_number(pl.lit(pl.Series(snapshot_months, dtype=pl.Date)).gather(c("tape")))
    rate, term = c("original_rate"), c("term")
    share = c("owed") / c("original_balance") * annuity_factor(rate, term)
    left = pl.when(rate > 0).then(-(1 - share * rate / 12).log() / (rate / 12).log1p()).otherwise(share)
    covered = issued + (term - left + 0.05).floor().fill_nan(None).clip(0, 1200).cast(pl.Int32)
    # "Late (31-120 days)" goes no further than four months.
    by_balance = (
        pl.when(c("least_late") == 1).then(pl.max_horizontal(covered, snapshot - 4)).otherwise(covered)
    )
    in_arrears = pl.max_horizontal(issued, pl.min_horizontal(paid_to, by_balance, snapshot - c("least_late")))
    paid_to = pl.when(c("outcome") == "late").then(in_arrears).otherwise(paid_to)
    due = (
        pl.when(c("outcome") == "paid")
        .then(pl.max_horizontal(paid_to, issued + 1))
        .when(c("outcome") == "liquidated")
        .then(paid_to + MONTHS_TO_CHARGE_OFF)
    )
    closing = (c("t") == c("end")) & c("outcome").is_in(["paid", "liquidated"])
    overdue = c("outcome").is_in(["late", "liquidated"])
    payments = pl.min_horizontal("t", "paid_to") - c("issued")
    balance = amortised(c("original_balance"), c("original_rate"), c("term"), payments).round(2)
    stated = (c("t") == c("end")) | ((c("outcome") == "late") & (c("t") >= c("paid_to")))
    balance = pl.coalesce(pl.when(stated).then(c("owed").round(2)), balance)
    kept = ("loan_id", "tape", "line", "outcome", "instalment")
    return (
        loans.select(
            *kept,
            *("exit_balance", "net_loss", "repayment", "term", "original_rate", "original_balance", "owed"),
            issued=issued,
            paid_to=paid_to,
            end=pl.max_horizontal(issued, pl.min_horizontal(due, snapshot)),
        )
        .with_columns(t=pl.int_ranges("issued", c("end") + 1))
        .explode("t")
        .select(
            *kept,
            month=from_number(c("t")),
            exit=pl.when(closing).then("outcome"),
            months_late=pl.when(overdue).then((c("t") - c("paid_to")).clip(0)).otherwise(0).cast(pl.Int64),
            balance=pl.when(closing).then(0.0).otherwise(balance),
            exit_balance=pl.when(closing).then("exit_balance"),
            net_loss=pl.when(closing).then("net_loss"),
        )
    )
