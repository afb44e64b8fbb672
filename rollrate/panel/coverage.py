"""Which loans each of a lender's reports covers. It is settled for the whole book before any shard is built."""

import math
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from statistics import median
from typing import NamedTuple

import polars as pl

from rollrate.months import add_months
from rollrate.notes import note
from rollrate.panel.records import aliases, scan_fields
from rollrate.settings.mapping import Mapping
from rollrate.tapes.deliveries import Tape

c = pl.col
_FEWEST_LEAVERS = 5
_FEWEST_LAST_LINES = 8
# With only two reports there is no usual share of leavers, so this one stands in.
_USUAL_WITHOUT_HISTORY = 0.08


class Exodus(NamedTuple):
    """More loans left one report than can have closed."""

    month: date
    product: str | None
    gone: int
    listed: int


@dataclass(frozen=True)
class Coverage:
    next_report: dict[date, date] = field(default_factory=dict)
    """For each reported month, the next one whose report shows who has left."""
    last_days: dict[date, date] = field(default_factory=dict)
    """The last report date of each month that has several."""
    doubtful: list[str] = field(default_factory=list)
    """Loans whose absence proves nothing, because the report is partial or their line was rejected."""
    partial: list[date] = field(default_factory=list)
    exodus: list[Exodus] = field(default_factory=list)
    uncoded: bool = False
    """Closed loans seem just to leave the tape, and the mapping does not say so."""

    def left_early(self) -> pl.Expr:
        """Whether a row is from before its month's last report."""
        last = c("month").replace_strict(self.last_days, default=None, return_dtype=pl.Date)
        return (c("day") < last).fill_null(False)

    def left_in(self) -> pl.Expr:
        """For a loan's last row, the month whose report lacks it. NULL if it is still listed."""
        following = c("month").replace_strict(self.next_report, default=None, return_dtype=pl.Date)
        return pl.when(self.left_early()).then("month").otherwise(following)


def cover(tapes: list[Tape], cache: Path, mapping: Mapping | None, cut_off: date) -> Coverage:
    own = [tape for tape in tapes if tape.own]
    history = [tape for tape in own if tape.role == "history"]
    if mapping is None or not any(tape.parts["monthly"] for tape in history):
        return Coverage()
    same_loan = aliases(tapes, cache)

    def read(chosen: list[Tape], kind: str, *fields: str) -> pl.LazyFrame:
        rows = scan_fields(cache, [part for tape in chosen for part in tape.parts[kind]], *fields)
        return rows.with_columns(c("loan_id").replace(same_loan)).filter(
            (c("month") <= cut_off).fill_null(True)
        )

    rows = read(history, "monthly", "day", "exit", "balance", "maturity_month")
    loans = (
        rows.group_by("loan_id")
        .agg(
            c("month", "day", "maturity_month").max(),
            first=c("month").min(),
            open_until=c("month").filter(c("exit").is_null()).max(),
            closed=c("exit").is_not_null().any(),
            paid=c("exit").is_in(["paid", "matured"]).any(),
            owing=c("month").filter(c("balance").fill_null(1) > 0).max(),
        )
        .collect(engine="streaming")
    )
    is_open = c("exit").is_null()
    reports = rows.group_by("month").agg(
        c("day").max(), loans=c("loan_id").filter(is_open).n_unique(), lines=is_open.sum()
    )
    listed = reports.collect(engine="streaming").sort("month")
    short = [month for month in _short_months(loans, listed) if month not in mapping.complete]
    months = listed["month"].to_list()
    following = {month: [m for m in months if m > month and m not in short][:1] for month in months}
    coverage = Coverage(
        {month: later[0] for month, later in following.items() if later}, _last_days(rows, listed)
    )

    terms = read(own, "terms", "product", "origination_month", "term").group_by("loan_id")
    due = add_months(c("origination_month").max(), c("term").max().clip(0, 1200))
    events = read([tape for tape in own if tape.role == "events"], "monthly", "event", "charged_off")
    closing = events.filter((c("charged_off") != 0) | c("event").is_in(["payoff", "sale"]))
    loans = (
        loans.join(
            terms.agg(c("product").min(), due=due).collect(engine="streaming"), on="loan_id", how="left"
        )
        .join(closing.group_by("loan_id").agg(event=c("month").max()).collect(), on="loan_id", how="left")
        .with_columns(left=coverage.left_in())
    )
    leaves = c("left").is_not_null() & ~c("closed") & ~(c("event") >= c("month")).fill_null(False)
    ran_off = c("owing").ne_missing(c("month")) | (pl.coalesce("maturity_month", "due") <= c("left"))
    loans = loans.with_columns(leaves=leaves, unexpected=leaves & ~ran_off.fill_null(False))

    exodus = _exodus(loans, months, short) + _cut_short(rows, loans, months)
    exodus = [each for each in exodus if each.month not in mapping.complete]
    short_of_total = {
        wrong.month for tape in history for wrong in tape.wrong_totals if wrong.found < wrong.stated
    }
    short_of_total -= set(mapping.complete)
    partial = sorted({each.month for each in exodus} | short_of_total)
    in_doubt = c("left").is_in([*(each.month for each in exodus if not each.product), *short_of_total])
    for each in (each for each in exodus if each.product):
        in_doubt |= (c("left") == each.month) & c("product").eq_missing(each.product)
    in_doubt |= c("loan_id").is_in(_maybe_rejected(history, cache, same_loan, rows, loans).implode())
    loans = loans.with_columns(doubtful=c("unexpected") & in_doubt.fill_null(False))

    leavers = len(loans.filter("leaves", ~c("doubtful")))
    has_code = any(
        codes.get(state) for codes in (mapping.status, mapping.exit) for state in ("prepaid", "matured")
    )
    habit = leavers >= 2 * _FEWEST_LEAVERS and leavers > loans["paid"].sum() if has_code else leavers > 0
    uncoded = mapping.vanished == "unknown" and habit
    doubtful = loans.filter("doubtful")["loan_id"].to_list()
    return Coverage(coverage.next_report, coverage.last_days, doubtful, partial, exodus, uncoded)


