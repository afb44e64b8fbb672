"""The running account of what each quality rule did to each file."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import date
from threading import Lock

import numpy as np
import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.panel.rows import in_order
from rollrate.panel.rules import RULES
from rollrate.panel.tables import FLAGS, REJECTS
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape

_COLUMNS = {"reject": "rejected", "merge": "merged", "leave out": "left_out"}
# A few bad lines in a tiny file say nothing about the rest of it.
_ALWAYS_TOLERATED = 2
_NAMED_LOANS = 3


class Audit:
    """Several threads may add to it at once. Each shard has one of its own, which the book's absorbs."""

    _counting = Lock()

    def __init__(self, tapes: list[Tape], has_balances: bool = True) -> None:
        self.tapes, self.has_balances = tapes, has_balances
        self.counts: Counter[str] = Counter()
        self.balances: dict[str, float] = defaultdict(float)
        """What the loans that each rule applied to owe, or owed when they closed."""
        self.dropped: dict[date, float] = defaultdict(float)
        """The balances of lines that were dropped for sharing an id, by month."""
        self.unmatched = 0
        """Charge-offs, dated within the tapes' months, of loans that the tapes lack."""
        self._missed = np.zeros(2)
        self._size = 0.0
        self._largest: dict[str, list[tuple[float, str]]] = defaultdict(list)
        self._reported: set[tuple[str, int]] = set()
        self.fates: Counter[tuple[int, str]] = Counter()
        self._examples: list[tuple[int, int, str]] = []
        self._rejects: list[pl.DataFrame] = []
        self._flags: list[pl.DataFrame] = []

    def count_values(self) -> None:
        """Count the values that were blanked as the tapes were parsed."""
        self.counts["unreadable_value"] += sum(sum(tape.unreadable.values()) for tape in self.tapes)
        self.counts["missing_code"] += sum(tape.missing for tape in self.tapes)

    def absorb(self, shard: "Audit") -> None:
        """Add all that a shard's audit was told. Nothing has been taken from that."""
        self.counts.update(shard.counts)
        self.fates.update(shard.fates)
        for month, balance in shard.dropped.items():
            self.dropped[month] += balance
        self.unmatched += shard.unmatched
        self._missed += shard._missed
        self._examples += shard._examples
        self._rejects += shard._rejects
        self._flags += shard._flags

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

    def drop(self, lines: pl.DataFrame) -> None:
        """Reject lines that share their key with a later one, and keep count of what they owe."""
        self.reject("conflicting_rows", lines)
        if "balance" in lines.columns:
            with self._counting:
                for month, balance in lines.group_by("month").agg(pl.col("balance").sum()).iter_rows():
                    self.dropped[month] += balance

    def miss(self, events: pl.DataFrame) -> None:
        """Count events, dated within the tapes' months, of loans that the tapes lack."""
        with self._counting:
            self.unmatched += events.filter(pl.col("charged_off") > 0)["loan_id"].n_unique()
            self._missed += events["charged_off", "recovered"].sum().row(0)

    def key_advice(self) -> str:
        column = next(filter(None, (tape.further_key for tape in self.tapes)), None)
        if column:
            return f"the key seems to need the column {column} too, so add it to mapping.columns.loan_id as a list"
        if any(tape.own for tape in self.tapes):
            return "if they are different loans, give mapping.columns.loan_id the list of columns that tell them apart"
        return "export the file again with one line for each loan and month"

    def flag(self, rule: str, rows: pl.DataFrame, where: pl.Expr | bool = True) -> None:
        self.flag_each(rows, {rule: where})

    def flag_each(self, rows: pl.DataFrame, rules: Mapping[str, pl.Expr | bool]) -> None:
        for found in rows.with_columns(**rules)[list(rules)].cast(pl.Boolean):
            if found.any():
                keys = rows["loan_id", "month"].filter(found)
                self._flags.append(keys.with_columns(rule=pl.lit(found.name)))

    def _count(self, fate: str, lines: pl.DataFrame) -> None:
        for tape, count in lines["tape"].value_counts().iter_rows():
            with self._counting:
                self.fates[tape, fate] += count

    def take(self, loans: pl.DataFrame) -> Frames:
        """The rejects and flags since the last call, which are about these loans."""
        flags = sorted(self._flags, key=lambda found: found["rule"][0])
        frames = {
            "rejects": self._once_each(
                pl.concat([REJECTS.empty(), *self._rejects]).sort("file", "line", "detail")
            ),
            "flags": in_order(pl.concat([FLAGS.empty(), *flags])),
        }
        self.counts.update(dict(frames["flags"]["rule"].value_counts().iter_rows()))
        sizes = loans.select("loan_id", size=pl.coalesce("exit_balance", "balance", 0.0).abs())
        self._size += float(sizes["size"].sum())
        for (rule,), found in (
            frames["flags"].select("rule", "loan_id").unique().join(sizes, on="loan_id").group_by("rule")
        ):
            self.balances[rule] += float(found["size"].sum())
            self._largest[rule] += (
                found.top_k(_NAMED_LOANS, by=["size", "loan_id"]).select("size", "loan_id").rows()
            )
        self._rejects, self._flags = [], []
        return frames

    def _once_each(self, rejects: pl.DataFrame) -> pl.DataFrame:
        """A line with its months across the columns is listed once, however many of them were rejected."""
        if not any(tape.repeats_lines for tape in self.tapes):
            return rejects
        rejects = rejects.unique(["file", "line"], keep="first", maintain_order=True)
        lines = rejects.select("file", "line").rows()
        new = pl.Series([line not in self._reported for line in lines], dtype=pl.Boolean)
        self._reported.update(lines)
        return rejects.filter(new)

    def enforce(self, max_rejected: float) -> None:
        for index, tape in enumerate(self.tapes):
            lost, data = self.fates[index, "lost"], tape.lines - tape.not_data
            tolerated = min(_ALWAYS_TOLERATED, data - 1) if max_rejected else 0
            if lost > max(max_rejected * data, tolerated, 0) or (lost and tape.role == "events"):
                _, line, fault = min(example for example in self._examples if example[0] == index)
                if tape.role == "events":
                    raise InputError(
                        f"{tape.file}, line {line} cannot be used ({fault}). Without it the losses would be wrong, "
                        "so mend it."
                    )
                remedy = (
                    f"The id is not unique: {self.key_advice()}."
                    if fault.startswith("conflicting_rows")
                    else "Mend the file or its settings. Raising tape.max_rejected would leave those lines' loans out."
                )
                raise InputError(
                    f"{tape.file}: {lost:,} of its {data:,} data lines were rejected, which is over the limit of "
                    f"{100 * max_rejected:g}%. One is line {line} ({fault}). {remedy}"
                )

    def close(self) -> Frames:
        """Raise the warnings, and give the counts by rule and by file."""
        if self.dropped:
            self.balances["conflicting_rows"] = max(self.dropped.values())
        for name, rule in RULES.items():
            beyond = not rule.tolerated or self.balances[name] > rule.tolerated * self._size
            if rule.effect and self.counts[name] and beyond:
                note(
                    rule.kind,
                    f"{rule.description}: {self.counts[name]:,}. "
                    f"{rule.effect}{self._detail(name)}{self._affected(name)}",
                    float(self.balances[name]) or None,
                )
        if self._missed.round(2).any():
            note(
                "warning",
                f"Charge-offs of {self._missed[0]:,.2f} and recoveries of {self._missed[1]:,.2f} are for loans that "
                "no tape lists, and are in no figure. Those loans may have closed before the first tape. Otherwise "
                "check events.columns.loan_id.",
                float(abs(self._missed).sum()),
            )
        for tape in self.tapes:
            for wrong in tape.wrong_totals[:1]:
                note(
                    "warning",
                    f"{tape.file}, line {wrong.line}: the total is {wrong.stated:,.2f}, but the loans add up to "
                    f"{wrong.found:,.2f}, a difference of {abs(wrong.stated - wrong.found):,.2f}. "
                    "Lines may be missing, "
                    "repeated or rejected, or mapping.columns.balance may be the wrong column.",
                    abs(wrong.stated - wrong.found),
                )
            for column, count in tape.unreadable.items():
                note(
                    "warning",
                    f"{tape.file}: {count:,} values in column {column} cannot be read and count as blank.",
                )
        quality = [
            {"rule": name, "action": rule.action, "n": self.counts[name], "description": rule.description}
            | {
                "balance": round(self.balances[name], 2)
                if self.has_balances and self.balances[name]
                else None
            }
            for name, rule in RULES.items()
        ]
        lines = [
            {"file": tape.file, "lines": tape.lines, "not_data": tape.not_data}
            | {fate: self.fates[index, fate] for fate in ("kept", *_COLUMNS.values())}
            for index, tape in enumerate(self.tapes)
        ]
        return {
            "quality": pl.DataFrame(quality, schema_overrides={"balance": pl.Float64}),
            "line_counts": pl.DataFrame(lines),
        }

    def _affected(self, rule: str) -> str:
        if not (self.has_balances and self.balances[rule]):
            return ""
        largest = sorted(self._largest[rule], reverse=True)[:_NAMED_LOANS]
        named = "; ".join(f"loan {loan}: {size:,.2f}" for size, loan in largest)
        return f" Balance affected: {self.balances[rule]:,.2f}{f' ({named})' if named else ''}."

    def _detail(self, rule: str) -> str:
        if rule == "conflicting_rows":
            return f" The id is not unique: {self.key_advice()}."
        if rule == "impossible_value":
            counts = sum((Counter(tape.impossible) for tape in self.tapes), Counter[str]())
            return f" Values by column: {', '.join(f'{name} {count:,}' for name, count in counts.items())}."
        return ""


def unreconciled(line_counts: pl.DataFrame) -> list[str]:
    """The files whose lines are not all accounted for."""
    accounted = pl.sum_horizontal("kept", "merged", "rejected", "left_out", "not_data")
    wrong = line_counts.select("file", "lines", accounted).filter(pl.col("lines") != pl.col("kept"))
    return [
        f"{file}: {lines:,} lines read, {total:,} accounted for" for file, lines, total in wrong.iter_rows()
    ]
