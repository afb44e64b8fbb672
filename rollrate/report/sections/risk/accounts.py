"""What goes into the notes to the accounts: the roll-forward, the provision's causes, ageing and credit quality."""

from collections.abc import Iterator, Mapping

import polars as pl

from rollrate.allowance.disclosures import AGEING, ALLOWANCE_BY_STAGE, CREDIT_QUALITY, OTHER_VINTAGES
from rollrate.allowance.ecl import AMOUNTS, STANDARD_NAMES
from rollrate.allowance.movement import ALLOWANCE_MOVEMENT
from rollrate.allowance.provision import CAUSES, PROVISION
from rollrate.allowance.restatements import RESTATEMENTS
from rollrate.allowance.roll_forward import LINES, ROLL_FORWARD
from rollrate.panel.states import LIVE
from rollrate.report.blocks import Block, Grid, Heading, Section, Text, Tile, grid
from rollrate.report.formats import STATE_NAMES, money_unit, short_money, show
from rollrate.report.sections.risk.wording import marked, spoken
from rollrate.storage.results import Results

c = pl.col
_LINES = {line: line.replace("_", "-").capitalize() for line in LINES}
_CAUSES = {cause: cause.replace("_", " ").capitalize() for cause in CAUSES}
_MOVES = {
    "new_loans": "New lending",
    "liquidations": "Released on loans that were charged off or liquidated",
    "other_exits": "Released on loans that were repaid or left the book",
    "stage_changes": "Loans that got worse or better by a stage",
    "remeasurement": "The other loans: payments, the outlook, models and settings",
}


def _headline(book: Results) -> Iterator[Tile]:
    if book.predates(ROLL_FORWARD.name):
        return
    for standard in book.settings.ecl.leading:
        if len(rows := book.read(ROLL_FORWARD).filter(standard=standard, line="provision", closed=True)):
            amount = short_money(float(rows["amount"].sum()), book.facts.currency)
            yield Tile(
                f"Provision, {STANDARD_NAMES[standard]}",
                amount,
                f"Since the close of {show(rows['since'][0])}.",
            )


def _across(
    title: str,
    rows: pl.DataFrame,
    on: str,
    headings: Mapping[str, str],
    value: str,
    caption: str = "",
    *,
    total: bool,
) -> Grid:
    """A row for each product and one for all, and a column for each of the `headings`."""
    sums = [c(value).filter(c(on).cast(pl.String) == key).sum().alias(key) for key in headings]
    sums.append(c(value).sum().alias("total"))
    each = rows.group_by(spoken("product")).agg(sums).sort("product")
    whole = rows.select(pl.lit("All").alias("product"), *sums)
    columns = {
        key: (name, "money") for key, name in {**headings, **({"total": "Total"} if total else {})}.items()
    }
    shown = pl.concat([each, whole]) if len(each) > 1 else each
    return grid(title, shown, {"product": ("Product", "text")} | columns, caption, total=True)


def _blocks(book: Results) -> Iterator[Block]:
    unit = money_unit(book.facts.currency)
    yield from _roll_forward(book, unit)
    if len(restated := book.read(RESTATEMENTS)):
        yield grid(
            "What the tapes now say of closed periods",
            restated.sort("period", "balance", descending=True, nulls_last=True).with_columns(
                spoken("field")
            ),
            {"period": ("Period", "month"), "loan_id": ("Loan", "text"), "field": ("Field", "text")}
            | {
                "was": ("As closed", "text"),
                "now": ("Now", "text"),
                "balance": (f"Balance ({unit})", "money"),
            },
            "The closed figures stand.",
            most=15,
        )
    yield from movement(book, unit)
    if len(ageing := book.read(AGEING)):
        yield Heading("Disclosures")
        states = {state: STATE_NAMES[state] for state in LIVE}
        yield _across(f"Ageing of the balance ({unit})", ageing, "state", states, "balance", total=True)
        if "ifrs9" in book.settings.ecl.leading:
            stages, names = book.read(ALLOWANCE_BY_STAGE), {str(n): f"Stage {n}" for n in (1, 2, 3)}
            yield _across(f"Balance by stage ({unit})", stages, "stage", names, "balance", total=True)
            caption = marked(stages, "Before management's adjustments.")
            yield _across(
                f"IFRS 9 allowance by stage ({unit})",
                stages,
                "stage",
                names,
                "allowance",
                caption,
                total=True,
            )
        yield Heading("Credit quality by year of origination", folded=True)
        yield from _credit_quality(book, unit)


