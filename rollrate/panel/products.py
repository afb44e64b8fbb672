"""A book's products: the class of each, and its totals by month."""

import polars as pl

from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.states import LIVE
from rollrate.panel.tables import MONTH, PRODUCT
from rollrate.products import class_names, lending_class
from rollrate.settings import Settings
from rollrate.tables import Column, Table

c = pl.col
_LATE = LIVE[1:]

PRODUCTS = Table(
    "products",
    "The book's products, and their open loans at the cut-off.",
    (PRODUCT,),
    (
        Column("asset_class", "text", "The class that supplies what its history cannot show.", class_names()),
        Column("loans", "count", "Live and carried loans."),
        Column("lines", "count", "Those of them that are lines of credit."),
        Column("balance", "money", "What they all owe."),
    ),
)
PRODUCT_MONTHS = Table(
    "product_months",
    "Each product's totals in each month. The amounts add up to the book's.",
    (PRODUCT, MONTH),
    (
        Column("loans", "count", "Open loans at the month's end."),
        Column("balance", "money", "What they owe."),
        *(Column(state, "money", f"The part of that which is in the state `{state}`.") for state in _LATE),
        Column("begin_balance", "money", "The balance a month earlier, where it was reported."),
        Column("prepaid", "money", "Principal paid beyond the schedule."),
        Column("charged_off", "money", "Write-downs and charge-offs, as in `charge_offs`."),
        Column("recovered", "money", "Recoveries received."),
        Column("net_charge_off_rate", "fraction", "12 × (charged_off − recovered) ÷ begin_balance."),
        Column("payment_rate", "fraction", "For lines of credit, principal paid over their opening balance."),
    ),
)


def list_products(
    loans: pl.DataFrame, book_class: str, settings: Settings, has_balances: bool
) -> pl.DataFrame:
    """The table `products`. `loans` comes from `withholding.summarise`."""
    totals = (
        loans.group_by("product")
        .agg(
            c("loans").filter("live").sum(),
            balance=pl.when(has_balances).then(c("balance").filter("live").sum().round(2)),
            lines=c("loans").filter(c("live") & c("revolving")).sum(),
            revolves=c("loans").filter("revolving").sum() > c("loans").sum() / 2,
        )
        .sort("product")
    )
    classes, guessed = [], {}
    for product, revolves in totals["product", "revolves"].rows():
        declared, book = settings.products.get(product), lending_class(book_class)
        named = declared.lending_class if declared else product.lower()
        name = named if named in class_names() else book_class
        if revolves and not declared and not lending_class(name).line:
            name = "home_equity" if book.secured_on_home else "card"
        classes.append(name)
        if name != named:
            guessed[product] = f"{product} ({name})"
    if guessed:
        note(
            "assumed",
            f"The class of these products is assumed: {', '.join(guessed.values())}. "
            "Describe each under [products] in book.toml.",
            tuple(guessed),
        )
    return PRODUCTS.conform(totals.with_columns(asset_class=pl.Series(classes, dtype=pl.String)))


def product_months(panel: Panel, charge_offs: pl.DataFrame) -> pl.DataFrame:
    on_line = c("revolving") & c("scheduled_principal").is_not_null()
    sums = (
        c("balance", "begin_balance", "prepaid").sum(),
        *(c("balance").filter(c("state") == state).sum().alias(state) for state in _LATE),
        c("state").is_in(LIVE).fill_null(True).sum().alias("loans"),
        c("scheduled_principal").filter(on_line).sum().alias("paid"),
        c("begin_balance").clip(0).filter(on_line).sum().alias("drawn"),
    )
    key = ("product", "month")
    parts = [
        shard.rows.join(shard.loans.select("loan_id", "product", "revolving"), on="loan_id")
        .group_by(key)
        .agg(sums)
        .collect()
        for shard in panel.shards
    ]
    lost = pl.concat(
        charge_offs.join(shard.loans.select("loan_id", "product").collect(), on="loan_id")
        for shard in panel.shards
    ).drop("loan_id")
    totals = pl.concat([*parts, lost], how="diagonal").group_by(key).agg(pl.all().sum().round(2)).sort(key)
    totals = totals.with_columns(
        net_charge_off_rate=pl.when(c("begin_balance") > 0).then(
            12 * (c("charged_off") - c("recovered")) / c("begin_balance")
        ),
        payment_rate=pl.when(c("drawn") > 0).then(c("paid") / c("drawn")),
    )
    facts, losses = panel.facts, ["charged_off", "recovered", "net_charge_off_rate"]
    # A tape that gives no loss for its liquidations, or has no way to report one, shows no charge-off rate.
    unknown = losses * (lost.is_empty() or bool(facts.withheld("exits"))) + ["prepaid"] * bool(
        facts.withheld("exits", "schedule")
    )
    if facts.withheld("balances"):
        unknown = [column.name for column in PRODUCT_MONTHS.values[1:]]
    return totals.with_columns(pl.lit(None, pl.Float64).alias(name) for name in unknown)
