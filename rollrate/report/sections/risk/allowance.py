"""The allowance under each standard, what else it might have been, and the severity behind it."""

from collections.abc import Iterator

import polars as pl

from rollrate.allowance.challenger import CHALLENGER_ALLOWANCE
from rollrate.allowance.ecl import ALLOWANCE, AMOUNTS, ECL, INDIVIDUAL, STANDARD_NAMES
from rollrate.allowance.judgements import ALLOWANCE_ADJUSTMENTS
from rollrate.allowance.methods import ALLOWANCE_METHODS
from rollrate.allowance.summary import ALLOWANCE_SUMMARY
from rollrate.cashflows.severity import SEVERITY, SEVERITY_BY_PRODUCT, SEVERITY_FIT
from rollrate.cashflows.severity_model import FIELDS
from rollrate.panel.panel import EVERYTHING
from rollrate.parts import gathered
from rollrate.report.blocks import WITHHELD, Block, Heading, Section, Text, Tile, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit, short_money, show
from rollrate.report.sections.risk.wording import assumed, marked, spoken
from rollrate.storage.results import Results

c = pl.col
REASONS = {
    "performing": "1: performing",
    "risen_pd": "2: PD has risen",
    "late": "2: late",
    "forbearance": "2: in forbearance",
    "watch": "2: on the watch list",
    "probation": "2: on probation",
    "default": "3: in default",
    "default_probation": "3: on probation",
}
_METHODS = {
    "model": "Model",
    "warm": "Remaining life",
    "open_pool": "Open pool",
    "vintage": "Vintage",
    "roll_rate": "Roll rate",
}
_AXES = {
    "indexed_ltv": Axis("value", "Indexed LTV before liquidation", "percent"),
    "insurance": Axis("value", "Share insured", "percent"),
}
_SUMS = c("balance", "ecl_12m", "ecl_lifetime", "ecl_undiscounted", *AMOUNTS.values()).sum()
_ECLS = {
    "ecl_12m": ("12-month ECL", "money"),
    "ecl_lifetime": ("Lifetime ECL", "money"),
    "ecl_undiscounted": ("Undiscounted", "money"),
}
_STANDARD = c("standard").replace_strict(STANDARD_NAMES)


def summary_of(book: Results) -> pl.DataFrame:
    """`allowance_summary`; or for results that were stored before there was one, its like."""
    if not book.predates(ALLOWANCE_SUMMARY.name):
        return book.read(ALLOWANCE_SUMMARY)
    return pl.concat(
        book.read(ALLOWANCE).select("assumed", standard=pl.lit(standard), allowance=column, undrawn=0.0)
        for standard, column in (("cecl", "ecl_lifetime"), ("ifrs9", "allowance"))
    )


def _headline(book: Results) -> Iterator[Tile]:
    summary, currency = summary_of(book), book.facts.currency
    if summary.is_empty():
        if cause := book.facts.withheld(*EVERYTHING):
            yield Tile("Allowance and capital", WITHHELD, cause)
        return
    for standard in book.settings.ecl.leading:
        rows, name = summary.filter(standard=standard), STANDARD_NAMES[standard]
        yield Tile(f"Allowance, {name}", short_money(float(rows["allowance"].sum()), currency), assumed(rows))
        if len(lines := rows.filter(c("undrawn") > 0)):
            provision = short_money(float(lines["commitments"].sum()), currency)
            yield Tile(f"For undrawn limits, {name}", provision, assumed(lines), for_analysts=True)


def _marks(book: Results) -> pl.DataFrame:
    return book.scan(ALLOWANCE).select(c("assumed").unique(maintain_order=True)).collect()


def _blocks(book: Results) -> Iterator[Block]:
    if len(_marks(book)):
        unit = money_unit(book.facts.currency)
        for part in (_totals, _judgements, _challenger, _stages, _methods):
            yield from part(book, unit)
    if len(book.read(SEVERITY)):
        yield from _severity(book)


def _totals(book: Results, unit: str) -> Iterator[Block]:
    summary, settings = book.read(ALLOWANCE_SUMMARY), book.settings.ecl
    sums = c("balance", "modelled", "individual", "adjustments", "allowance").sum()
    totals = summary.group_by("standard", maintain_order=True).agg(sums)
    totals = totals.with_columns(c("adjustments") - c("individual"), cover=c("allowance") / c("balance"))
    findings = (
        f"The {STANDARD_NAMES[standard]} allowance is {short_money(amount, book.facts.currency)}, or {cover:.2%} of "
        "the balance."
        for standard, amount, cover in totals["standard", "allowance", "cover"].rows()
        if standard in settings.leading
    )
    yield Text(marked(summary, " ".join(findings)))
    yield grid(
        f"By standard, weighted over scenarios ({unit})",
        totals.with_columns(_STANDARD),
        {
            "standard": ("Standard", "text"),
            "balance": ("Balance", "money"),
            "modelled": ("Pooled loans", "money"),
            "individual": ("Assessed one by one", "money"),
            "adjustments": ("Adjustments", "money"),
            "allowance": ("Allowance", "money"),
            "cover": ("Share of balance", "percent"),
        },
        f"CECL holds every loan's lifetime loss{'' if settings.discounted else ', not discounted'}. IFRS 9 holds "
        "only the 12-month loss on loans in stage 1.",
    )


