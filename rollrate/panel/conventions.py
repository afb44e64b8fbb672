"""Hold a lender's balances against the schedule that each loan's terms imply.

Where the balances prove a convention that the tape leaves out, the loan gets it. Where they show that a column is
in another unit, or follow no schedule at all, the loan is flagged.
"""

import polars as pl

from rollrate.fields import PAYMENTS_A_YEAR
from rollrate.months import month_number
from rollrate.panel.audit import Audit
from rollrate.panel.rows import previous
from rollrate.panel.schedule import DAYS_MOVE, amortisation_end, amortised, annuity_factor

c = pl.col
_FEWEST_MONTHS = 3
_FEWEST_FLAT_MONTHS = 6


def _level(rate: pl.Expr, months: pl.Expr, left: pl.Expr, each: pl.Expr | float = 1.0) -> pl.Expr:
    """The instalment, due `each` so many months, that repays the amount lent, or else the balance."""
    lent = c("original_balance") / annuity_factor(rate * each, months / each)
    owed = c("owed") / annuity_factor(rate * each, left.clip(1) / each)
    return pl.when((c("original_balance") > 0) & (months > 0)).then(lent).otherwise(owed)


def _near(paid: pl.Expr, due: pl.Expr, interest: pl.Expr) -> pl.Expr:
    return ((paid - due).abs() <= pl.max_horizontal(0.01 * due, DAYS_MOVE * interest)).fill_null(False)


def _evidence(rows: pl.DataFrame) -> pl.DataFrame:
    """For each term loan, what its terms and its months of regular payment agree with."""
    current = (c("months_late") == 0) & (c("balance_basis") == "reported") & (c("balance") > 0)
    regular = current & previous(current) & (c("t") - previous("t") == 1) & ~c("modified")
    regular &= (c("month") >= c("first_payment_month")).fill_null(True) & (c("charged_off").fill_null(0) == 0)
    rows = rows.select(
        *("loan_id", "month", "t", "first", "rate", "repayment", "payment_frequency", "amortisation_term"),
        *("original_balance", "balance", "months_late", "original_rate"),
        owed=pl.coalesce(previous("balance"), "balance"),
        regular=regular.fill_null(False),
        fall=previous("balance") - c("balance"),
        interest=previous((c("balance") - c("deferred_balance").fill_null(0)) * c("rate") / 12),
        stated=pl.when(c("instalment") > 0).then("instalment"),
        months=amortisation_end() - month_number("first_payment_month") + 1,
        left=amortisation_end() - c("t") + 1 - c("first"),
        tested=c("exit").is_null() & ~c("revolving") & c("rate").is_not_null(),
    ).filter("tested")
    rate, months, left, interest, stated = (c(n) for n in ("rate", "months", "left", "interest", "stated"))
    at_start = c("original_rate") == rate
    level = (
        pl.when(at_start)
        .then(_level(rate, months, left))
        .otherwise(c("owed") / annuity_factor(rate, left.clip(1)))
    )
    by_type = (
        pl.when(c("repayment") == "interest_only")
        .then(interest)
        .when(c("repayment") == "linear")
        .then(interest + c("owed") / left.clip(1))
        .otherwise(level)
    )
    in_years = _level(rate, 12 * months, left + 11 * months)
    rows = rows.with_columns(
        paid=c("fall") + interest,
        level=level,
        due=pl.coalesce(stated, by_type),
        at_monthly_rate=_level(12 * rate, months, left),
        in_years=in_years,
        **{name: _level(rate, months, left, 12 / count) for name, count in PAYMENTS_A_YEAR.items()},
    )
    paid, due, fall = c("paid"), c("due"), c("fall")
    fits = _near(paid, due, interest)

    def mostly(condition: pl.Expr) -> pl.Expr:
        return (condition.fill_null(False).filter("regular").mean() > 0.5).fill_null(False)

    def usual(value: pl.Expr) -> pl.Expr:
        return value.filter("regular").median()

    def falls_by(principal: pl.Expr) -> pl.Expr:
        return (fall / principal - 1).abs() < 0.1

    def stated_is(name: str) -> pl.Expr:
        return (
            (((stated / c(name) - 1).abs() < 0.005) & ((stated / c("level") - 1).abs() > 0.02))
            .first()
            .fill_null(False)
        )

    age = months - left + 1 - c("first")
    overdue_in_years = (left < -3) & (c("months_late") == 0) & (age < 12 * months)
    lent = c("original_balance")
    repaid = (lent - c("balance")) / (lent - amortised(lent, rate, 12 * months, age))
    multiple = paid / due
    return rows.group_by("loan_id").agg(
        c("month", "repayment", "payment_frequency", "amortisation_term").last(),
        c("months", "left").first(),
        *((stated / c(name)).log().abs().first().alias(name) for name in PAYMENTS_A_YEAR),
        from_terms=(c("original_balance") > 0).first() & (months > 0).first(),
        stated=stated.median(),
        has_due=due.count() > 0,
        seen=c("regular").sum(),
        mean_paid=paid.filter("regular").mean(),
        usual_paid=usual(paid),
        fits=mostly(fits),
        fits_level=mostly(_near(paid, c("level"), interest) & (stated > 1.03 * c("level"))),
        flat=mostly(fall == 0) & (fall.filter("regular") <= 0).all(),
        steady=mostly(_near(paid, usual(paid), interest)),
        linear=mostly(
            ((fall - usual(fall)).abs() < 0.02) & ((fall * left / c("owed") - 1).abs() < 0.02) & (rate > 0)
        ),
        slower=mostly((paid < due) & ~fits),
        faster=mostly(
            (multiple > 1.25)
            & (_near(paid, usual(paid), interest) | _near(paid, due * multiple.round(), interest))
        ),
        monthly_rate=mostly(falls_by(pl.coalesce(stated, "at_monthly_rate") - 12 * interest) & ~fits),
        stated_at_monthly_rate=stated_is("at_monthly_rate"),
        years=mostly(falls_by(c("in_years") - interest) & ~_near(paid, c("level"), interest)),
        stated_in_years=stated_is("in_years"),
        outlives_term=(overdue_in_years & ((repaid - 1).abs() < 0.1)).last().fill_null(False),
    )


