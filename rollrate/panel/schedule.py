"""The contractual schedule: instalments, masked balances, and what was paid beyond it."""

import polars as pl

from rollrate.fields import PAYMENTS_A_YEAR
from rollrate.months import month_number
from rollrate.panel.rows import latest, previous, so_far
from rollrate.shortcuts import by_runs, only_where

c = pl.col
# A publisher's rounding of the original balance moves the instalment by less than this share.
_ROUNDING = 0.01
# The share of an instalment's interest by which counting days can move it.
DAYS_MOVE = 0.12


def annuity_factor(rate: pl.Expr, months: pl.Expr) -> pl.Expr:
    """Present value of 1 a month."""
    return pl.when(rate.abs() > 1e-9).then((1 - (1 + rate / 12).pow(-months)) / (rate / 12)).otherwise(months)


def amortised(balance: pl.Expr, rate: pl.Expr, months: pl.Expr, payments: pl.Expr) -> pl.Expr:
    """What is left of a balance, due over `months`, after some payments. Needs the column `repayment`."""
    months = months.clip(1).cast(pl.Float64)
    left = (months - payments.clip(0)).clip(0)
    return balance * (
        pl.when(c("repayment") == "interest_only")
        .then(1.0)
        .when(c("repayment") == "linear")
        .then(left / months)
        .otherwise(annuity_factor(rate, left) / annuity_factor(rate, months))
    )


def amortisation_end() -> pl.Expr:
    """The number of the month in which the schedule would reach zero. A balloon loan matures before it."""
    longer = month_number("first_payment_month") - 1 + c("amortisation_term")
    maturity = month_number("maturity_month")
    return pl.when((c("amortisation_term") > 0) & (longer > maturity)).then(longer).otherwise(maturity)


def repayment_now() -> pl.Expr:
    """How a loan repays from its next instalment on: an interest-only period may have ended."""
    ended = month_number("month") + 1 >= month_number("amortisation_start_month")
    return pl.when(ended & (c("repayment") == "interest_only")).then(pl.lit("annuity")).otherwise("repayment")


def may_float() -> pl.Expr:
    """Whether a loan's terms say that its rate can change. Some tapes give a fixed loan a margin of 0, or its rate."""
    kind, index = (c(name).str.to_uppercase() for name in ("rate_type", "rate_index"))
    said = kind.str.contains("FLOAT|RESET|VARI|ADJ|^(ARM|V|A|FINX|DISC|FLFL|CAPP|FLCA)$")
    fixed = kind.str.contains("^(FIX|FRM|F$)")
    shown = (c("reset_months") > 0) | (c("margin") != 0) | ~index.str.contains("^(NO|FIX|0$)")
    return (said | (~fixed.fill_null(False) & shown)).fill_null(False)


def credit_limit() -> pl.Expr:
    """The month's own limit, or else the one first reported."""
    return pl.coalesce("credit_limit", "max_balance")


def months_a_payment() -> pl.Expr:
    months = {name: 12 / count for name, count in PAYMENTS_A_YEAR.items()}
    return c("payment_frequency").replace_strict(months, default=1.0, return_dtype=pl.Float64)


def fill_balances(rows: pl.DataFrame) -> pl.DataFrame:
    """Run a masked balance on from the last one known, or from the amount lent. Adds `balance_basis`."""
    is_open, known = c("exit").is_null(), c("balance").is_not_null()
    behind = c("months_late").fill_null(0)
    basis = (
        pl.when(is_open & ~known)
        .then(pl.lit("filled"))
        .when(is_open & c("outcome").is_not_null())
        .then(pl.lit("rebuilt"))
        .when(is_open & c("balance_rounded"))
        .then(pl.lit("rounded"))
        .otherwise(pl.lit("reported"))
    )
    masked = rows.select((is_open & ~known).arg_true()).to_series()
    gaps = rows.select(
        *("t", "months_late", "rate", "repayment", "original_balance"),
        *("first_payment_month", "maturity_month", "amortisation_term"),
        last_known=latest(pl.when(known).then(pl.int_range(pl.len(), dtype=pl.UInt32))),
    )[masked]
    last_known = rows.select("balance", "t", "months_late")[gaps["last_known"]]
    gaps = gaps.with_columns(last_known.select("balance", paid_to=c("t") - behind))
    start = pl.coalesce("balance", "original_balance")
    paid_to = pl.coalesce("paid_to", month_number("first_payment_month") - 1)
    scheduled = amortised(start, c("rate"), amortisation_end() - paid_to, c("t") - behind - paid_to)
    filled = gaps.select(scheduled=scheduled, start=start).select(
        pl.coalesce(pl.when(c("scheduled").is_finite()).then("scheduled"), "start").round(2)
    )
    return rows.with_columns(rows["balance"].clone().scatter(masked, filled.to_series()), balance_basis=basis)


