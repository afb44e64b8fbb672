"""What the book holds, and how it has run off."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from rollrate.features.pools import POOL_MONTHS, annual
from rollrate.months import shift_month
from rollrate.panel.states import EXITS, LIVE
from rollrate.panel.tables import BOOK_MONTHS, LOANS, PANEL, QUALITY
from rollrate.report.blocks import WITHHELD, Block, Section, Text, Tile, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES, money_unit, short_money, show
from rollrate.report.sections.strata import stratification
from rollrate.report.sections.vintages import exit_curves
from rollrate.storage.results import Results

c = pl.col
_MONTH = Axis("month", "Month", "month")
_MATERIAL = 0.05


def _standing(book: Results) -> pl.DataFrame:
    """Loans and amounts by where each stands at the cut-off."""
    group = (
        pl.when(c("standing") == "censored")
        .then(pl.lit("Stopped reporting"))
        .otherwise(c("state").fill_null("unknown"))
    )
    live = c("standing").is_in(["live", "carried"])
    order = {name: place for place, name in enumerate([*LIVE, "unknown", *EXITS])}
    return (
        book.scan(LOANS)
        .group_by(group=group, live=live)
        .agg(
            loans=pl.len(),
            balance=c("balance").sum(),
            **{
                name: pl.when(c(name).count() > 0).then(c(name).sum())
                for name in ("original_balance", "exit_balance", "net_loss")
            },
        )
        .collect()
        .sort(c("group").replace_strict(order, default=len(order)))
    )


def _speeds(book: Results) -> pl.DataFrame:
    """Each month's flows. Only term loans prepay, so `prepayable` leaves out the lines of credit."""
    defaulted = c("begin_balance").filter(c("state") == "liquidated").sum()
    months = (
        book.read(BOOK_MONTHS).group_by("month").agg(c("begin_balance", "prepaid").sum(), defaulted=defaulted)
    )
    lines = LOANS.with_every_column(book.scan(LOANS)).filter("revolving").select("loan_id").collect()
    drawn = book.scan(PANEL).filter(c("loan_id").is_in(lines["loan_id"].implode()) if len(lines) else False)
    months = months.join(
        drawn.group_by("month").agg(drawn=c("begin_balance").sum()).collect(), on="month", how="left"
    )
    prepayable = (c("begin_balance") - c("drawn").fill_null(0)).round(2)
    return months.filter(c("begin_balance") > 0).with_columns(prepayable=prepayable).sort("month")


class _Speed(NamedTuple):
    title: str
    label: str
    flow: str
    base: str
    withheld: str | None


def _kinds_of_speed(book: Results) -> list[_Speed]:
    facts, mapping = book.facts, book.settings.mapping
    unseen = None
    if mapping and not book.settings.events and not {"charged_off", "net_loss"} & set(mapping.columns):
        coded = mapping.status.get("liquidated") or mapping.exit.get("liquidated")
        unseen = None if coded else "the tapes do not report charge-offs"
    return [
        _Speed(
            "Prepayment speed",
            "CPR",
            "prepaid",
            "prepayable",
            facts.withheld("balances", "exits", "schedule"),
        ),
        _Speed(
            "Liquidation speed",
            "CDR",
            "defaulted",
            "begin_balance",
            facts.withheld("balances", "exits") or unseen,
        ),
    ]


def _loans(groups: pl.DataFrame, noun: str = "loan") -> str:
    count = groups["loans"].sum()
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _headline(book: Results) -> Iterator[Tile]:
    live = _standing(book).filter("live")
    balance, currency = float(live["balance"].sum()), book.facts.currency
    if live.is_empty():
        yield Tile("Balance", short_money(0, currency), "no live loan; set as_of to value an earlier month")
        return
    if cause := book.facts.withheld("balances"):
        yield Tile("Balance", WITHHELD, cause)
        late = live.filter(c("group").is_in(LIVE[1:]))
        if not book.scan(LOANS).select(c("balance").count()).collect().item():
            share = show(float(late["loans"].sum()) / float(live["loans"].sum()), "percent")
            yield Tile("30+ days late, by number", share, f"{_loans(late)} of {live['loans'].sum():,}")
        return
    yield Tile("Balance", short_money(balance, currency), _loans(live, "live loan"))
    if balance > 0:
        late, seriously = (live.filter(c("group").is_in(LIVE[start:])) for start in (1, 3))
        detail = f"{_loans(late)}; {show(float(seriously['balance'].sum()) / balance, 'percent')} is 90+"
        yield Tile(
            "30+ days late, by balance", show(float(late["balance"].sum()) / balance, "percent"), detail
        )
    year = _speeds(book).filter(c("month") > shift_month(book.facts.cut_off, -12))
    unscheduled = (
        QUALITY.with_every_column(book.scan(QUALITY)).filter(rule="no_schedule").select(c("balance").sum())
    )
    for speed in _kinds_of_speed(book) if len(year) else ():
        detail = f"last {len(year)} months" if len(year) > 1 else "last month"
        if speed.flow == "prepaid" and unscheduled.collect().item() > _MATERIAL * balance:
            detail += "; payoffs only, for want of a schedule"
        if speed.withheld:
            yield Tile(speed.label, WITHHELD, speed.withheld, for_analysts=True)
        elif year[speed.base].sum():
            rate = year.select(annual(c(speed.flow).sum() / c(speed.base).sum())).item()
            yield Tile(speed.label, show(rate, "percent"), detail, for_analysts=True)