def _short_months(loans: pl.DataFrame, listed: pl.DataFrame) -> list[date]:
    """Months whose reports lack unusually many loans that are reported both before and after."""
    spanning = {
        month: len(loans.filter(c("first") <= month, c("open_until") >= month)) for month in listed["month"]
    }
    shares = {
        month: 1 - count / spanning[month] if spanning[month] else 0
        for month, count in listed["month", "loans"].rows()
    }
    usual = median(shares.values() or [0])
    short = [
        m for m, share in shares.items() if share > usual + 0.1 and share * spanning[m] >= _FEWEST_LEAVERS
    ]
    for month in short:
        note(
            "warning",
            f"The tapes of {month:%Y-%m} lack {shares[month]:.0%} of the loans that are reported before and after it, "
            "so no loan is taken to have closed in that month. Look for a missing or partial file.",
        )
    return short


def _last_days(rows: pl.LazyFrame, listed: pl.DataFrame) -> dict[date, date]:
    """Only where most loans are reported several times, and on that last day. Otherwise each has its own date."""
    several = listed.filter(c("lines") > 1.5 * c("loans"))
    if several.is_empty():
        return {}
    on_the_day = rows.group_by("month", "day").len().collect(engine="streaming")
    shared = several.join(on_the_day, on=["month", "day"]).filter(c("len") >= c("loans") / 2)
    return dict(shared["month", "day"].rows())


def _maybe_rejected(
    history: list[Tape], cache: Path, same_loan: dict[str, str], rows: pl.LazyFrame, loans: pl.DataFrame
) -> pl.Series:
    """The leavers that a rejected line could be for: by its id, or if it has none, by its balance."""
    frames = [
        scan_fields(cache, tape.parts["rejects"], "balance").with_columns(
            month=pl.lit(tape.last_month, pl.Date)
        )
        for tape in history
    ]
    lines = pl.concat(frames).with_columns(c("loan_id").replace(same_loan)).collect()
    leavers = loans.filter("unexpected").select("loan_id", "month", "left")
    if lines.is_empty():
        return lines["loan_id"]
    named = leavers.join(lines, on="loan_id").filter(c("month_right") >= c("left"))
    keyless = (
        lines.filter(c("loan_id").is_null()).drop_nulls("balance").select(left="month", stated="balance")
    )
    owed = rows.select("loan_id", "month", "balance").join(leavers.lazy(), on=["loan_id", "month"]).collect()
    alike = owed.join(keyless, on="left").filter((c("stated") / c("balance")).is_between(0.9, 1.02))
    return pl.concat([named["loan_id"], alike["loan_id"]])


def _cut_short(rows: pl.LazyFrame, loans: pl.DataFrame, months: list[date]) -> list[Exodus]:
    """The last report, if it lacks all the last lines of the report before. An earlier one's loans would come back."""

    def missing_at_the_end(month: date) -> tuple[int, int]:
        listed = rows.filter(c("month") == month).select("loan_id").collect().unique(maintain_order=True)
        fates = listed.join(loans, on="loan_id", maintain_order="left")
        left_then = c("left").is_not_null() & (c("month") == month)
        gone = fates.filter(c("unexpected") | ~left_then).select(left_then).to_series()
        return int(gone.reverse().cum_min().sum()), len(listed)

    if len(months) < 2:
        return []
    gone, listed = missing_at_the_end(months[-2])
    # In a list that is sorted by balance or arrears, the last loans do leave together every month.
    usual = missing_at_the_end(months[-3])[0] if len(months) > 2 else 0
    return [Exodus(months[-1], None, gone, listed)] if gone >= max(_FEWEST_LAST_LINES, 4 * usual) else []


def _exodus(loans: pl.DataFrame, months: list[date], short: list[date]) -> list[Exodus]:
    """The reports that unusually many loans leave: of the whole book, or else of one product."""
    until = (
        pl.when("closed")
        .then(add_months("open_until", 1))
        .otherwise("left")
        .fill_null(pl.when("closed").then("first"))
    )
    spans = loans.group_by("product", "first", left=until).agg(loans=pl.len(), gone=c("unexpected").sum())
    found: list[Exodus] = []
    for product in (None, *spans["product"].drop_nulls().unique().sort()):
        group = spans if product is None else spans.filter(c("product") == product)
        counts = {
            month: group.select(
                c("gone").filter(c("left") == month).sum(),
                c("loans").filter(c("first") < month, (c("left") >= month).fill_null(True)).sum(),
            ).row(0)
            for month in months[1:]
            if month not in short
        }
        shares = {month: gone / listed for month, (gone, listed) in counts.items() if listed}
        for month, share in shares.items():
            gone, listed = counts[month]
            others = [value for other, value in shares.items() if other != month]
            usual = median(others) if others else _USUAL_WITHOUT_HISTORY
            chance = 3 * math.sqrt(max(usual, 0.01) * (1 - usual) / listed)
            unusual = share > usual + min(1.5 * usual + 0.02, (1 - usual) / 2) + chance
            whole_book = any(each.month == month and not each.product for each in found)
            if unusual and (gone >= _FEWEST_LEAVERS or gone == listed >= 3) and not whole_book:
                found.append(Exodus(month, product, gone, listed))
    return found