def split_principal(rows: pl.DataFrame, own: bool = False) -> pl.DataFrame:
    """Adds `begin_balance`, `scheduled_principal` and `prepaid`, and makes `instalment` what is due a month.

    The balances of a lender's `own` tape also say when instalments were paid, and whether interest is daily.
    """
    deferred = c("deferred_balance").fill_null(0)
    if rows["amortisation_start_month"].count():
        rows = rows.with_columns(repayment=repayment_now())
    each = months_a_payment() if rows["payment_frequency"].count() else pl.lit(1.0)
    rows = by_runs(rows, end=amortisation_end()).with_columns(
        each=each,
        bearing=c("balance") - deferred,
        deferral=(deferred > previous(deferred)).fill_null(False) & ~c("modification"),
        first_known=c("balance").is_not_null() & previous(latest("balance")).is_null(),
        behind=pl.when(c("exit").is_null()).then("months_late").fill_null(0),
        begin_balance=pl.when(c("t") - previous("t") == 1).then(previous("balance")),
        new_terms=c("modification")
        | (c("rate") != pl.coalesce(previous("rate"), "original_rate")).fill_null(False)
        | (c("maturity_month") != previous("maturity_month")).fill_null(False)
        | (c("repayment") != previous("repayment")).fill_null(False),
    )

    # The level payment stands until the terms change. Working it out afresh each month would make every
    # instalment after a part prepayment look like another.
    def monthly_factor(rate: str, months: pl.Expr) -> pl.Expr:
        return annuity_factor(c(rate) * c("each"), months / c("each")) * c("each")

    start = pl.coalesce("amortisation_start_month", "first_payment_month")
    original = c("original_balance") / monthly_factor("original_rate", c("end") - month_number(start) + 1)
    left = (c("end") - c("t") + c("behind")).clip(1)
    afresh = c("bearing") / monthly_factor("rate", left)
    resets = c("new_terms") | (c("first_known") & (c("modified") | original.is_null()))
    level = pl.when(resets).then(afresh).otherwise(original)
    rows = only_where(rows, c("new_terms") | c("first") | c("first_known"), level=level)
    rows = rows.with_columns(interest=c("bearing") * c("rate") / 12)
    by_schedule = (
        pl.when(c("repayment") == "interest_only")
        .then("interest")
        .when(c("repayment") == "linear")
        .then(c("interest") + c("bearing") / left)
        .otherwise(latest("level"))
    )
    payments = (previous("behind") + 1 - c("behind")).clip(0)
    if own:
        # A loan under 30 days late is current, so only its balance shows an instalment missed and then made up.
        unpaid = (c("balance") == c("begin_balance")) & (c("balance_basis") == "reported")
        missed = c("t") - latest(pl.when(~unpaid.fill_null(False)).then(c("t") - c("behind")))
        each_repays = previous((pl.coalesce("instalment", latest("level")) - c("interest")).clip(0))
        made_up = (previous(missed) > previous("behind")) & (
            c("begin_balance") - c("balance") > (payments + 0.5) * each_repays
        )
        payments = (
            pl.when(unpaid).then(0).otherwise(payments + (made_up & c("exit").is_null()).fill_null(False))
        )
    rows = rows.with_columns(
        instalment=pl.coalesce(
            pl.when(c("instalment") > 0).then(c("instalment") / c("each")), by_schedule.round(2)
        ),
        payments=pl.when(c("month") < c("first_payment_month")).then(0).otherwise(payments),
        growth=pl.when(c("repayment") == "linear").then(0.0).otherwise(previous("rate")),
    ).with_columns(instalment=pl.when(c("instalment").is_finite()).then("instalment"))
    rows = by_runs(
        rows,
        present_value=annuity_factor(c("growth"), c("payments")),
        compounding=(1 + c("growth") / 12).pow(c("payments")),
    )

    due = (c("instalment") - c("interest")).clip(0)
    due = pl.when(c("repayment") == "interest_only").then(0.0).otherwise(due)
    scheduled = previous(due) * c("present_value") * c("compounding")
    rows, begin = rows.with_columns(begin=c("begin_balance").clip(0)), c("begin")
    repaid = begin - c("balance").clip(0) - c("charged_off").fill_null(0)
    # New spending hides a line's payments, unless the tape gives them.
    interest = pl.coalesce("interest_paid", previous("interest"), 0)
    on_line = pl.max_horizontal(repaid, pl.coalesce("principal_paid", c("paid") - interest))
    # Deferring the arrears cures a loan without paying them.
    scheduled = scheduled.clip(upper_bound=pl.when("deferral").then(repaid.clip(0)).otherwise(float("inf")))
    if (rows["each"] != 1).any() or rows["daily_interest"].count() or own:
        rows = rows.with_columns(regular=scheduled, due=previous(due), repaid=repaid)
        scheduled = pl.when(c("each") != 1).then(_by_instalments()).otherwise(_by_days())
    rows = rows.with_columns(
        scheduled_principal=pl.when(begin.is_null())
        .then(None)
        .when(c("state") == "matured")
        .then(begin)
        .when((c("state") == "liquidated") | (c("state") == "removed"))
        .then(0.0)
        .when(c("revolving"))
        .then(on_line.clip(0, begin).round(2))
        .otherwise(scheduled.fill_nan(None).clip(upper_bound=begin).round(2))
    )

    rows, beyond = rows.with_columns(beyond=repaid - c("scheduled_principal")), c("beyond")
    exact = (c("balance_basis") == "reported") & (previous("balance_basis") == "reported")
    # Forgiven principal is no prepayment, and a loan long in arrears may owe more instalments than it shows.
    partial = (
        exact & ~c("modification") & ~(c("new_terms") & (previous("behind") > 0)) & (previous("behind") < 3)
    )
    prepaid = (
        pl.when(begin.is_null())
        .then(None)
        .when(c("revolving"))
        .then(0.0)
        .when(c("state") == "prepaid")
        .then(begin - c("scheduled_principal").fill_null(0))
        .when(c("exit").is_null() & partial & (beyond > _ROUNDING * previous("instalment")))
        .then(beyond)
        .otherwise(0.0)
    )
    return rows.with_columns(prepaid=prepaid.round(2))