def _blocks(book: Results) -> Iterator[Block]:
    unit, standing = money_unit(book.facts.currency), _standing(book)
    if not standing["live"].any():
        yield Text(
            "No loan is live at the cut-off. To value the book as it stood in an earlier month, set as_of."
        )
    if cause := book.facts.withheld("balances"):
        yield Text(f"Amounts of money are withheld: {cause}.")
        counts = standing.with_columns(c("group").replace(STATE_NAMES))
        yield grid(
            "Loans at the cut-off",
            counts,
            {"group": ("State", "text"), "loans": ("Loans", "count")},
            wide=False,
        )
        return
    yield grid(
        f"Loans at the cut-off ({unit})",
        standing.with_columns(
            c("group").replace(STATE_NAMES), balance=pl.when("live").then("balance")
        ).with_columns(share=c("balance") / c("balance").sum()),
        {
            "group": ("State", "text"),
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "share": ("Share", "percent"),
            "original_balance": ("Original balance", "money"),
            "exit_balance": ("Owed at exit", "money"),
            "net_loss": ("Net loss", "money"),
        },
    )
    if book.facts.first_month < book.facts.cut_off:
        yield from _history(book, unit)
    yield from stratification(book)


def _history(book: Results, unit: str) -> Iterator[Block]:
    months = book.read(BOOK_MONTHS).filter(~c("state").is_in(EXITS))
    states = pl.DataFrame({"state": [state for state in (*LIVE, "unknown") if state in months["state"]]})
    cells = (
        states.join(months.select(c("month").unique().sort()), how="cross", maintain_order="left_right")
        .join(months, on=["state", "month"], how="left", maintain_order="left")
        .with_columns(c("balance").fill_null(0))
        .with_columns(share=c("balance") / c("balance").sum().over("month"))
    )
    yield plot(
        "Balance by state",
        cells,
        _MONTH,
        Axis("balance", f"Balance ({unit})", "money"),
        "state",
        style="area",
    )
    late = cells.filter(c("state").is_in(LIVE[1:]))
    if len(late):
        yield plot(
            "Delinquency", late, _MONTH, Axis("share", "Share of balance", "percent"), "state", style="area"
        )
    speeds = _speeds(book)
    for speed in _kinds_of_speed(book):
        if speed.withheld:
            yield Text(f"{speed.label} is withheld: {speed.withheld}.")
        elif len(months := speeds.filter(c(speed.base) > 0)):
            flow, base = (c(name).rolling_sum_by("month", "3mo") for name in (speed.flow, speed.base))
            yield plot(
                speed.title,
                months.with_columns(rate=annual(flow / base)),
                _MONTH,
                Axis("rate", f"{speed.label} (a year)", "percent"),
                caption="Over three months at a time.",
            )
    if not book.facts.withheld("exits"):
        yield from exit_curves(book)


SECTION = Section(
    "Portfolio",
    (LOANS, BOOK_MONTHS, POOL_MONTHS),
    _blocks,
    _headline,
    terms=(
        ("Cut-off", "The last month that the figures use."),
        (
            "CPR",
            "Conditional prepayment rate: the share of the balance paid ahead of schedule, as a yearly rate.",
        ),
        ("CDR", "Conditional default rate: the share of the balance liquidated, as a yearly rate."),
        ("Liquidated", "Closed by a credit event, such as a foreclosure sale or a charge-off."),
        ("LTV", "Loan to value: the loan over the value of the property."),
        ("Vintage", "The year in which loans were made."),
    ),
)
