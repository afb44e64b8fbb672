"""Where today's tapes say something else of a closed period than it was closed on."""

from datetime import date

import polars as pl

from rollrate.allowance.closes import Close, Closes
from rollrate.allowance.wording import named
from rollrate.fields import FIELDS
from rollrate.months import shift_month
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.states import EXITS
from rollrate.panel.tables import BOOK_MONTHS, LOAN_ID, PRODUCT, STATE
from rollrate.tables import Column, Table

c = pl.col
HALF_CENT = 0.005
TERMS = ("product", "state", "balance", "rate", "maturity_month")
LEDGER = ("charged_off", "recovered")
PERIOD = Column("period", "month", "The closed month.")

POSITIONS = Table(
    "positions",
    "What the tapes said of each loan that was open in the period's month, or had been charged off by then.",
    (LOAN_ID,),
    (
        *(PRODUCT, STATE, *(FIELDS[name] for name in TERMS[2:])),
        Column("charged_off", "money", "Charged off to date."),
        Column("recovered", "money", "Recovered to date."),
    ),
)
RESTATEMENTS = Table(
    "restatements",
    "What the tapes now say differently of each closed period. The closed figures stand.",
    (
        PERIOD,
        LOAN_ID,
        Column("field", "text", "What differs. The last two are totals to date.", TERMS + LEDGER),
    ),
    (
        Column("was", "text", "Its value in the close. NULL if the loan was not open."),
        Column("now", "text", "Its value now."),
        Column("change", "number", "The difference, for a number."),
        Column("balance", "money", "What the loan owed in that month, by either account."),
    ),
)


def positions(panel: Panel, ledger: pl.DataFrame, month: date) -> pl.DataFrame:
    """The table. A loan that missed the month's report stands as in the one before."""
    start = shift_month(month, -panel.facts.step)
    held = pl.concat(
        shard.rows.filter(c("month").is_between(start, month))
        .select("loan_id", *TERMS[1:])
        .filter(c("loan_id").is_last_distinct())
        .filter(~c("state").is_in(EXITS).fill_null(False))
        .join(shard.loans.select("loan_id", "product"), on="loan_id")
        .collect()
        for shard in panel.shards
    )
    to_date = ledger.filter(c("month") <= month).group_by("loan_id").agg(c(*LEDGER).sum().round(2))
    both = held.join(to_date, on="loan_id", how="full", coalesce=True)
    return POSITIONS.conform(both.with_columns(c(*LEDGER).fill_null(0))).sort("loan_id")


def restated(close: Close, panel: Panel, ledger: pl.DataFrame) -> pl.DataFrame:
    """One close's rows of `restatements`."""
    parts = zip(
        panel.each_shard(), panel.dealt(close.scan(POSITIONS)), panel.dealt(ledger.lazy()), strict=True
    )
    found = (_differences(close, shard, was.collect(), entries.collect()) for shard, was, entries in parts)
    return pl.concat(found).sort("loan_id", "field")


def _differences(close: Close, panel: Panel, was: pl.DataFrame, ledger: pl.DataFrame) -> pl.DataFrame:
    now = positions(panel, ledger, close.period)
    # Old tapes may have been put away, and with them the loans that were charged off long ago.
    was = was.filter(c("product").is_not_null() | c("loan_id").is_in(_still_known(panel, ledger).implode()))
    both = was.join(now, on="loan_id", how="full", coalesce=True, suffix=" now")
    parts = []
    for name in TERMS + LEDGER:
        old, new = c(name), c(f"{name} now")
        change, differs = pl.lit(None, pl.Float64), old.ne_missing(new)
        if POSITIONS.schema[name].is_float():
            change = new.fill_null(0) - old.fill_null(0)
            differs = change.abs() > (1e-9 if name == "rate" else HALF_CENT)
        elif name != "state":
            differs = old != new
        parts.append(
            both.filter(differs).select(
                "loan_id",
                period=close.period,
                field=pl.lit(name),
                was=old.cast(pl.String),
                now=new.cast(pl.String),
                change=change,
                balance=pl.max_horizontal("balance", "balance now"),
            )
        )
    return RESTATEMENTS.conform(pl.concat(parts))


def _still_known(panel: Panel, ledger: pl.DataFrame) -> pl.Series:
    return pl.concat([panel.loans.select("loan_id").collect().to_series(), ledger["loan_id"]])


def build_restatements(
    closes: Closes, panel: Panel, ledger: pl.DataFrame, months: pl.DataFrame
) -> pl.DataFrame:
    """The table, for the closes that the tapes cover. `months` is the table `book_months`."""
    facts, parts, since = panel.facts, [RESTATEMENTS.empty()], date.min
    for close in closes:
        if facts.first_month <= close.period <= facts.cut_off:
            parts.append(rows := restated(close, panel, ledger))
            within = c("month").is_between(max(since, facts.first_month), close.period)
            _warn(close, rows, _changed_months(close.read(BOOK_MONTHS).filter(within), months.filter(within)))
        since = shift_month(close.period, 1)
    return pl.concat(parts)


def _changed_months(was: pl.DataFrame, now: pl.DataFrame) -> list[date]:
    both = pl.concat(
        [
            was.select("month", "state", -c("loans", "balance")),
            now.select("month", "state", "loans", "balance"),
        ]
    )
    gaps = both.group_by("month", "state").agg(c("loans", "balance").sum())
    return (
        gaps.filter((c("loans") != 0) | (c("balance").abs() > HALF_CENT))["month"].unique().sort().to_list()
    )


def _warn(close: Close, rows: pl.DataFrame, months: list[date]) -> None:
    found = []
    if len(loans := rows.filter(c("field").is_in(TERMS)).unique("loan_id")):
        found.append(f"Loans that stand differently: {named(loans)}.")
    for name in LEDGER:
        if len(entries := rows.filter(field=name)):
            found.append(f"Loans with more {name.replace('_', ' ')}: {named(entries, 'change')}.")
    if months:
        span = f"{months[0]:%Y-%m}" + (f" to {months[-1]:%Y-%m}" if len(months) > 1 else "")
        found.append(f"The totals by state differ in {span}.")
    if found:
        said = (
            f"The tapes now restate {close.period:%Y-%m}, which is closed. {' '.join(found)} The closed figures stand, "
            "and the effect falls in the open period."
        )
        changes = rows.filter(c("field").is_in(LEDGER))["change"].abs().sum()
        stake = float(loans["balance"].sum()) + float(changes)
        note("warning", f"{said} See the table restatements.", stake or None, said)
