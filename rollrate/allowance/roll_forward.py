"""Opening + provision − charge-offs + recoveries = closing, for each standard and product."""

from datetime import date
from typing import NamedTuple

import polars as pl

from rollrate.allowance.closes import Close, Closes, latest_before
from rollrate.allowance.ecl import STANDARD, STANDARD_NAMES
from rollrate.allowance.ledger import UNMATCHED
from rollrate.allowance.restatements import HALF_CENT, LEDGER
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.basis import ASSUMED
from rollrate.errors import TooLittleData
from rollrate.months import shift_month
from rollrate.notes import A_WHOLE_FIGURE, note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.settings.allowance import STANDARDS
from rollrate.tables import Column, Table

c = pl.col
LINES = ("opening", "provision", "charge_offs", "recoveries", "closing")
SINCE = Column("since", "month", "The month of the opening.")

ROLL_FORWARD = Table(
    "roll_forward",
    "The allowance since the last close. The first four lines add up to the last.",
    (STANDARD, PRODUCT, Column("line", "text", "The line.", LINES)),
    (
        Column("amount", "money", "Charge-offs are negative."),
        SINCE,
        Column(
            "closed",
            "flag",
            "Whether that month is closed. If none is, the latest earlier run is the opening.",
        ),
        ASSUMED,
    ),
)


class Opening(NamedTuple):
    month: date
    summary: pl.DataFrame
    """Its `allowance` by `standard` and `product`."""
    close: Close | None


def opening_of(closes: Closes, earlier: pl.DataFrame, cut_off: date) -> Opening | None:
    """The last close before the cut-off, or else the `earlier` run's summary."""
    if close := latest_before(closes, cut_off):
        return Opening(close.period, close.read(ALLOWANCE_SUMMARY), close)
    return Opening(earlier["month"][0], earlier, None) if len(earlier) else None


def period_entries(
    opening: Opening, panel: Panel, ledger: pl.DataFrame, restatements: pl.DataFrame
) -> pl.DataFrame:
    """The period's charge-offs and recoveries by loan. Those that are `late` are dated in a closed period."""
    since = opening.month
    if panel.facts.first_month > since:
        raise TooLittleData(
            f"the tapes begin after {since:%Y-%m}, so what was charged off since then is not known; put that month's "
            "tape back in the book's folder"
        )
    exits = (
        panel.loans.filter(c("state") == "liquidated", c("exit_month") > since).select("net_loss").collect()
    )
    if len(exits) and not exits["net_loss"].count():
        raise TooLittleData(f"the tapes give no loss for any loan that was liquidated after {since:%Y-%m}")
    dated = ledger.filter(c("month") > since).select("loan_id", "product", *LEDGER, late=False)
    changes = restatements.filter(c("field").is_in(LEDGER), period=since).select(
        "loan_id",
        *(pl.when(field=name).then("change").otherwise(0.0).alias(name) for name in LEDGER),
        late=True,
    )
    products = pl.concat([ledger.select("loan_id", "product"), panel.of_loans(changes["loan_id"], "product")])
    late = changes.join(products.unique("loan_id"), on="loan_id", how="left", maintain_order="left")
    entries = pl.concat([dated, late.with_columns(c("product").fill_null(UNMATCHED))], how="diagonal")
    if len(strays := entries.filter(product=UNMATCHED)):
        note(
            "info",
            f"{strays['loan_id'].n_unique():,} loans with charge-offs or recoveries are on no tape, so the "
            f"roll-forward shows them as the product {UNMATCHED}.",
        )
    return entries


def roll_forward(opening: Opening, summary: pl.DataFrame, entries: pl.DataFrame) -> pl.DataFrame:
    key = ("standard", "product")
    flows = entries.group_by("product").agg(
        charge_offs=0 - c("charged_off").sum().round(2), recoveries=c("recovered").sum().round(2)
    )
    parts = [
        opening.summary.select(*key, opening="allowance"),
        summary.select(*key, "assumed", closing="allowance"),
        *(flows.with_columns(standard=pl.lit(standard)) for standard in STANDARDS),
    ]
    lines = pl.concat(parts, how="diagonal").group_by(key)
    totals = lines.agg(
        c("opening", "charge_offs", "recoveries", "closing").sum(), c("assumed").drop_nulls().first()
    )
    totals = totals.with_columns(provision=c("closing") - c("opening") - c("charge_offs") - c("recoveries"))
    rows = totals.unpivot(LINES, index=[*key, "assumed"], variable_name="line", value_name="amount")
    return rows.sort(key, maintain_order=True).with_columns(
        since=opening.month, closed=opening.close is not None
    )


def warn_if_closed(closes: Closes, summary: pl.DataFrame, cut_off: date) -> None:
    """Say so if the cut-off is closed on other figures than this run's."""
    for close in (each for each in closes if each.period == cut_off):
        both = pl.concat(
            [
                close.read(ALLOWANCE_SUMMARY).select("standard", was="allowance"),
                summary.select("standard", "allowance"),
            ],
            how="diagonal",
        )
        totals = both.group_by("standard").sum().sort("standard")
        if len(moved := totals.filter((c("was") - c("allowance")).abs() > HALF_CENT)):
            figures = "; ".join(
                f"{STANDARD_NAMES[s]} {now:,.2f} against {was:,.2f}" for s, was, now in moved.rows()
            )
            said = f"{cut_off:%Y-%m} is closed, and this run differs from what was reported: {figures}."
            note(
                "warning",
                f"{said} The closed figures stand, in closed_allowance_summary. "
                "To replace them, use `rollrate reopen`.",
                A_WHOLE_FIGURE,
                f"{said} The closed figures stand.",
            )


def period_start(opening: Opening | None, cut_off: date) -> date:
    """The month before the period's first. With no opening, the period is a year."""
    return opening.month if opening else shift_month(cut_off, -12)
