"""The quality rules by name, and the running account of what each did to each file."""

from collections import Counter
from collections.abc import Mapping
from threading import Lock
from typing import Literal, NamedTuple

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.panel.rows import in_order
from rollrate.panel.tables import FLAGS, REJECTS
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape


class Rule(NamedTuple):
    action: Literal["reject", "merge", "leave out", "flag"]
    description: str
    effect: str = ""
    """What it does to the results. Rules that have one are raised as warnings."""


_MISSING = "They are missing from every figure."
RULES = {
    "unparsable_line": Rule(
        "reject", "Lines with the wrong number of fields or an unreadable key value", _MISSING
    ),
    "no_key": Rule("reject", "Lines with no usable loan id or month", _MISSING),
    "duplicate": Rule("reject", "Exact duplicates within a file"),
    "conflicting_rows": Rule(
        "reject", "Lines that a later line of the same file contradicts", "The last line was used."
    ),
    "after_exit": Rule("reject", "Rows after the loan closed"),
    "several_payments": Rule("merge", "Further payments in one month"),
    "repeated": Rule("merge", "Lines that a later delivery repeats"),
    "restated": Rule(
        "merge", "Lines that a later delivery changes", "The later values were used; see tape.order."
    ),
    "no_history": Rule("leave out", "Origination, collateral and mapping records with no monthly history"),
    "after_cut_off": Rule("leave out", "Lines after the as_of month"),
    "unreadable_value": Rule("flag", "Unreadable values that were dropped from a line"),
    "negative_balance": Rule("flag", "Rows with a negative balance", "They reduce the totals."),
    "zero_balance": Rule(
        "flag",
        "Loans that end with no balance and no exit code",
        "They do not count as prepaid or liquidated.",
    ),
    "reopened": Rule("flag", "Loans reported with a balance after they closed", "The first exit was used."),
    "implausible_rate": Rule(
        "flag",
        "Rows with a rate under 0.1% or over 100%",
        "Check that the file does not mix percent and fractions.",
    ),
    "negative_arrears": Rule("flag", "Rows with negative arrears"),
    "negative_payment": Rule("flag", "Rows with a negative payment"),
    "balance_roll": Rule(
        "flag", "Rows where opening balance less principal and charge-off is not the closing balance"
    ),
    "payment_split": Rule("flag", "Rows where the amount paid is not principal plus interest plus fees"),
    "charge_off_unmarked": Rule("flag", "Rows with a charge-off amount but no charge-off flag"),
    "paid_with_balance": Rule("flag", "Loans paid off with a balance left"),
    "age_mismatch": Rule("flag", "Rows whose age is not the months since origination"),
    "static_changed": Rule("flag", "Loans whose origination fields change"),
    "gap": Rule("flag", "Gaps in a loan's history", "No move or prepayment is counted across them."),
    "no_origination": Rule("flag", "Loans with no origination record", "They have no origination fields."),
    "no_collateral": Rule(
        "flag",
        "Loans that the collateral files lack",
        "They have no LTV or region. Check that the ids match.",
    ),
    "balance_filled": Rule("flag", "Masked or blank balances that were filled from the schedule"),
    "blank_balance": Rule(
        "flag",
        "Open rows whose balance is blank and not masked",
        "They were filled from the schedule, if possible.",
    ),
    "no_schedule": Rule(
        "flag",
        "Loans with no rate or maturity to work out a schedule",
        "Their part prepayments count as zero.",
    ),
    "unknown_balance": Rule(
        "flag", "Rows with no balance and no terms to fill it from", "Totals leave them out."
    ),
    "unknown_state": Rule(
        "flag", "Open rows whose state the tape does not give", "Roll rates leave them out."
    ),
    "unknown_loss": Rule("flag", "Liquidations with no disclosed loss", "Severity leaves them out."),
    "loss_mismatch": Rule(
        "flag", "Published losses that differ from the sum of their parts", "The sum was used."
    ),
    "carried": Rule(
        "flag",
        "Live loans missing only from the last report",
        "They are carried at their last state and balance.",
    ),
    "censored": Rule(
        "flag", "Loans that stopped reporting without closing", "They are not in the starting portfolio."
    ),
}

_COLUMNS = {"reject": "rejected", "merge": "merged", "leave out": "left_out"}
# A few bad lines in a tiny file say nothing about the rest of it.
_ALWAYS_TOLERATED = 2


