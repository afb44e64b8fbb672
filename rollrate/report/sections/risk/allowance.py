"""The allowance for expected credit loss, its movement, and the severity behind it."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.ecl import ALLOWANCE, ECL
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT
from rollrate.allowance.staging import STAGES
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.cashflows.severity import FIELDS, SEVERITY, SEVERITY_BY_PRODUCT, SEVERITY_FIT
from rollrate.panel.panel import EVERYTHING
from rollrate.report.blocks import WITHHELD, Block, Heading, Section, Text, Tile, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit, short_money, show
from rollrate.report.sections.risk.wording import assumed, marked, spoken
from rollrate.storage.results import Results

c = pl.col
_REASONS = {
    "performing": "1: performing",
    "risen_pd": "2: PD has risen",
    "late": "2: late",
    "forbearance": "2: in forbearance",
    "watch": "2: on the watch list",
    "probation": "2: on probation",
    "default": "3: in default",
    "default_probation": "3: on probation",
}
_AXES = {
    "indexed_ltv": Axis("value", "Indexed LTV before liquidation", "percent"),
    "insurance": Axis("value", "Share insured", "percent"),
}
_SUMS = c("balance", "ecl_12m", "ecl_lifetime", "allowance").sum()
_AMOUNTS = {
    "ecl_12m": ("12-month ECL", "money"),
    "ecl_lifetime": ("Lifetime ECL (CECL)", "money"),
    "allowance": ("Allowance (IFRS 9)", "money"),
    "cover": ("Share of balance", "percent"),
}


def _headline(book: Results) -> Iterator[Tile]:
    loans = book.read(ALLOWANCE)
    if len(loans):
        yield Tile(
            "Allowance, IFRS 9",
            short_money(loans.select(_SUMS)["allowance"][0], book.facts.currency),
            assumed(loans),
        )
        summary = (
            ALLOWANCE_SUMMARY.empty()
            if book.predates(ALLOWANCE_SUMMARY.name)
            else book.read(ALLOWANCE_SUMMARY)
        )
        if len(lines := summary.filter(c("undrawn") > 0, standard="ifrs9")):
            provision = short_money(float(lines["commitments"].sum()), book.facts.currency)
            yield Tile("For undrawn limits, IFRS 9", provision, assumed(lines))
    elif cause := book.facts.withheld(*EVERYTHING):
        yield Tile("Allowance and capital", WITHHELD, cause)


def _blocks(book: Results) -> Iterator[Block]:
    loans, currency = book.read(ALLOWANCE), book.facts.currency
    if len(loans):
        total, settings = loans.select(_SUMS).row(0, named=True), book.settings.ecl
        finding = (
            f"The IFRS 9 allowance is {short_money(total['allowance'], currency)}, or "
            f"{total['allowance'] / total['balance']:.2%} of the balance. Lifetime losses on every loan, as CECL "
            f"requires, come to {short_money(total['ecl_lifetime'], currency)}."
        )
        yield Text(marked(loans, finding))
        cover = (c("allowance") / c("balance")).alias("cover")
        groups = {_REASONS[reason]: loans.filter(reason=reason) for reason in STAGES} | {"All loans": loans}
        yield grid(
            f"By stage, weighted over scenarios ({money_unit(currency)})",
            pl.concat(
                rows.select(_SUMS, loans=pl.len(), stage=pl.lit(name))
                for name, rows in groups.items()
                if len(rows)
            ).with_columns(cover),
            {
                "stage": ("Stage", "text"),
                "loans": ("Loans", "count"),
                "balance": ("Balance", "money"),
                **_AMOUNTS,
            },
            marked(
                loans,
                f"A PD has risen if it is above {settings.pd_floor:.1%}, and over {settings.pd_multiple:g} times what "
                "it would be under the conditions of the loan's first report.",
            ),
        )
        ecl = book.read(ECL)
        yield grid(
            f"By scenario ({money_unit(currency)})",
            ecl.group_by(spoken("scenario"), maintain_order=True).agg(_SUMS).with_columns(cover),
            {"scenario": ("Scenario", "text"), **_AMOUNTS},
            marked(ecl, "Loans keep the same stage in every scenario."),
        )
    yield from _movement(book)
    if len(book.read(SEVERITY)):
        yield from _severity(book)


def _movement(book: Results) -> Iterator[Block]:
    moves = book.read(ALLOWANCE_MOVEMENT)
    if moves.is_empty():
        return
    opening, closing = (
        moves.select(cause=pl.lit(f"Allowance, {show(month)}"), change=c(name).sum())
        for name, month in (("opening", moves["since"][0]), ("closing", book.facts.cut_off))
    )
    yield grid(
        f"Movement in the allowance ({money_unit(book.facts.currency)})",
        pl.concat([opening, moves.with_columns(spoken("cause")), closing], how="diagonal"),
        {"cause": ("Cause", "text"), "loans": ("Loans", "count"), "change": ("Amount", "money")},
        marked(moves, "Remeasurement is the change on loans that kept their stage, from any cause."),
    )


def _severity(book: Results) -> Iterator[Block]:
    row, fit = book.read(SEVERITY).row(0, named=True), book.read(SEVERITY_FIT)
    yield Heading("Severity")
    if len(products := book.read(SEVERITY_BY_PRODUCT)) > 1:
        columns = {
            "product": ("Product", "text"),
            "liquidations": ("Liquidations", "count"),
            "net_loss": ("Net loss so far", "money"),
            "to_come": ("Recoveries to come", "money"),
            "basis": ("Basis", "text"),
            "source": ("Severity", "text"),
        }
        yield grid(
            f"By product ({money_unit(book.facts.currency)})",
            products.with_columns(spoken("product")),
            columns,
        )
        return
    text = f"Severity is {row['basis']}: {row['source']}."
    if row["basis"] == "modelled":
        text += f" On liquidations that it has not seen, it removes {row['explained']:.0%} of the mean's squared error."
    elif row["explained"] is not None:
        text += " A regression does no better on liquidations that it has not seen."
    yield Text(text)
    for (field,), bands in fit.partition_by("field", as_dict=True).items():
        if len(bands) > 2:
            size = Axis("value", f"Amount lent ({money_unit(book.facts.currency)})", "money")
            yield plot(
                f"Severity by {FIELDS[field]}",
                bands.unpivot(["actual", "fitted"], index="value", value_name="severity"),
                _AXES.get(field, size),
                Axis("severity", "Net loss over balance", "percent"),
                "variable",
                style="line+markers",
                dashed=["fitted"],
            )


SECTION = Section(
    "Allowance",
    (ECL, ALLOWANCE, ALLOWANCE_SUMMARY, ALLOWANCE_MOVEMENT, SEVERITY, SEVERITY_BY_PRODUCT, SEVERITY_FIT),
    _blocks,
    _headline,
    terms=(
        (
            "ECL",
            "Expected credit loss, discounted at the loan's rate. The 12-month ECL is the part that follows from "
            "defaults in the next 12 months.",
        ),
        (
            "Allowance",
            "12-month ECL in stage 1, and lifetime ECL in stages 2 and 3, weighted over scenarios.",
        ),
        ("Severity", "Net loss on a liquidation, over the balance then owed."),
    ),
)
