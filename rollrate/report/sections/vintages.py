"""Curves by year of origination. Each runs to the age that its youngest loan has reached, and says what is left out."""

from collections.abc import Iterator

import polars as pl

from rollrate.months import month_number, months_between
from rollrate.panel.tables import CHARGE_OFFS, LOANS
from rollrate.report.blocks import Block, Text
from rollrate.report.charts import Axis, plot
from rollrate.storage.results import Results

c = pl.col
_MOST_VINTAGES, _MOST_PRODUCTS = 10, 20
_FEWEST_LOANS = 20
_SEEN_WITHIN_MONTHS, _SEEN_SHARE = 6, 0.9
_AGE = Axis("age", "Age (months)", "count")


def _term_loans(book: Results) -> pl.LazyFrame:
    loans = LOANS.with_every_column(book.scan(LOANS)).drop_nulls("origination_month")
    loans = loans.filter(c("original_balance") > 0, ~c("revolving").fill_null(False))
    return loans.with_columns(vintage=c("origination_month").dt.year().cast(pl.String))


def _years(vintages: pl.Series) -> str:
    """Such as "2009 to 2012, 2015"."""
    runs = vintages.cast(pl.Int64).sort().to_frame("year")
    runs = runs.group_by(run=c("year") - pl.int_range(pl.len()), maintain_order=True).agg(
        first=c("year").first(), last=c("year").last()
    )
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in runs["first", "last"].rows())


def _curves(
    book: Results, loans: pl.LazyFrame, amounts: pl.LazyFrame, *, from_the_start: bool
) -> tuple[pl.DataFrame, str]:
    """The running total of each loan's `amount` by `month`, over the amount lent; and which vintages are not drawn."""
    lent = c("original_balance")
    early = months_between("origination_month", "first_month") <= _SEEN_WITHIN_MONTHS
    vintages = (
        loans.group_by("vintage")
        .agg(
            lent=lent.sum(),
            reach=month_number(pl.lit(book.facts.cut_off)) - month_number("origination_month").max(),
            n=pl.len(),
            seen=lent.filter(early).sum() / lent.sum(),
        )
        .collect()
    )
    reasons = {
        "made before the tapes follow them": (c("seen") < _SEEN_SHARE) & from_the_start,
        "too young": c("reach") <= 0,
        f"under {_FEWEST_LOANS} loans": c("n") < _FEWEST_LOANS,
        f"older than the last {_MOST_VINTAGES}": c("vintage").rank("ordinal", descending=True)
        > _MOST_VINTAGES,
    }
    omitted, vintages = [], vintages.sort("vintage")
    for reason, applies in reasons.items():
        if len(out := vintages.filter(applies)):
            omitted.append(f"{_years(out['vintage'])} ({reason})")
            vintages = vintages.filter(~applies)
    by_age = (
        amounts.join(loans.select("loan_id", "vintage", "origination_month"), on="loan_id")
        .group_by("vintage", age=months_between("origination_month", "month").clip(0).cast(pl.Int64))
        .agg(c("amount").sum())
        .collect()
    )
    curves = (
        vintages.with_columns(age=pl.int_ranges(0, c("reach").clip(upper_bound=480) + 1))
        .explode("age")
        .join(by_age, on=["vintage", "age"], how="left")
        .sort("vintage", "age")
        .with_columns(share=c("amount").fill_null(0).cum_sum().over("vintage") / c("lent"))
    )
    return curves, f"Not drawn: {'; '.join(omitted)}." if omitted else ""


def exit_curves(book: Results) -> Iterator[Block]:
    for state in ("liquidated", "prepaid"):
        exits = (
            book.scan(LOANS).filter(state=state).select("loan_id", month="exit_month", amount="exit_balance")
        )
        curves, omitted = _curves(book, _term_loans(book), exits, from_the_start=False)
        if curves["share"].sum():
            yield plot(
                f"Balance {state} by vintage",
                curves,
                _AGE,
                Axis("share", "Share of original balance", "percent"),
                "vintage",
                caption="Cumulative, for term loans closed in full. Exits before the first tape are not seen. "
                + omitted,
            )


def loss_curves(book: Results, most: int = _MOST_PRODUCTS) -> Iterator[Block]:
    """For the `most` products with the most lent, and for vintages that the tapes follow from the start."""
    net = c("charged_off").fill_null(0) - c("recovered").fill_null(0)
    losses, loans = book.scan(CHARGE_OFFS).select("loan_id", "month", amount=net), _term_loans(book)
    lent = loans.group_by("product").agg(c("original_balance").sum()).collect()
    products = lent.sort("original_balance", "product", descending=[True, False])["product"]
    undrawn = []
    for product in products[:most]:
        name = product.replace("_", " ")
        curves, omitted = _curves(book, loans.filter(product=product), losses, from_the_start=True)
        if len(curves):
            yield plot(
                f"Net charge-offs by year of origination: {name}",
                curves,
                _AGE,
                Axis("share", "Share of amount lent", "percent"),
                "vintage",
                caption=f"Cumulative, on term loans. {omitted}",
                wide=len(products) == 1,
            )
        else:
            undrawn.append(f"There is no loss curve for {name}. {omitted}")
    if len(products) > most:
        undrawn.append(f"Smaller products, whose loss curves are not drawn here: {len(products) - most}.")
    if undrawn:
        yield Text(" ".join(undrawn))
