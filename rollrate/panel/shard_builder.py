"""Build one shard of `loans` and `panel`, which needs nothing from any other."""

from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import polars as pl

from rollrate.fields import MONTHLY, OUTCOME, SIGNALS
from rollrate.months import shift_month
from rollrate.panel import (
    collateral,
    conventions,
    flags,
    history,
    identity,
    ledger,
    schedule,
    snapshots,
    withholding,
)
from rollrate.panel.audit import Audit
from rollrate.panel.duplicates import one_line_each
from rollrate.panel.endings import Endings
from rollrate.panel.records import with_fields
from rollrate.panel.rows import latest, numbered
from rollrate.panel.samples import samples_of
from rollrate.panel.shards import Batch
from rollrate.panel.tables import LOAN_TERMS, LOANS, PANEL
from rollrate.panel.terms import first_reported, with_defaults, with_terms
from rollrate.settings import Settings
from rollrate.settings.mapping import Mapping
from rollrate.tables import EXTRA, Frames
from rollrate.tapes.deliveries import Tape
from rollrate.threads import in_threads

c = pl.col
_ROW_FIELDS = [column.name for column in MONTHLY + SIGNALS + OUTCOME]
_AT_THE_END = (
    *("loan_id", "month", "balance", "exit", "exit_balance"),
    *("net_loss", "written_down", "revolving", "gone"),
)
_SCHEDULE_TERMS = (
    *("origination_month", "first_payment_month", "original_maturity_month", "term", "amortisation_term"),
    *("original_balance", "original_rate", "repayment", "amortisation_start_month", "payment_frequency"),
)


class Ground(NamedTuple):
    """What must be the same for every shard. `mapping` is None unless some tape is a lender's own."""

    tapes: list[Tape]
    settings: Settings
    mapping: Mapping | None
    cut_off: date
    step: int
    endings: Endings
    has_balances: bool


@dataclass
class Found:
    """What some loans show about the whole book."""

    audit: Audit
    first_months: list[date] = field(default_factory=list)
    summaries: list[pl.DataFrame] = field(default_factory=list)
    currencies: set[str | None] = field(default_factory=set)
    reconstructed: bool = False

    def absorb(self, other: "Found") -> None:
        self.audit.absorb(other.audit)
        self.first_months += other.first_months
        self.summaries += other.summaries
        self.currencies |= other.currencies
        self.reconstructed |= other.reconstructed


def build_shard(ground: Ground, batches: list[Batch]) -> tuple[Frames, Found]:
    builder = _Builder(ground)
    built = in_threads(lambda batch: builder.build(batch()), batches)
    return {name: pl.concat(frames[name] for frames in built) for name in built[0]}, builder.found


