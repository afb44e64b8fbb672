"""The rules that keep a row and flag it."""

import polars as pl

from rollrate.months import month_number
from rollrate.panel.audit import Audit
from rollrate.panel.rows import previous

c = pl.col
# Each of several amounts may have been rounded to the cent.
_CENTS = 0.025


def flag_reported(rows: pl.DataFrame, step: int, audit: Audit) -> None:
    """Rules on the amounts as the tape gave them, before closing balances are set to zero."""
    charged_off = c("charged_off").fill_null(0)
    parts = c("principal_paid") + c("interest_paid") + c("fees_paid").fill_null(0)
    # Publishers count age from origination, or from the month before the first payment.
    ages = [c("t") - month_number("origination_month"), c("t") - month_number("first_payment_month") + 1]
    rules = {
        "negative_balance": c("balance") < 0,
        "zero_balance": c("last") & c("exit").is_null() & (c("balance") == 0),
        "blank_balance": c("exit").is_null() & c("balance").is_null() & c("balance_masked").is_null(),
        "implausible_rate": (c("rate") > 1) | c("rate").is_between(0, 0.001, closed="none"),
        "negative_arrears": (c("arrears") < 0) | (c("months_late") < 0),
        "negative_payment": pl.any_horizontal(c("paid", "principal_paid", "interest_paid", "fees_paid") < 0),
        "balance_roll": (c("opening_balance") - c("principal_paid") - charged_off - c("balance")).abs()
        > _CENTS,
        "payment_split": (c("paid") - parts).abs() > _CENTS,
        "charge_off_unmarked": (charged_off > 0)
        & ~c("charge_off_marked").fill_null(c("exit").eq_missing("liquidated")),
        "paid_with_balance": c("exit").is_in(["paid", "matured"]) & (c("balance") > _CENTS),
        "age_mismatch": pl.all_horizontal(c("reported_age") != age for age in ages) & c("exit").is_null(),
        "gap": c("t") - previous("t") > step,
    }
    audit.flag_each(rows, rules)


def flag_settled(rows: pl.DataFrame, audit: Audit) -> None:
    """Rules on the finished rows."""
    rules = {
        "balance_filled": (c("balance_basis") == "filled") & c("balance").is_not_null(),
        "unknown_balance": c("balance").is_null(),
        "no_schedule": c("last") & (c("begin_balance") > 0) & c("scheduled_principal").is_null(),
        "unknown_state": c("state").is_null(),
        "unknown_loss": (c("state") == "liquidated") & c("net_loss").is_null(),
        "loss_mismatch": (c("net_loss") - c("published_loss")).abs() > 1,
    }
    audit.flag_each(rows, rules)