def _judgements(book: Results, unit: str) -> Iterator[Block]:
    entries, leading = book.read(ALLOWANCE_ADJUSTMENTS), book.settings.ecl.leading
    if len(entries := entries.filter(c("standard").is_in(leading))):
        rows = entries.group_by("kind", "entry", "product", "loan_id", "reason").agg(
            c("amount").filter(standard=standard).first().alias(standard) for standard in leading
        )
        what = pl.when(kind=INDIVIDUAL).then("Loan " + c("loan_id")).otherwise(pl.lit("Adjustment"))
        yield grid(
            f"Management's adjustments and assessments ({unit})",
            rows.sort("kind", "entry", "product").with_columns(spoken("product"), what=what),
            {"what": ("Item", "text"), "product": ("Product", "text"), "reason": ("Reason", "text")}
            | {standard: (STANDARD_NAMES[standard], "money") for standard in leading},
        )


def _challenger(book: Results, unit: str) -> Iterator[Block]:
    if len(rows := book.read(CHALLENGER_ALLOWANCE)):
        totals = rows.group_by("standard", maintain_order=True).agg(
            c("allowance", "with_challenger", "change").sum()
        )
        yield grid(
            f"If version {rows['version'][0]} of the monthly model is approved ({unit})",
            totals.with_columns(_STANDARD),
            {
                "standard": ("Standard", "text"),
                "allowance": ("Allowance now", "money"),
                "with_challenger": ("With the challenger", "money"),
                "change": ("Change", "money"),
            },
        )


def _stages(book: Results, unit: str) -> Iterator[Block]:
    loans, ecl = (
        gathered(
            part.group_by(key, "assumed", maintain_order=True).agg(_SUMS, loans=pl.len())
            for part in book.parts(table.name)
        )
        for table, key in ((ALLOWANCE, "reason"), (ECL, "scenario"))
    )
    settings = book.settings.ecl
    allowances = {AMOUNTS[standard]: (STANDARD_NAMES[standard], "money") for standard in settings.leading}
    groups = {name: loans.filter(reason=reason) for reason, name in REASONS.items()} | {"All loans": loans}
    yield grid(
        f"By IFRS 9 stage, before adjustments ({unit})",
        pl.concat(
            rows.select(_SUMS, c("loans").sum(), stage=pl.lit(name))
            for name, rows in groups.items()
            if len(rows)
        ),
        {"stage": ("Stage", "text"), "loans": ("Loans", "count"), "balance": ("Balance", "money")}
        | _ECLS
        | allowances,
        marked(
            loans,
            f"A PD has risen if it is above {settings.pd_floor:.1%} over 12 months, and the lifetime risk is over "
            f"{settings.pd_multiple:g} times what it would be on the loan's first report.",
        ),
    )
    yield grid(
        f"The model's figures by scenario ({unit})",
        ecl.group_by(spoken("scenario"), maintain_order=True).agg(_SUMS),
        {"scenario": ("Scenario", "text")} | _ECLS | allowances,
        marked(ecl, "Loans keep the same stage in every scenario."),
    )


def _methods(book: Results, unit: str) -> Iterator[Block]:
    methods = book.read(ALLOWANCE_METHODS)
    if methods.is_empty():
        return
    cells = [
        WITHHELD if amount is None else show(amount, "money") + "\nchosen" * (chosen and method != "model")
        for method, amount, chosen in methods["method", "allowance", "chosen"].rows()
    ]
    rows = methods.with_columns(spoken("product"), cell=pl.Series(cells))
    yield Heading("Plain methods")
    yield grid(
        f"Lifetime loss on the pooled loans, by method ({unit})",
        rows.pivot("method", index=["product", "balance"], values="cell"),
        {"product": ("Product", "text"), "balance": ("Balance", "money")}
        | {method: (name, "money") for method, name in _METHODS.items()},
        marked(
            _marks(book),
            "The plain methods carry past losses forward, with no scenario and no discounting.",
        ),
    )
    yield Heading("The plain methods' workings", folded=True)
    yield grid(
        "How each was worked out",
        rows.filter(c("method") != "model").with_columns(c("method").replace_strict(_METHODS)),
        {"product": ("Product", "text"), "method": ("Method", "text"), "source": ("Basis", "text")},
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
    (
        ECL,
        ALLOWANCE,
        ALLOWANCE_SUMMARY,
        ALLOWANCE_METHODS,
        ALLOWANCE_ADJUSTMENTS,
        CHALLENGER_ALLOWANCE,
        SEVERITY,
        SEVERITY_BY_PRODUCT,
        SEVERITY_FIT,
    ),
    _blocks,
    _headline,
    terms=(
        (
            "ECL",
            "Expected credit loss: the balance less the cash that is expected, discounted at the loan's rate. The "
            "12-month ECL is the part that follows from defaults in the next 12 months.",
        ),
        (
            "Allowance",
            "Under CECL, lifetime ECL. Under IFRS 9, 12-month ECL in stage 1 and lifetime ECL in stages 2 and 3. "
            "Both are weighted over scenarios, and include management's adjustments.",
        ),
        ("Severity", "Net loss on a liquidation, over the balance then owed."),
    ),
)