class Audit:
    """Several threads may add to it at once."""

    def __init__(self, tapes: list[Tape]) -> None:
        self.tapes = tapes
        self.counts: Counter[str] = Counter(unreadable_value=sum(sum(t.unreadable.values()) for t in tapes))
        self.fates: Counter[tuple[int, str]] = Counter()
        self._examples: list[tuple[int, int, str]] = []
        self._counting = Lock()
        self._rejects: list[pl.DataFrame] = []
        self._flags: list[pl.DataFrame] = []

    def file(self) -> pl.Expr:
        return pl.lit(pl.Series([tape.file for tape in self.tapes])).gather(pl.col("tape")).alias("file")

    def keep(self, lines: pl.DataFrame) -> None:
        self._count("kept", lines)

    def apply(self, rule: str, lines: pl.DataFrame) -> None:
        """Count lines that a rule takes out."""
        with self._counting:
            self.counts[rule] += len(lines)
        self._count(_COLUMNS[RULES[rule].action], lines)

    def reject(self, rule: str, lines: pl.DataFrame, harmless: pl.Expr | bool = False) -> None:
        """`harmless` lines say nothing that the panel lacks, so they do not count towards the limit."""
        if lines.is_empty():
            return
        self.apply(rule, lines)
        if "detail" not in lines.columns:
            where = pl.concat_str(
                pl.lit("loan"),
                "loan_id",
                pl.col("month").dt.strftime("in %Y-%m"),
                separator=" ",
                ignore_nulls=True,
            )
            lines = lines.with_columns(detail=where)
        harmful = lines.with_columns(harmless=harmless).filter(~pl.col("harmless"))
        self._count("lost", harmful)
        for tape, line, detail in (
            harmful.sort("line").unique("tape", keep="first").select("tape", "line", "detail").rows()
        ):
            self._examples.append((tape, line, f"{rule}: {detail}"))
        self._rejects.append(lines.select(self.file(), "line", pl.lit(rule).alias("rule"), "detail"))

    def flag(self, rule: str, rows: pl.DataFrame, where: pl.Expr | bool = True) -> None:
        self.flag_each(rows, {rule: where})

    def flag_each(self, rows: pl.DataFrame, rules: Mapping[str, pl.Expr | bool]) -> None:
        for found in rows.with_columns(**rules)[list(rules)]:
            if found.any():
                keys = rows["loan_id", "month"].filter(found)
                self._flags.append(keys.with_columns(rule=pl.lit(found.name)))

    def _count(self, fate: str, lines: pl.DataFrame) -> None:
        for tape, count in lines["tape"].value_counts().iter_rows():
            with self._counting:
                self.fates[tape, fate] += count

    def take(self) -> Frames:
        """The rejects and flags since the last call."""
        flags = sorted(self._flags, key=lambda found: found["rule"][0])
        frames = {
            "rejects": pl.concat([REJECTS.empty(), *self._rejects]).sort("file", "line"),
            "flags": in_order(pl.concat([FLAGS.empty(), *flags])),
        }
        self.counts.update(dict(frames["flags"]["rule"].value_counts().iter_rows()))
        self._rejects, self._flags = [], []
        return frames

    def enforce(self, max_rejected: float) -> None:
        for index, tape in enumerate(self.tapes):
            lost, data = self.fates[index, "lost"], tape.lines - tape.not_data
            tolerated = min(_ALWAYS_TOLERATED, data - 1) if max_rejected else 0
            if lost > max(max_rejected * data, tolerated, 0):
                _, line, fault = min(example for example in self._examples if example[0] == index)
                raise InputError(
                    f"{tape.file}: {lost:,} of its {data:,} data lines were rejected, which is over the limit of "
                    f"{100 * max_rejected:g}%. One is line {line} ({fault}). Mend the file, or raise "
                    "tape.max_rejected in book.toml."
                )

    def close(self) -> Frames:
        """Raise the warnings, and give the counts by rule and by file."""
        for name, rule in RULES.items():
            if rule.effect and self.counts[name]:
                note("warning", f"{rule.description}: {self.counts[name]:,}. {rule.effect}")
        for tape in self.tapes:
            for column, count in tape.unreadable.items():
                note(
                    "warning",
                    f"{tape.file}: {count:,} values in column {column} cannot be read and count as blank.",
                )
        quality = [
            {"rule": name, "action": rule.action, "n": self.counts[name], "description": rule.description}
            for name, rule in RULES.items()
        ]
        lines = [
            {"file": tape.file, "lines": tape.lines, "not_data": tape.not_data}
            | {fate: self.fates[index, fate] for fate in ("kept", *_COLUMNS.values())}
            for index, tape in enumerate(self.tapes)
        ]
        return {"quality": pl.DataFrame(quality), "line_counts": pl.DataFrame(lines)}


def unreconciled(line_counts: pl.DataFrame) -> list[str]:
    """The files whose lines are not all accounted for."""
    accounted = pl.sum_horizontal("kept", "merged", "rejected", "left_out", "not_data")
    wrong = line_counts.select("file", "lines", accounted).filter(pl.col("lines") != pl.col("kept"))
    return [
        f"{file}: {lines:,} lines read, {total:,} accounted for" for file, lines, total in wrong.iter_rows()
    ]
