"""Every charge-off and recovery, by product, and the loans that left with no account of their loss."""

from datetime import date

import polars as pl

from rollrate.allowance.wording import named
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import LOAN_ID, PRODUCT
from rollrate.tables import Column, Table

c = pl.col
UNMATCHED = "unmatched"
"""The product of entries whose loans are on no tape, in a book of several."""

DEPARTURES = Table(
    "departures",
    "Loans that left in the period, and whose loss, if any, is in neither the allowance nor the charge-offs.",
    (LOAN_ID,),
    (
        PRODUCT,
        Column("month", "month", "Its last report."),
        Column("state", "text", "Its state then: a live one if its reports just stop, or `liquidated`."),
        Column("balance", "money", "What it last owed."),
    ),
)


def whole_ledger(panel: Panel, charge_offs: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """The tables `charge_offs` and `other_charge_offs` together, with each loan's `product`."""
    entries = pl.concat([charge_offs, others])
    products = panel.of_loans(entries["loan_id"], "product")
    entries = entries.join(products, on="loan_id", how="left", maintain_order="left")
    only = next(iter(panel.classes)) if len(panel.classes) == 1 else UNMATCHED
    return entries.with_columns(c("product").fill_null(only))


def departures(panel: Panel, since: date) -> pl.DataFrame:
    """The table, for the months after `since`. It names the loans that matter."""
    # A loan that missed only that month's report was still in the portfolio then.
    last = c("last_month").dt.offset_by(f"{panel.facts.step}mo")
    stopped = (c("standing") == "censored") & (last >= since) & (c("balance") > 0)
    unknown = (c("state") == "liquidated") & c("net_loss").is_null() & (c("exit_month") > since)
    rows = panel.loans.filter(stopped | unknown).select(
        "loan_id", "product", "state", month="last_month", balance=pl.coalesce("exit_balance", "balance")
    )
    left = rows.sort("loan_id").collect()
    if len(late := left.filter(~c("state").is_in(["current", "liquidated"]))):
        note(
            "warning",
            f"Loans that stopped being reported while late have no allowance and no charge-off: {named(late)}. "
            "Give their exits on the tape, or their charge-offs under [events] in book.toml.",
            float(late["balance"].sum()),
        )
    if len(lost := left.filter(state="liquidated")):
        note(
            "warning",
            f"Loans that were liquidated after {since:%Y-%m} with no loss given are missing from the charge-offs: "
            f"{named(lost)}. Map net_loss or charged_off, or list them under [events] in book.toml.",
            float(lost["balance"].sum()),
        )
    return left
