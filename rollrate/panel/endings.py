"""Settle where each loan ends and what it lost, from exit codes, dated amounts and absences together."""

from datetime import date
from pathlib import Path

import polars as pl

from rollrate.panel import closures, history, ledger
from rollrate.panel.audit import Audit
from rollrate.panel.coverage import cover
from rollrate.settings.mapping import Mapping
from rollrate.tapes.deliveries import Tape

c = pl.col


class Endings:
    """Holds what must be the same for every shard. `mapping` is None unless some tape is a lender's own."""

    def __init__(self, tapes: list[Tape], cache: Path, mapping: Mapping | None, cut_off: date) -> None:
        self.mapping = mapping
        self.coverage = cover(tapes, cache, mapping, cut_off)
        self.running_totals = ledger.running_totals(tapes, cache, mapping, cut_off)
        self.signs = ledger.usual_signs(tapes, cache)
        self.closes_leavers = bool(mapping and mapping.vanished == "closed")
        self.start = min(
            (t.first_month for t in tapes if t.role == "history" and t.first_month), default=cut_off
        )

    def close(
        self, rows: pl.DataFrame, events: pl.DataFrame, audit: Audit
    ) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
        """Each loan's rows up to its exit, with `written_down`, and `gone` where it left for no known reason.

        With them come the dated charge-offs and recoveries, if the tapes have any.
        """
        mapping = self.mapping
        rows = closures.undo_exits(rows, audit).with_columns(written_down=0.0, gone=False)
        if not (mapping or rows["charged_off"].count() or rows["recovered"].count()):
            return self._until_exit(rows, audit), []
        matched, strays = self._matched(events, rows, audit)
        entries = ledger.entries(rows, matched, self.running_totals)
        reported = ledger.reported_losses(rows, mapping.cumulative, audit) if mapping else None
        rows = self._until_exit(
            closures.close_listed(ledger.with_entries(rows, entries), mapping, audit), audit
        )
        if mapping:
            rows = closures.close_vanished(rows, self.coverage, self.closes_leavers, audit)
        return ledger.post(rows, entries, reported), [entries, strays]

    def without_unknown_flows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A partial report hides its payoffs, so its month is left out of speeds as a missing one would be."""
        whole = ~c("month").is_in(self.coverage.partial if self.closes_leavers else [])
        return rows.with_columns(
            pl.when(whole).then("begin_balance"),
            pl.when(whole & ~c("unscheduled").fill_null(False)).then(c("scheduled_principal", "prepaid")),
        )

    def _until_exit(self, rows: pl.DataFrame, audit: Audit) -> pl.DataFrame:
        rows = history.end_at_exit(rows, audit)
        audit.keep(rows)
        return rows

    def _matched(
        self, events: pl.DataFrame, rows: pl.DataFrame, audit: Audit
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The distinct events of loans that have rows, and the others, which are accounted for."""
        events = ledger.distinct_events(ledger.signed(events, self.signs), audit)
        matched, strays = (
            events.join(rows, on="loan_id", how="semi"),
            events.join(rows, on="loan_id", how="anti"),
        )
        audit.keep(matched)
        audit.apply("no_history", strays)
        audit.miss(strays.filter(c("month") > self.start))
        return matched, strays
