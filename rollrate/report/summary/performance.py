"""Arrears, net charge-offs and losses by vintage."""

from collections.abc import Iterator

import polars as pl

from rollrate.months import shift_month
from rollrate.panel.products import PRODUCT_MONTHS
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOANS
from rollrate.report.blocks import Block, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES, money_unit
from rollrate.report.sections.vintages import loss_curves
from rollrate.report.summary.products import PRODUCT, known_sum, largest_products, share
from rollrate.storage.results import Results

c = pl.col
_LATE = LIVE[1:]
_YEAR = 12
_MOST_CURVES = 4
_MONTH = Axis("month", "Month", "month")


def blocks(book: Results) -> Iterator[Block]:
    if cause := book.facts.withheld("balances"):
        yield Text(f"Amounts of money are withheld: {cause}.")
        return
    months = book.read(PRODUCT_MONTHS).with_columns(net=c("charged_off") - c("recovered"))
    yield _by_product(book, months)
    totals = months.group_by("month").agg(map(known_sum, ("balance", "begin_balance", "net", *_LATE)))
    totals = totals.sort("month")
    if len(open_months := totals.filter(c("balance") > 0)) > 1:
        late = open_months.unpivot(_LATE, index=["month", "balance"], variable_name="state")
        yield plot(
            "Arrears",
            late.with_columns(share=share(c("value"), "balance")),
            _MONTH,
            Axis("share", "Share of balance", "percent"),
            "state",
            style="area",
        )
    if not totals["net"].count():
        cause = book.facts.withheld("exits") or "the tapes give no amount for any loss"
        yield Text(f"Net charge-offs are not shown: {cause}.")
        return
    rate = _YEAR * c("net").rolling_sum(_YEAR) / c("begin_balance").rolling_sum(_YEAR)
    if len(rates := totals.filter(c("begin_balance") > 0).with_columns(rate=rate).drop_nulls("rate")) > 1:
        yield plot("Net charge-off rate", rates, _MONTH, Axis("rate", "Over the last 12 months", "percent"))
    yield from loss_curves(book, _MOST_CURVES)


def _by_product(book: Results, months: pl.DataFrame) -> Block:
    now = c("month") == book.facts.cut_off
    rows = (
        months.filter(c("month") > shift_month(book.facts.cut_off, -_YEAR))
        .group_by("product")
        .agg(
            c("balance", *_LATE).filter(now).sum(),
            known_sum("net"),
            rated=pl.when(c("net").count() > 0).then(c("net").filter(c("begin_balance") > 0).sum()),
            owed=c("begin_balance").sum(),
        )
    )
    rows = largest_products(rows, *_LATE, "net", "rated", "owed").with_columns(
        share=share(pl.sum_horizontal(_LATE), "balance"), rate=share(_YEAR * c("rated"), "owed")
    )
    caption = "Net charge-offs are those of the last 12 months, and their rate is yearly."
    unknown = book.scan(LOANS).filter(c("state") == "liquidated").select(c("net_loss").null_count())
    if count := unknown.collect().item():
        caption += f" Loans that were liquidated with no reported loss, which are left out: {count:,}."
    return grid(
        f"By product ({money_unit(book.facts.currency)})",
        rows,
        PRODUCT
        | {state: (STATE_NAMES[state], "money") for state in _LATE}
        | {
            "share": ("Share 30+ late", "percent"),
            "net": ("Net charge-offs", "money"),
            "rate": ("Net charge-off rate", "percent"),
        },
        caption,
        total=True,
    )