class _Builder:
    def __init__(self, ground: Ground) -> None:
        self.tapes, self.settings, self.mapping = ground.tapes, ground.settings, ground.mapping
        self.cut_off, self.step, self.endings = ground.cut_off, ground.step, ground.endings
        self.audit = Audit(ground.tapes, ground.has_balances)
        self.found = Found(self.audit)

    def build(self, batch: Frames) -> Frames:
        audit = self.audit
        if self.mapping:
            batch = identity.split_reused_ids(batch)
        identity.flag_shared_ids(batch, audit)
        revolving = identity.lines_of_credit(batch, self.settings.products)
        described = one_line_each(batch["loans"], ["loan_id"], audit)
        rows, entries = self._rows(batch, described, revolving)
        first_rows = rows["loan_id", "month", "opening_balance", "rate", "maturity_month"].filter(
            rows["first"]
        )
        self._keep_if_used(described, first_rows)

        # An earlier record still supplies the fields that a later one lacks.
        reports = [batch["loans"], batch["repeated_terms"].filter(c("month") <= self.cut_off)]
        if any(tape.role == "collateral" for tape in self.tapes):
            audit.flag("no_collateral", first_rows.join(batch["collateral"], on="loan_id", how="anti"))
        if len(batch["collateral"]):
            lines = self._until_cut_off(with_fields(batch["collateral"], "property_id"))
            lines = lines.with_columns(pl.coalesce("property_id", c("line").cast(pl.String)))
            lines = one_line_each(lines, ["loan_id", "month", "property_id"], audit)
            self._keep_if_used(lines, first_rows)
            reports.append(collateral.by_loan(lines))
            rows = collateral.with_valuations(rows, reports[-1])
        terms = first_reported(pl.concat(reports, how="diagonal"), first_rows, audit)

        if self.mapping:
            flags.flag_impossible([rows, *reports], first_rows, audit)

        panel, ends, terms = self._settle(rows, with_defaults(terms, self.settings, self.tapes[0]))
        loans = self._loans(ends, terms)
        self.found.summaries.append(withholding.summarise(loans))
        self.found.first_months += loans["first_month"].sort().head(1).to_list()
        self.found.currencies.update(loans["currency"].unique())
        return {
            "loans": LOANS.conform(loans),
            "loan_terms": LOAN_TERMS.conform(self._with_extras(terms)),
            "panel": panel,
            **ledger.charge_offs(entries, LOANS.conform(loans)),
        }

    def _settle(
        self, rows: pl.DataFrame, terms: pl.DataFrame
    ) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        """Some loans' rows of the panel, a row for each that says how it began and ended, and their terms."""
        audit, mapping = self.audit, self.mapping
        rows = with_terms(rows.rechunk(), terms.select("loan_id", "month", *_SCHEDULE_TERMS))
        flags.flag_reported(rows, self.step, audit)
        rows = history.carry_terms(rows)
        if mapping:
            flags.flag_contradictions(rows, audit)
        rows = history.close_loans(schedule.fill_balances(history.assign_states(rows)), self.settings.as_of)
        if not audit.has_balances:
            rows = rows.with_columns(
                pl.lit(None, pl.Float64).alias(name) for name in ("balance", "exit_balance")
            )
        if mapping:
            rows, inferred = conventions.settle(rows, audit)
            terms = conventions.with_inferred(terms, inferred)
            daily = pl.lit(mapping.accrual and mapping.accrual == "daily", pl.Boolean)
            rows = rows.with_columns(c("daily_interest").fill_null(daily))
        rows = schedule.split_principal(rows, own=bool(mapping))
        flags.flag_settled(rows, audit)
        if mapping:
            rows = self.endings.without_unknown_flows(rows)
        ends = rows.select(
            c(*_AT_THE_END).filter("last"),
            c(f"^{EXTRA}.*$").filter("first"),
            state=latest("state").filter("last"),
            unstated=c("state").is_null().filter("last"),
            first_month=c("month").filter("first"),
        )
        return PANEL.conform(self._with_extras(rows).with_columns(audit.file())), ends, terms

    def _rows(
        self, batch: Frames, described: pl.DataFrame, revolving: list[str]
    ) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
        """One row for each loan and month, up to the loan's exit; and any dated charge-offs and recoveries."""
        lines = batch["history"]
        totals = self.endings.running_totals
        rows = one_line_each(self._until_cut_off(lines), ["loan_id", "month"], self.audit, totals)
        revolves = c("loan_id").is_in(revolving) if revolving else pl.lit(False)
        rows = numbered(with_fields(rows, *_ROW_FIELDS)).with_columns(revolving=revolves)
        rows, entries = self.endings.close(rows, self._until_cut_off(batch["events"]), self.audit)
        if "outcome" not in described.columns:
            return rows, entries
        unreported = described.filter(c("outcome").is_not_null()).join(lines, on="loan_id", how="anti")
        rebuilt = snapshots.rebuild(unreported, [tape.last_month for tape in self.tapes])
        if len(rebuilt):
            self.found.reconstructed = True
        rebuilt = rebuilt.filter(c("month") <= self.cut_off).with_columns(revolving=False, written_down=0.0)
        both = pl.concat([rows, rebuilt], how="diagonal")
        return numbered(both.sort("loan_id", "month") if len(rows) else both), entries

    def _until_cut_off(self, lines: pl.DataFrame) -> pl.DataFrame:
        later = (c("month") > self.cut_off).fill_null(False)
        hidden = lines.select("tape", "month").filter(later)
        self.audit.apply("after_cut_off", hidden)
        return lines.filter(~later) if len(hidden) else lines

    def _keep_if_used(self, lines: pl.DataFrame, first_rows: pl.DataFrame) -> None:
        lines = lines.select("loan_id", "tape")
        self.audit.keep(lines.join(first_rows, on="loan_id", how="semi"))
        self.audit.apply("no_history", lines.join(first_rows, on="loan_id", how="anti"))

    def _loans(self, ends: pl.DataFrame, terms: pl.DataFrame) -> pl.DataFrame:
        closed = c("exit").is_not_null()
        standing = (
            pl.when(closed)
            .then(pl.lit("closed"))
            .when("gone")
            .then(pl.lit("censored"))
            .when(c("month") == self.cut_off)
            .then(pl.lit("live"))
            .when(c("month") >= shift_month(self.cut_off, -self.step))
            .then(pl.lit("carried"))
            .otherwise(pl.lit("censored"))
        )
        ends = ends.drop(name for name in terms.columns if name.startswith(EXTRA) and name in ends.columns)
        ends = ends.with_columns(
            last_month="month", exit_month=pl.when(closed).then("month"), standing=standing
        )
        for rule in ("carried", "censored"):
            self.audit.flag(rule, ends, (c("standing") == rule) & ~c("gone").fill_null(False))
        loans = ends.join(
            terms.drop("month").unique("loan_id", keep="last"), on="loan_id", maintain_order="left"
        )
        return self._with_extras(loans).with_columns(samples_of(loans["loan_id"]))

    def _with_extras(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Every shard has the same columns, even one in which an input is always blank."""
        return frame.with_columns(
            pl.lit(None, pl.Float64 if extra.type == "number" else pl.String).alias(EXTRA + name)
            for name, extra in self.settings.inputs.items()
            if EXTRA + name not in frame.columns
        )