def _frequency() -> pl.Expr:
    """The frequency at which the instalment would repay the loan on time, if the balances bear it out."""
    errors = pl.concat_list(list(PAYMENTS_A_YEAR))
    best = pl.lit(pl.Series(list(PAYMENTS_A_YEAR))).gather(errors.list.arg_min())
    count, error = best.replace_strict(PAYMENTS_A_YEAR, default=None), errors.list.min()
    share = c("mean_paid") / c("stated")
    borne_out = pl.when(count > 12).then(share > 0.75 * count / 12).otherwise(share < 0.7)
    close = error < pl.when("from_terms").then(0.03).otherwise(0.03 + 1.5 / c("left").clip(6))
    # With no balances to go by, a small instalment on a long loan is as likely to leave a balloon.
    plain = c("from_terms") & (error < 0.01) & ((count < 12) | (c("months") < 84)) & c("repayment").is_null()
    proved = pl.when(c("seen") > 0).then(close & borne_out).otherwise(plain)
    return pl.when(proved & (count != 12) & c("payment_frequency").is_null()).then(best)


def settle(rows: pl.DataFrame, audit: Audit) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows under the conventions that their balances prove, and the terms that this gives some loans.

    Adds `unscheduled`, for loans whose schedule is known to be wrong.
    """
    loans = _evidence(rows).with_columns(frequency=_frequency())
    seen, monthly = c("seen"), pl.coalesce("frequency", "payment_frequency", pl.lit("monthly")) == "monthly"
    unstated, short_term = c("stated").is_null(), c("months").is_between(1, 50).fill_null(False)
    loans = loans.with_columns(
        rate_per_month=monthly & pl.when(seen > 0).then("monthly_rate").otherwise("stated_at_monthly_rate"),
        term_in_years=monthly & short_term & (c("years") | c("stated_in_years") | c("outlives_term")),
    ).with_columns(unscheduled=c("rate_per_month") | c("term_in_years"))
    astray = monthly & ~c("fits") & ~c("unscheduled") & c("has_due")
    balloon = (c("repayment") == "balloon").fill_null(False) & c("amortisation_term").is_null() & unstated
    enough = pl.when(balloon).then(1).when("flat").then(_FEWEST_FLAT_MONTHS).otherwise(_FEWEST_MONTHS)
    loans = loans.with_columns(
        is_linear=astray & c("linear") & (seen >= 2) & c("repayment").is_null(),
        is_level=astray & c("fits_level") & (seen >= 2),
        pays_less=astray
        & unstated
        & c("slower")
        & (c("steady") | c("flat"))
        & (seen >= enough)
        & (balloon | c("repayment").is_null()),
    ).with_columns(
        pays_less=c("pays_less") & ~c("is_linear"),
        mended=pl.any_horizontal("is_linear", "is_level", "pays_less"),
    )
    astray &= ~c("mended") & (seen >= _FEWEST_MONTHS)
    rules = {
        "rate_per_month": c("rate_per_month"),
        "term_in_years": c("term_in_years"),
        "frequency_inferred": c("frequency").is_not_null(),
        "schedule_inferred": c("mended"),
        "balloon_unknown": balloon & ~c("pays_less") & ~c("fits"),
        "flat_balance": astray & c("slower") & c("flat"),
        "behind_schedule": astray & c("slower") & ~c("flat"),
        "ahead_of_schedule": astray & c("faster"),
    }
    audit.flag_each(loans, rules)

    terms = loans.select(
        "loan_id", payment_frequency="frequency", repayment=pl.when("is_linear").then(pl.lit("linear"))
    )
    found = loans.select("loan_id", "unscheduled", "is_level", "is_linear", "pays_less", "flat", "usual_paid")
    rows = with_inferred(rows, terms).join(found, on="loan_id", how="left", maintain_order="left")
    instalment = (
        pl.when(c("pays_less") & c("flat"))
        .then((c("balance") * c("rate") / 12).round(2))
        .when("pays_less")
        .then(c("usual_paid").round(2))
        .when(c("is_level") | c("is_linear"))
        .then(None)
        .otherwise("instalment")
    )
    return rows.with_columns(instalment=instalment), terms


def with_inferred(frame: pl.DataFrame, terms: pl.DataFrame) -> pl.DataFrame:
    """Fill a frame's blank terms with those that `settle` found."""
    names = [name for name in terms.columns if name != "loan_id"]
    joined = frame.join(terms, on="loan_id", how="left", maintain_order="left")
    return joined.with_columns(pl.coalesce(name, f"{name}_right") for name in names).select(frame.columns)
