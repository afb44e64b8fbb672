"""The allowance by product, and how it and the book have moved."""

from collections.abc import Iterator, Sequence

import polars as pl

from rollrate.allowance.disclosures import ALLOWANCE_BY_STAGE
from rollrate.allowance.ecl import ALLOWANCE, STANDARD_NAMES
from rollrate.allowance.provision import CAUSES, PROVISION
from rollrate.allowance.ranges import ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT
from rollrate.allowance.roll_forward import LINES, ROLL_FORWARD
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.months import shift_month
from rollrate.panel.products import PRODUCT_MONTHS
from rollrate.report.blocks import Block, Grid, Text, grid
from rollrate.report.formats import money_unit, short_money, show
from rollrate.report.sections.risk.accounts import movement
from rollrate.report.sections.risk.wording import marked
from rollrate.report.summary.products import PRODUCT, largest_products, share
from rollrate.storage.results import Results

c = pl.col
_LINES = {
    "opening": "Opening allowance",
    "provision": "Provision",
    "charge_offs": "Charge-offs",
    "recoveries": "Recoveries",
    "closing": "Closing allowance",
}
_STAGES = {1: "1: performing", 2: "2: at higher risk", 3: "3: in default"}
_CAUSES = {
    "exits_and_payments": "Payments, payoffs and charge-offs",
    "new_loans": "New lending",
    "state_and_stage": "Changes in arrears and stage",
    "economy": "The economic outlook",
    "model": "Updated loss rates and models",
    "settings_and_adjustments": "Management's choices",
    "restated_data": "Corrected data",
}


def allowance_grid(
    summary: pl.DataFrame, standard: str, unit: str, ranges: pl.DataFrame | None = None
) -> Grid:
    """`ranges` has the `low` and `high` of each `product`, and the book's under a NULL one."""
    own = summary.filter(standard=standard)
    rows = own if ranges is None else own.join(ranges, on="product", how="left")
    rows = largest_products(rows, "modelled", "adjustments", "allowance", "commitments")
    columns = PRODUCT | {"balance": ("Balance", "money")}
    if own["adjustments"].abs().sum():
        columns |= {"modelled": ("Pooled loans", "money"), "adjustments": ("Adjustments", "money")}
    columns |= {"allowance": ("Allowance", "money"), "coverage": ("Coverage", "percent")}
    caption = "Coverage is the allowance over the balance."
    if ranges is not None and len(whole := ranges.filter(c("product").is_null()).drop_nulls("low")):
        last = pl.int_range(pl.len()) == pl.len() - 1
        rows = rows.with_columns(
            pl.when(last).then(whole[end].item()).otherwise(end).alias(end) for end in ("low", "high")
        )
        columns |= {"low": ("Range, low", "money"), "high": ("Range, high", "money")}
        caption += " The 90% range is for doubt about loss rates, given the scenarios."
        caption += " The products' ranges do not add up to the book's." * (len(rows) > 1)
    if own["undrawn"].sum():
        columns |= {"commitments": ("Also, for undrawn limits", "money")}
    rows = rows.with_columns(coverage=share(c("allowance"), "balance"))
    return grid(
        f"{STANDARD_NAMES[standard]} allowance ({unit})", rows, columns, marked(own, caption), total=True
    )


def by_product(book: Results) -> Iterator[Block]:
    if (summary := book.read(ALLOWANCE_SUMMARY)).is_empty():
        yield Text(book.skipped(ALLOWANCE) or "There is no allowance.")
        return
    ranges = pl.concat([book.read(ALLOWANCE_RANGE_BY_PRODUCT), book.read(ALLOWANCE_RANGE)], how="diagonal")
    for standard in book.settings.ecl.leading:
        own = ranges.filter(standard=standard).select("product", "low", "high")
        yield allowance_grid(summary, standard, money_unit(book.facts.currency), own)
        if standard == "ifrs9" and len(stages := book.read(ALLOWANCE_BY_STAGE)):
            yield _by_stage(stages, money_unit(book.facts.currency))


