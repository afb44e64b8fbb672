"""What a product's borrowers do besides moving between states: pay early, use their lines, and meet their balloons."""

from datetime import date
from typing import NamedTuple

import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.contracts import has_balloon
from rollrate.months import add_months, shift_month
from rollrate.panel.labels import HORIZON
from rollrate.panel.panel import Panel
from rollrate.panel.schedule import credit_limit
from rollrate.panel.states import LIVE
from rollrate.products import Line, lending_class
from rollrate.settings import Settings

c = pl.col
_LEAST_LINE_MONTHS = 100
# Outside these a payment rate describes no run-off that can be followed.
_PAYMENT_RATES = (0.001, 0.99)
# A line that is all but drawn says nothing of how a limit is used.
_LEAST_HEADROOM = 0.05
_LEAST_BALLOONS = 20
_GRACE_MONTHS = 3
_BALLOON_FAILURE = 0.1


class Parameter(NamedTuple):
    value: float
    basis: Basis


def _rows(panel: Panel, product: str, revolving: bool, until: date) -> list[pl.LazyFrame]:
    return [
        shard.rows.filter(c("month") <= until).join(
            shard.loans.filter(product=product, revolving=revolving), on="loan_id", how="semi"
        )
        for shard in panel.shards
    ]


def _cents(*names: str) -> pl.Expr:
    """Whole cents add up to the same total in any order."""
    return (c(*names).clip(0) * 100).round().cast(pl.Int128).sum()


def _set(value: float, setting: str) -> Parameter:
    return Parameter(value, Basis("assumed", f"{value:.1%}, from {setting} in book.toml"))


def _for_want_of(value: float, wanted: str, setting: str) -> Parameter:
    source = f"{value:.1%}, because there are too few {wanted}; set {setting} in book.toml to change it"
    return Parameter(value, Basis("assumed", source))


def line_of(panel: Panel, product: str) -> Line:
    """What the product's class says of lines. One that has none lends them as its nearest kind does."""
    own = panel.class_of(product)
    line = own.line or lending_class("home_equity" if own.secured_on_home else "card").line
    assert line is not None
    return line


def partial_prepayment_rate(panel: Panel, product: str, until: date) -> float:
    """The share of their balance that term loans which stay current prepay in a month, where balances are exact."""
    exact = (c("state") == "current") & (c("balance_basis") == "reported") & c("prepaid").is_not_null()
    totals = (
        rows.filter(exact).select(_cents("prepaid", "balance")).collect()
        for rows in _rows(panel, product, False, until)
    )
    prepaid, balance = pl.concat(totals).sum().row(0)
    return prepaid / (prepaid + balance) if prepaid else 0.0


def payment_rate(panel: Panel, product: str, settings: Settings) -> Parameter:
    """Principal paid on the product's lines, over their opening balances."""
    setting, declared = f"products.{product}.payment_rate", settings.products.get(product)
    if declared and declared.payment_rate is not None:
        return _set(declared.payment_rate, setting)
    known = (c("begin_balance") > 0) & c("scheduled_principal").is_not_null()
    totals = (
        rows.filter(known).select(_cents("scheduled_principal", "begin_balance"), pl.len()).collect()
        for rows in _rows(panel, product, True, panel.facts.cut_off)
    )
    paid, drawn, months = pl.concat(totals).sum().row(0)
    if months < _LEAST_LINE_MONTHS:
        return _for_want_of(line_of(panel, product).payment_rate, "months of payments", setting)
    rate = min(max(paid / drawn, _PAYMENT_RATES[0]), _PAYMENT_RATES[1])
    return Parameter(
        rate, Basis("observed", f"{rate:.1%} of the balance a month, over {months:,} months of lines")
    )


def conversion_factor(panel: Panel, product: str, settings: Settings) -> Parameter:
    """What the lines that defaulted drew in the 12 months before, over what they could have drawn."""
    setting, declared = f"products.{product}.conversion_factor", settings.products.get(product)
    if declared and declared.conversion_factor is not None:
        return _set(declared.conversion_factor, setting)
    parts = []
    for shard, rows in zip(panel.shards, _rows(panel, product, True, panel.facts.cut_off), strict=True):
        rows = rows.join(shard.loans.select("loan_id", "max_balance", "exit_balance"), on="loan_id")
        defaults = (
            rows.filter(c("state").is_in(["dpd90", "liquidated"]))
            .sort("month")
            .unique("loan_id", keep="first")
        )
        defaults = defaults.select(
            "loan_id",
            month=add_months("month", -HORIZON),
            owed=pl.when(c("state") == "dpd90").then("balance").otherwise("exit_balance"),
        )
        then = rows.join(defaults, on=["loan_id", "month"]).with_columns(c("balance").clip(0))
        parts.append(
            then.select(
                drawn=c("owed") - c("balance"), undrawn=credit_limit() - c("balance"), limit=credit_limit()
            )
            .filter(c("undrawn") > _LEAST_HEADROOM * c("limit"))
            .drop_nulls()
            .collect()
        )
    lines = pl.concat(parts).sort("drawn", "undrawn")
    if len(lines) < settings.loss.min_liquidations:
        wanted = f"defaults with an undrawn limit a year before ({len(lines):,})"
        return _for_want_of(line_of(panel, product).conversion_factor, wanted, setting)
    share = lines.select((c("drawn").sum() / c("undrawn").sum()).clip(0, 1)).item()
    return Parameter(
        share, Basis("observed", f"{share:.1%} of the undrawn limit, over {len(lines):,} defaults")
    )


def balloon_failure(panel: Panel, product: str, until: date, settings: Settings) -> Parameter:
    """The share of balloons, current just before maturity, that were neither repaid nor extended within the grace."""
    setting = "projection.balloon_failure"
    if settings.projection.balloon_failure is not None:
        return _set(settings.projection.balloon_failure, setting)
    step, parts = panel.facts.step, []
    for shard in panel.shards:
        balloons = shard.loans.filter(has_balloon(), product=product)
        rows = shard.rows.filter(c("month") <= until).join(balloons, on="loan_id", how="semi")
        eve = (c("month") < c("maturity_month")) & (add_months("month", step) >= c("maturity_month"))
        due = rows.filter(
            eve, c("state") == "current", c("maturity_month") <= shift_month(until, -_GRACE_MONTHS)
        )
        later = rows.join(due.group_by("loan_id").agg(due=c("maturity_month").min()), on="loan_id")
        unpaid = (
            c("state").is_in(LIVE)
            & (c("maturity_month") <= c("due"))
            & (c("month") >= add_months("due", _GRACE_MONTHS))
        )
        parts.append(
            later.group_by("loan_id").agg(failed=(unpaid | (c("state") == "liquidated")).any()).collect()
        )
    failed = pl.concat(parts)["failed"]
    if len(failed) < _LEAST_BALLOONS:
        return _for_want_of(_BALLOON_FAILURE, f"past maturities ({len(failed):,})", setting)
    share = float(failed.sum()) / len(failed)
    return Parameter(share, Basis("observed", f"{share:.1%} of {len(failed):,} balloons were not repaid"))