def _by_instalments() -> pl.Expr:
    """Scheduled principal where instalments are not monthly: a month has as many as its fall in balance shows."""
    each, repaid = c("each"), c("repaid")
    principal, interest = c("due") * each, previous("interest") * each
    most = ((c("payments").clip(1) * 31 / 30.4 - 0.03) / each).ceil()
    count = pl.when(principal > 0).then((repaid / principal).round().clip(0, most)).otherwise(0)
    slack = count * (
        _ROUNDING * (principal + interest) + DAYS_MOVE * interest + count * principal * c("rate") * each / 24
    )
    explained = ((repaid - count * principal).abs() <= slack) & c("exit").is_null()
    falls_due = ((c("end") - c("t")) % each == 0).fill_null(True)
    usual = pl.when(each < 1).then(c("due")).when(falls_due).then(principal).otherwise(0.0)
    return pl.when(c("due").is_not_null()).then(
        pl.when(explained).then(repaid).otherwise(pl.min_horizontal(usual, repaid)).clip(0)
    )


def _by_days() -> pl.Expr:
    """Scheduled principal where interest accrues by the day, so that the day of payment moves it.

    Unless the tape says so, a loan does if its instalment less its fall in balance is a whole number of days'
    interest, but for rounding.
    """
    payments, repaid, daily = c("payments").clip(1), c("repaid"), c("daily_interest")
    interest, yearly = payments * previous("instalment") - repaid, 12 * previous("interest")
    rounding = (yearly / 365 / 200).clip(0.0101)
    whole_days = pl.any_horizontal(
        (interest - (interest * year / yearly).round() * yearly / year).abs() < rounding
        for year in (360, 365, 366)
    )
    plausible = (interest >= yearly / 24) & (repaid >= 0) & c("exit").is_null() & (c("payments") > 0)
    shown = plausible & whole_days & ((repaid - c("regular")).abs() > 0.025) & (yearly > 365)
    is_daily = daily | (so_far(shown) >= 2)
    by_calendar = c("regular") + payments * (yearly / 12 - yearly * c("month").dt.days_in_month() / 365)
    return (
        pl.when(daily.eq_missing(False) | (c("repayment") == "linear") | (c("repayment") == "interest_only"))
        .then("regular")
        .when(shown | (plausible & (daily | (whole_days & is_daily))))
        .then(repaid)
        .when(is_daily & (c("payments") > 0))
        .then(by_calendar.clip(0))
        .otherwise("regular")
    )