def _by_stage(stages: pl.DataFrame, unit: str) -> Grid:
    rows = stages.group_by("stage").agg(c("loans", "balance", "allowance").sum()).sort("stage")
    return grid(
        f"IFRS 9 by stage, before management's adjustments ({unit})",
        rows.with_columns(c("stage").replace_strict(_STAGES), coverage=share(c("allowance"), "balance")),
        {
            "stage": ("Stage", "text"),
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "allowance": ("Allowance", "money"),
            "coverage": ("Coverage", "percent"),
        },
        marked(stages),
    )


def _by_standard(
    title: str, rows: pl.DataFrame, on: str, names: dict[str, str], standards: Sequence[str], caption: str
) -> Grid:
    sums = [c("amount").filter(standard=each).sum().alias(each) for each in standards]
    table = pl.concat(
        rows.filter(c(on) == key).select(*sums, name=pl.lit(name)) for key, name in names.items()
    )
    columns = {each: (STANDARD_NAMES[each], "money") for each in standards}
    return grid(title, table, {"name": ("", "text")} | columns, caption, wide=False, total="closing" in names)


def roll_forward_grids(
    lines: pl.DataFrame, causes: pl.DataFrame, standards: Sequence[str], unit: str
) -> Iterator[Grid]:
    if len(lines):
        since = f"{'the close of' if lines['closed'][0] else 'the run for'} {show(lines['since'][0])}"
        names = {line: _LINES[line] for line in LINES}
        yield _by_standard(f"Since {since} ({unit})", lines, "line", names, standards, "")
    if len(causes):
        names, caption = {cause: _CAUSES[cause] for cause in CAUSES}, "The causes add up to the provision."
        yield _by_standard(f"The provision, by cause ({unit})", causes, "cause", names, standards, caption)


def changes(book: Results) -> Iterator[Block]:
    lines, causes = map(book.read, (ROLL_FORWARD, PROVISION))
    standards, unit = book.settings.ecl.leading, money_unit(book.facts.currency)
    if len(lines):
        yield Text(marked(lines, " ".join(_finding(book, lines, causes, each) for each in standards)))
    elif len(book.read(ALLOWANCE_SUMMARY)):
        yield Text(
            "No provision is shown. It needs an earlier month to be closed, and the losses since then."
        )
    yield from roll_forward_grids(lines, causes, standards, unit)
    yield from movement(book, unit)
    yield from _then_and_now(book, lines, unit)


def _finding(book: Results, lines: pl.DataFrame, causes: pl.DataFrame, standard: str) -> str:
    def money(rows: pl.DataFrame) -> str:
        return short_money(float(rows["amount"].sum()), book.facts.currency)

    opening, provision, closing = (
        money(lines.filter(standard=standard, line=line)) for line in ("opening", "provision", "closing")
    )
    name = STANDARD_NAMES[standard]
    text = f"The {name} allowance went from {opening} to {closing}, with a provision of {provision}."
    if len(own := causes.filter(standard=standard).group_by("cause").agg(c("amount").sum())):
        largest = own.sort(c("amount").abs(), "cause").tail(1)
        text += f" The largest cause is {_CAUSES[largest['cause'].item()].lower()}, at {money(largest)}."
    return text


def _then_and_now(book: Results, lines: pl.DataFrame, unit: str) -> Iterator[Block]:
    facts = book.facts
    if facts.withheld("balances"):
        return
    months = {facts.cut_off, shift_month(facts.cut_off, -facts.step), shift_month(facts.cut_off, -12)}
    rows = (
        book.read(PRODUCT_MONTHS)
        .filter(c("month").is_in([*months, *lines["since"].head(1)]))
        .group_by("month")
        .agg(c("loans", "balance", "dpd30", "dpd60", "dpd90").sum())
        .filter(c("loans") > 0)
        .with_columns(late=c("dpd30") + c("dpd60") + c("dpd90"))
        .with_columns(share=share(c("late"), "balance"))
        .sort("month", descending=True)
    )
    if len(rows) > 1:
        yield grid(
            f"The book now and earlier, as reported in each month ({unit})",
            rows,
            {
                "month": ("Month", "month"),
                "loans": ("Open loans", "count"),
                "balance": ("Balance", "money"),
                "late": ("30+ days late", "money"),
                "share": ("Share 30+ late", "percent"),
                "dpd90": ("90+ days late", "money"),
            },
        )
