"""Each product's balances, arrears and charge-offs, and its part of the losses ahead."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.capital.tables import CAPITAL_BY_PRODUCT
from rollrate.cashflows.recoveries import RECOVERY_CURVES
from rollrate.cashflows.severity import SEVERITY_BY_PRODUCT
from rollrate.cashflows.tables import PRODUCT_ASSUMPTIONS, PROJECTION_BY_PRODUCT
from rollrate.months import shift_month
from rollrate.panel.products import PRODUCT_MONTHS, PRODUCTS
from rollrate.report.blocks import Block, Heading, Section, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit
from rollrate.report.sections.risk.wording import marked, spoken
from rollrate.report.sections.vintages import loss_curves
from rollrate.storage.results import Results

c = pl.col
_PRODUCT = {"product": ("Product", "text")}
_YEAR = 12


def _with_total(rows: pl.DataFrame, *amounts: str) -> pl.DataFrame:
    """The products by name, and then the book if it has several."""
    total = rows.select(pl.when(c(name).count() > 0).then(c(name).sum()) for name in amounts)
    totals = [total.with_columns(product=pl.lit("All"))] * (len(rows) > 1)
    return pl.concat([rows.sort("product").with_columns(spoken("product")), *totals], how="diagonal")


def _share(part: pl.Expr, whole: str) -> pl.Expr:
    return pl.when(c(whole) > 0).then(part / c(whole))


def _history(book: Results, unit: str) -> Iterator[Block]:
    months, cut_off = book.read(PRODUCT_MONTHS), book.facts.cut_off
    months = months.with_columns(net=c("charged_off") - c("recovered"))
    year = months.filter(c("month") > shift_month(cut_off, -_YEAR), c("begin_balance") > 0)
    rows = (
        book.read(PRODUCTS)
        .join(
            months.filter(month=cut_off).select(
                "product", late=c("dpd30") + c("dpd60") + c("dpd90"), worst="dpd90", listed="balance"
            ),
            on="product",
            how="left",
        )
        .join(
            year.drop_nulls("net").group_by("product").agg(c("net", "begin_balance").sum()),
            on="product",
            how="left",
        )
    )
    yield grid(
        f"Balances at the cut-off ({unit})",
        _with_total(rows, "loans", "balance", "late", "worst", "listed", "net", "begin_balance").with_columns(
            spoken("asset_class"),
            late=_share(c("late"), "listed"),
            worst=_share(c("worst"), "listed"),
            net=_share(_YEAR * c("net"), "begin_balance"),
        ),
        _PRODUCT
        | {
            "asset_class": ("Class", "text"),
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "late": ("30+ days late", "percent"),
            "worst": ("90+ days late", "percent"),
            "net": ("Net charge-off rate", "percent"),
        },
        "Arrears are by balance. The charge-off rate is yearly, over the last 12 months.",
    )
    rolling = _share(_YEAR * c("net").rolling_sum(_YEAR).over("product"), "owed")
    rates = months.filter(c("begin_balance") > 0).sort("month")
    rates = rates.with_columns(owed=c("begin_balance").rolling_sum(_YEAR).over("product")).with_columns(
        net=rolling
    )
    for name, title, label in (
        ("net", "Net charge-off rate", "Yearly, over the last 12 months"),
        ("payment_rate", "Payment rate on lines of credit", "Principal paid over opening balance"),
    ):
        if len(known := rates.drop_nulls(name)) > 1:
            yield plot(
                title,
                known.with_columns(spoken("product")),
                Axis("month", "Month", "month"),
                Axis(name, label, "percent"),
                "product",
            )
    if len(curves := book.read(RECOVERY_CURVES)):
        yield plot(
            "Recoveries after a charge-off",
            curves.with_columns(spoken("product")),
            Axis("months", "Months since the charge-off", "count"),
            Axis("cumulative", "Share recovered so far", "percent"),
            "product",
            caption="Recent charge-offs are completed along these curves before severity is measured.",
        )


def _outlook(book: Results, unit: str) -> Iterator[Block]:
    summary = book.read(ALLOWANCE_SUMMARY)
    lost = (
        book.read(PROJECTION_BY_PRODUCT).filter(scenario="baseline").group_by("product").agg(c("loss").sum())
    )
    amounts = ["allowance", "commitments"]
    rows = (
        summary.pivot("standard", index="product", values=amounts)
        .join(lost, on="product", how="left")
        .join(book.read(SEVERITY_BY_PRODUCT).select("product", "severity", "basis"), on="product", how="left")
    )
    money = {"loss": "Baseline lifetime loss", "allowance_cecl": "CECL", "allowance_ifrs9": "IFRS 9"}
    if summary["undrawn"].sum():
        money |= {"commitments_cecl": "Undrawn limits, CECL", "commitments_ifrs9": "Undrawn limits, IFRS 9"}
    yield grid(
        f"Losses and allowance ({unit})",
        _with_total(rows, *money),
        _PRODUCT
        | {"severity": ("Severity", "percent"), "basis": ("Its basis", "text")}
        | {name: (heading, "money") for name, heading in money.items()},
        marked(
            summary,
            "Lifetime loss is not discounted. Allowances are weighted over scenarios, with any adjustments.",
        ),
    )
    habits = book.read(PRODUCT_ASSUMPTIONS).filter(
        c("value").is_not_null(), c("parameter") != "part prepayments"
    )
    if len(habits):
        yield grid(
            "Lines and balloons",
            habits.with_columns(spoken("product")),
            _PRODUCT
            | {
                "parameter": ("Parameter", "text"),
                "basis": ("Basis", "text"),
                "source": ("Value and source", "text"),
            },
        )
    if len(capital := book.read(CAPITAL_BY_PRODUCT)):
        money = {
            "exposure": "Exposure",
            "expected_loss": "Expected loss",
            "capital": "Simulated capital",
            "basel": "Basel",
        }
        rates = {"pd": "PD", "lgd": "LGD", "downturn_lgd": "Downturn LGD", "correlation": "Correlation"}
        yield grid(
            f"Capital at 99.9% ({unit})",
            _with_total(capital, *money),
            _PRODUCT
            | {name: (heading, "percent") for name, heading in rates.items()}
            | {name: (heading, "money") for name, heading in money.items()},
            marked(capital, "LGDs are weighted by expected defaults."),
        )


def _blocks(book: Results) -> Iterator[Block]:
    unit = money_unit(book.facts.currency)
    if len(book.read(PRODUCTS)):
        yield from _history(book, unit)
    if len(book.read(ALLOWANCE_SUMMARY)):
        yield from _outlook(book, unit)
    if not (book.facts.withheld("balances") or book.facts.withheld("exits")):
        yield Heading("Loss curves by year of origination", folded=True)
        yield from loss_curves(book)


SECTION = Section(
    "Products",
    (
        *(PRODUCTS, PRODUCT_MONTHS, RECOVERY_CURVES, SEVERITY_BY_PRODUCT),
        *(PROJECTION_BY_PRODUCT, PRODUCT_ASSUMPTIONS, ALLOWANCE_SUMMARY, CAPITAL_BY_PRODUCT),
    ),
    _blocks,
    terms=(
        ("Net charge-off rate", "Charge-offs less recoveries, as a yearly share of the balance."),
        ("Payment rate", "The share of a line of credit's balance that is repaid in a month."),
        (
            "Conversion factor",
            "The share of a line's undrawn limit that is drawn in the year before a default.",
        ),
    ),
)
