"""The rules that keep a row and flag it."""

import polars as pl

from rollrate.months import month_number, months_between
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
        "negative_balance": (c("balance") < 0) & ~c("revolving"),
        "zero_balance": c("last") & c("exit").is_null() & (c("balance") == 0) & ~c("revolving"),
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
    audit.flag_each(rows, _applicable(rules, audit))


def flag_contradictions(rows: pl.DataFrame, audit: Audit) -> None:
    """Rules on a lender's own fields, held against each other."""
    is_open, lent = c("exit").is_null(), c("original_balance")
    span = months_between("origination_month", "maturity_month")
    # A loan may be extended, and reported before it is drawn.
    dates = (span < 0) | (c("t") < month_number("origination_month") - 3) | (span > 6 * c("term"))
    rules = {
        "states_differ": c("states_differ"),
        "arrears_while_current": (c("months_late") == 0)
        & (c("instalment") > 0)
        & (c("arrears") >= 3 * c("instalment")),
        "dates_disagree": c("first") & dates,
        "above_amount_lent": c("first") & is_open & ~c("revolving") & (lent > 0) & (c("balance") > 3 * lent),
        "paid_with_loss": c("exit").is_in(["paid", "matured"]) & (c("net_loss") > 0.05 * previous("balance")),
    }
    audit.flag_each(rows, rules)


def flag_impossible(records: list[pl.DataFrame], first_rows: pl.DataFrame, audit: Audit) -> None:
    """Once for each loan, in its first month, wherever the value was."""
    ids = [frame.filter("impossible")["loan_id"] for frame in records if "impossible" in frame.columns]
    audit.flag("impossible_value", first_rows, c("loan_id").is_in(pl.concat(ids).implode()))


def _applicable(rules: dict[str, pl.Expr], audit: Audit) -> dict[str, pl.Expr]:
    return {name: rule for name, rule in rules.items() if audit.has_balances or "balance" not in name}


def flag_settled(rows: pl.DataFrame, audit: Audit) -> None:
    """Rules on the finished rows."""
    rules = {
        "balance_filled": (c("balance_basis") == "filled") & c("balance").is_not_null(),
        "unknown_balance": c("balance").is_null(),
        "no_schedule": c("last")
        & (c("begin_balance") > 0)
        & c("scheduled_principal").is_null()
        & ~c("revolving"),
        "unknown_state": c("state").is_null(),
        "interest_only_ends": c("last")
        & c("exit").is_null()
        & (c("repayment") == "interest_only")
        & (c("amortisation_start_month") < c("maturity_month")),
        "unknown_loss": (c("state") == "liquidated") & c("net_loss").is_null(),
        "loss_mismatch": (c("net_loss") - c("published_loss")).abs() > 1,
    }
    audit.flag_each(rows, _applicable(rules, audit))