def _roll_forward(book: Results, unit: str) -> Iterator[Block]:
    lines, causes = book.read(ROLL_FORWARD), book.read(PROVISION)
    if lines.is_empty():
        return
    since = show(lines["since"][0])
    yield Text(
        f"The opening is what was reported when {since} was closed."
        if lines["closed"][0]
        else f"No earlier period is closed, so the opening is from the run for {since}."
    )
    for standard in book.settings.ecl.leading:
        name, own = STANDARD_NAMES[standard], lines.filter(standard=standard)
        title = f"{name} roll-forward, {since} to {show(book.facts.cut_off)} ({unit})"
        yield _across(title, own, "line", _LINES, "amount", marked(own), total=False)
        if len(own := causes.filter(standard=standard)):
            caption = marked(own, "Net charge-offs count with their loans, mostly under exits.")
            yield _across(
                f"{name} provision by cause ({unit})", own, "cause", _CAUSES, "amount", caption, total=True
            )


def movement(book: Results, unit: str) -> Iterator[Block]:
    """Since the last run, unless the provision's causes cover the same months."""
    moves, causes = (
        ALLOWANCE_MOVEMENT.with_every_column(book.scan(ALLOWANCE_MOVEMENT)).collect(),
        book.read(PROVISION),
    )
    suffixes = {each: AMOUNTS[each].removeprefix("allowance") for each in book.settings.ecl.leading}
    suffixes = {each: suffix for each, suffix in suffixes.items() if moves[f"change{suffix}"].count()}
    if not suffixes or moves["since"][0] in causes["since"]:
        return

    def amounts(name: str) -> list[pl.Expr]:
        return [c(name + suffix).alias(each) for each, suffix in suffixes.items()]

    since = moves["since"][0]
    opening, closing = (
        moves.select(amounts(name)).sum().with_columns(cause=pl.lit(f"Allowance, {show(month)}"))
        for name, month in (("opening", since), ("closing", book.facts.cut_off))
    )
    changes = moves.select(c("cause").replace(_MOVES), "loans", *amounts("change"))
    yield grid(
        f"Movement in the loans' allowance since {show(since)} ({unit})",
        pl.concat([opening, changes, closing], how="diagonal"),
        {"cause": ("", "text"), "loans": ("Loans", "count")}
        | {each: (STANDARD_NAMES[each], "money") for each in suffixes},
        marked(
            moves,
            "Before management's adjustments. The stages are performing, at higher risk, and in default.",
        ),
        total=True,
    )


def _credit_quality(book: Results, unit: str) -> Iterator[Block]:
    year = book.facts.cut_off.year
    for (product,), rows in book.read(CREDIT_QUALITY).partition_by("product", as_dict=True).items():
        seen = set(rows["vintage"])
        vintages = [
            *sorted(seen - set(OTHER_VINTAGES), reverse=True),
            *(v for v in OTHER_VINTAGES if v in seen),
        ]

        def sums(value: str, vintages: list[str] = vintages) -> list[pl.Expr]:
            return [
                *(c(value).filter(vintage=each).sum().alias(each) for each in vintages),
                c(value).sum().alias("all"),
            ]

        parts = (
            rows.filter(c("loans") > 0).group_by("grade").agg(sums("balance")).sort("grade"),
            rows.select(pl.lit("All").alias("grade"), *sums("balance")),
            rows.select(pl.lit(f"Gross charge-offs in {year}").alias("grade"), *sums("charged_off")),
        )
        yield grid(
            f"Balance by grade and year of origination: {product.replace('_', ' ')} ({unit})",
            pl.concat(parts),
            {"grade": ("Grade", "text")}
            | {each: (each.capitalize(), "money") for each in (*vintages, "all")},
        )


SECTION = Section(
    "Provision and disclosures",
    (ROLL_FORWARD, PROVISION, RESTATEMENTS, ALLOWANCE_MOVEMENT),
    _blocks,
    _headline,
    terms=(("Provision", "The period's expense: the change in the allowance, plus net charge-offs."),),
)
