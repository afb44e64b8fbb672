"""Each loan's origination fields: the first value reported, and the month from which it was known."""

import numpy as np
import polars as pl

from rollrate.errors import InputError
from rollrate.fields import TERMS
from rollrate.months import add_months, months_between
from rollrate.panel.audit import Audit
from rollrate.panel.records import with_fields
from rollrate.panel.rows import ever, in_order, latest, numbered, previous
from rollrate.settings import Settings
from rollrate.tables import EXTRA
from rollrate.tapes.deliveries import Tape

TERM_NAMES = [column.name for column in TERMS]


def first_reported(reports: pl.DataFrame, first_rows: pl.DataFrame, audit: Audit) -> pl.DataFrame:
    """A row for each loan's first month, and for each later month in which a blank field was filled.

    `reports` hold terms as of a month, or of no month if they come from an origination record.
    """
    names = [name for name in reports.columns if name in TERM_NAMES or name.startswith(EXTRA)]
    # Only the first appearance of the same terms can matter.
    month = pl.col("month")
    reports = reports.filter(month.is_null() | (month == month.min().over("loan_id", *names)))
    described = (
        reports.filter(pl.any_horizontal(pl.lit(False), *(pl.col(name).is_not_null() for name in names)))
        .join(first_rows.select("loan_id", start="month"), on="loan_id")
        .sort("loan_id", "month", "tape", "line", descending=[False, False, True, True])
        .select("loan_id", pl.max_horizontal("month", "start"), *names)
    )
    audit.flag("no_origination", first_rows.join(described, on="loan_id", how="anti"))

    # Every loan gets a row for its first month, even if nothing was known by then.
    blank = first_rows.select("loan_id", "month").join(described, on=["loan_id", "month"], how="anti")
    rows = numbered(in_order(pl.concat([described, blank], how="diagonal")))
    alone = pl.col("first") & pl.col("last")
    terms = pl.concat([rows.filter(alone), _news(rows.filter(~alone), names, audit)])
    return _complete(with_fields(in_order(terms).select("loan_id", "month", *names), *TERM_NAMES), first_rows)


def _news(rows: pl.DataFrame, names: list[str], audit: Audit) -> pl.DataFrame:
    """Of loans with several reports, each field's first value, in the months that add something."""
    if rows.is_empty():
        return rows
    known = rows.with_columns(
        latest(pl.when(~previous(ever(pl.col(name).is_not_null())).fill_null(False)).then(name)).alias(name)
        for name in names
    )
    changed = pl.any_horizontal(pl.lit(False), *(pl.col(name) != known[name] for name in names))
    audit.flag("static_changed", rows.filter(changed).unique("loan_id", keep="first"))
    known = numbered(known.unique(["loan_id", "month"], keep="last", maintain_order=True))
    return known.filter(
        pl.any_horizontal("first", *(pl.col(name).ne_missing(previous(name)) for name in names))
    )


def _complete(terms: pl.DataFrame, first_rows: pl.DataFrame) -> pl.DataFrame:
    """Fill the terms that follow from others, or from the loan's first row."""
    c = pl.col
    first = first_rows.select("loan_id", "opening_balance", "rate", "maturity_month", start="month")
    is_new = months_between("origination_month", "start") <= 1
    first_payment = pl.coalesce("first_payment_month", add_months("origination_month", 1))
    term = pl.when(c("term").is_between(1, 1200)).then("term")
    return (
        terms.join(first, on="loan_id", maintain_order="left")
        .with_columns(
            origination_month=pl.coalesce("origination_month", add_months("first_payment_month", -1)),
            first_payment_month=first_payment,
            original_maturity_month=pl.coalesce(
                "original_maturity_month", add_months(first_payment, term - 1), "maturity_month"
            ),
            original_balance=pl.coalesce("original_balance", pl.when(is_new).then("opening_balance")),
            original_rate=pl.coalesce("original_rate", "rate"),
        )
        .with_columns(
            term=pl.coalesce(term, months_between("first_payment_month", "original_maturity_month") + 1),
            ltv=pl.coalesce(
                "ltv",
                pl.when(c("original_valuation") > 0).then(c("original_balance") / c("original_valuation")),
            ),
        )
        .select(terms.columns)
    )


def with_defaults(terms: pl.DataFrame, settings: Settings, tape: Tape) -> pl.DataFrame:
    """Adds what the settings, or else a tape's layout, say of every loan that does not say otherwise."""
    products = list(settings.products) or [tape.product or tape.asset_class]
    frequency = settings.mapping.payment_frequency if settings.mapping else None
    terms = terms.with_columns(
        pl.col("product").fill_null(pl.lit(products[0] if len(products) == 1 else None, pl.String)),
        pl.col("payment_frequency").fill_null(pl.lit(frequency, pl.String)),
    )
    unnamed = terms.filter(pl.col("product").is_null(), pl.col("loan_id").is_last_distinct())["loan_id"]
    if len(unnamed):
        raise InputError(
            f'Loan {unnamed[0]} has no product. Mend the tape, or list "" among the codes of one of the [products] '
            "in book.toml."
        )
    return terms


def with_terms(rows: pl.DataFrame, terms: pl.DataFrame) -> pl.DataFrame:
    """Rows, each with its loan's terms as they were known in its month. Both are sorted by loan and month."""
    if terms["loan_id"].n_unique() == len(terms):
        runs = rows["loan_id"].rle().struct.unnest()
        found = runs.join(terms, left_on="value", right_on="loan_id", how="left", maintain_order="left")
        run = np.repeat(np.arange(len(runs), dtype=np.uint32), runs["len"].to_numpy())
        return rows.hstack(found.drop("len", "value", "month")[pl.Series(run)])
    return rows.join_asof(terms, on="month", by="loan_id", check_sortedness=False)
