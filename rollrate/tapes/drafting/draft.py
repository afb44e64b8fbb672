"""Draft a mapping from all of a lender's files together. What they do not settle is left as a question."""

import glob
from collections.abc import Mapping

import polars as pl

from rollrate.fields import FIELDS, TERMS
from rollrate.tapes.drafting import code_tables, columns, events, meanings, products, spellings
from rollrate.tapes.drafting.columns import STATE_FIELDS
from rollrate.tapes.drafting.document import Draft
from rollrate.tapes.drafting.survey import SOURCE, Family
from rollrate.tapes.drafting.vocabulary import TAPE_FIELDS, rank, words
from rollrate.tapes.formats.layout import FILE, GROUP, code_form
from rollrate.tapes.mapping.codes import usual_frequency
from rollrate.tapes.mapping.wide import MONTH

c = pl.col
_TERMS = [column.name for column in TERMS if column.name in TAPE_FIELDS]
_NONE = "none of them"
_MAY_BE_CODED = ("score", "ltv", "dti", "income", "inquiries")
_LOSSES, _LEAVE_OUT = "it lists charge-offs or recoveries", "it holds neither"
_DAY = "{day}"
_FLAG_CODES = {"Y", "N", "YES", "NO", "TRUE", "FALSE", "T", "F", "0", "1"}


def draft_settings(families: list[Family], answers: Mapping[str, str]) -> Draft | None:
    """None if no file has a row of headings."""
    tables = [family for family in families if family.columns and len(family.rows)]
    if not tables:
        return None

    def is_tape(family: Family) -> tuple[bool, bool]:
        found = columns.by_headings(family, ("balance", *STATE_FIELDS))
        is_events = bool(meanings.events_named(family.names[0]))
        return not is_events, bool(set(found) & set(STATE_FIELDS)) or bool(columns.across(family))

    return _Drafter(max(tables, key=is_tape), families, Draft(answers)).run()


class _Drafter:
    def __init__(self, tape: Family, families: list[Family], draft: Draft) -> None:
        self.tape, self.draft = tape, draft
        self.others = [family for family in families if family is not tape]
        self.day_first = spellings.date_order(draft, families)
        spellings.decimal(draft, families)
        self.found = {
            field: name
            for field, name in columns.by_headings(tape).items()
            if field in _TERMS or tape.is_everywhere(name)
        }
        self.comments: dict[str, str] = {}
        self.across: dict[str, tuple[str, list[str]]] = {}
        """For a field with its months across the columns: its pattern, and its headings in order."""
        self.sources: dict[str, tuple[Family, str]] = {}

    def run(self) -> Draft:
        draft, tape = self.draft, self.tape
        self._months_across()
        month, days = self._month()
        rows = tape.rows.with_columns(days.alias(_DAY))
        key = self._key(rows)
        order = rows.select(loan=pl.concat_str(key or [SOURCE], separator="|", ignore_nulls=True), day=_DAY)
        taken = self.found | {
            name: name for name in (*key, *month, *(n for _, names in self.across.values() for n in names))
        }
        for field, name in (
            columns.by_behaviour(tape, order, taken, self.day_first).items()
            if key and not self.across
            else ()
        ):
            self.found[field], self.comments[field] = name, "going by its values"
        self._needed_columns([*key, *month])
        self._drop_unusable()
        if product := products.column(tape, self.found):
            self.found["product"] = product
        self.sources = {field: (tape, name) for field, name in self.found.items()}
        self._other_files(key)
        spellings.units(draft, self.sources, self.day_first)
        draft.reports_losses |= bool({"charged_off", "net_loss"} & set(self.found))

        for field, names in (("loan_id", key), ("month", month)):
            if names:
                draft.set(
                    "mapping.columns",
                    field,
                    names[0] if len(names) == 1 else names,
                    self.comments.get(field, ""),
                )
        for field, (_, name) in self.sources.items():
            draft.set(
                "mapping.columns", field, self.across.get(field, (name,))[0], self.comments.get(field, "")
            )
        self._code_tables(order)
        self._book()
        used = {
            *key,
            *month,
            *(name for _, name in self.sources.values()),
            *(n for _, names in self.across.values() for n in names),
        }
        if unused := [name for name in tape.columns if name not in used]:
            more = f", and {len(unused) - 30} more" if len(unused) > 30 else ""
            draft.remarks.append(f"Not mapped: {', '.join(unused[:30])}{more}")
        draft.warnings += [
            f"{name} is not mapped, because its values cannot be read as {field}. If it holds that, map it in "
            "book.toml, and give its spelling under [tape]."
            for name, field in columns.misfits(tape, unused, self.sources).items()
        ]
        return draft

    def _months_across(self) -> None:
        for pattern, months in columns.across(self.tape).items():
            names, rest = [months[day] for day in sorted(months)], pattern.replace(MONTH, "")
            field = next(
                (
                    field
                    for field in TAPE_FIELDS
                    if field not in ("month", "loan_id") and rank(rest, field) is not None
                ),
                None,
            )
            if field is None and not rest.strip():
                question = 'What do the columns named for months hold? Map that field as "{month}".'
                field = self.draft.ask(
                    "mapping.columns", "across", question, ("balance", "days_late", "months_late", "status")
                )
            if field:
                self.across[field], self.found[field] = (pattern, names), names[-1]

    def _month(self) -> tuple[list[str], pl.Series]:
        """The columns that date a line, if any, and each line's report date."""
        tape, name = self.tape, self.found.pop("month", None)
        year = self.found.pop("year", None)
        dates = {sheet.grid.name: sheet.date(self.day_first) for sheet in tape.sheets}
        by_file = tape.rows[SOURCE].replace_strict(dates, return_dtype=pl.Date)
        ids = self.found.get("loan_id")
        # A date that differs from loan to loan, in files that list each loan once, is not the report's.
        varies = name and tape.rows.select(pl.struct(name, SOURCE).n_unique()).item() > len(tape.sheets)
        if self.across or (
            all(dates.values())
            and (
                not name
                or (
                    varies
                    and rank(name, "month") == 2
                    and ids
                    and columns.repeats(tape.rows, [ids, SOURCE]) < len(tape.rows) / 3
                )
            )
        ):
            return [], by_file
        name = name or columns.unnamed_month(tape, self.found.values())
        question = (
            f"Which column dates the lines of {tape.names[0]}? Give it as month, or put the month in each "
            "file's name."
        )
        name = name or self.draft.ask("mapping.columns", "month", question, tape.columns)
        if not name:
            return [], by_file
        if "date" in tape.kinds(name):
            return [name], tape.dates(name, self.day_first)
        counts = tape.numbers(name).cast(pl.Int32, strict=False)
        if year:
            return [year, name], (tape.numbers(year) * 365.25 + counts * 30.4).cast(pl.Int32).cast(pl.Date)
        return [name], (counts * 30).cast(pl.Date)

    def _key(self, rows: pl.DataFrame) -> list[str]:
        tape, draft = self.tape, self.draft
        key = columns.loan_key(tape, rows, [_DAY], self.found)
        for field in ("loan_id", "suffix", "branch"):
            self.found.pop(field, None)
        if not key:
            answer = draft.ask(
                "mapping.columns",
                "loan_id",
                "Which column identifies a loan? Give it as loan_id.",
                tape.columns,
            )
            key = [answer] if answer else []
        if len(key) > 1:
            self.comments["loan_id"] = "together they tell the loans apart"
        if key and "balance" in self.found and columns.collide(rows, key, [_DAY], self.found["balance"]):
            question = (
                "Files of the same month give the same ids different balances. Are they different loans? If so, "
                f'add "{FILE}" to loan_id. If not, the later file corrects the earlier.'
            )
            key = (
                [FILE, *key]
                if draft.ask("mapping.columns", "collide", question, ("yes", "no")) == "yes"
                else key
            )
        return key

    def _needed_columns(self, taken: list[str]) -> None:
        tape, found = self.tape, self.found
        free = [name for name in tape.columns if name not in (*taken, *found.values())]
        numbers = [name for name in free if tape.kinds(name) & {"number", "date", "empty"} == {"number"}]
        header = tape.sheets[0].header
        if "balance" not in found and (
            numbers or any(rank(name, "balance") is not None for name in (header.names if header else ()))
        ):
            question = "Which column holds the principal owed? Give it as balance. Without one, only counts are given."
            if (
                answer := self.draft.ask("mapping.columns", "balance", question, [*numbers, _NONE])
            ) in numbers:
                found["balance"] = str(answer)
        if set(STATE_FIELDS) & set(found) or {"arrears", "instalment"} <= set(found):
            return
        coded = [
            name
            for name in free
            if sum(bool(meanings.status(code)) for code in tape.codes(name) or ()) >= 2
            and "number" not in tape.kinds(name)
        ]
        if len(coded) == 1:
            found["status"], self.comments["status"] = coded[0], "going by its values"
            return
        question = (
            f"Which column says how late a loan is? Give it as {', '.join(STATE_FIELDS[:-1])} or status."
        )
        name = self.draft.ask("mapping.columns", "lateness", question, free)
        if name and (
            field := self.draft.ask("mapping.columns", "measure", f"What does {name} hold?", STATE_FIELDS)
        ):
            found[field] = name

    def _drop_unusable(self) -> None:
        """Fields that are better left out than mapped with codes that are not understood."""
        tape, found = self.tape, self.found
        readers = {
            "payment_frequency": usual_frequency,
            "repayment": meanings.repayment,
            "modified": lambda code: code_form(code) in _FLAG_CODES,
            "forbearance": lambda code: code_form(code) in _FLAG_CODES,
            "watch": lambda code: code_form(code) in _FLAG_CODES,
            "currency": lambda code: len(code) == 3 and code.isalpha(),
            "exit": lambda _: True,
        }
        for field, understood in readers.items():
            if field in found and not ((codes := tape.codes(found[field])) and all(map(understood, codes))):
                del found[field]
        if {"days_late", "months_late"} & set(found):
            found.pop("next_due_date", None)

    def _other_files(self, key: list[str]) -> None:
        """Lists of losses and of loans. A file is set aside only if it shows no sign of either, or on request."""
        ignored, count = [], 0
        in_columns = bool(key) and not {FILE, GROUP} & set(key)
        for family in self.others:
            name = family.names[0]
            own_key = events.same_key(family, self.tape, key) if in_columns and len(family.rows) else None
            losses = events.event_columns(family, own_key) if own_key else None
            terms = columns.by_headings(family, _TERMS, own_key or ())
            monthly = columns.by_headings(family, ("balance", *STATE_FIELDS))
            if not losses and own_key == key and terms and not monthly:
                self.sources = self.sources | {
                    f: (family, at) for f, at in terms.items() if f not in self.sources
                }
                continue
            headless = not family.columns and len(family.sheets[0].grid.sample[-1][1]) > 2
            signs = (
                own_key,
                monthly,
                headless,
                meanings.events_named(name),
                columns.named(family, "loan_id"),
            )
            answer: str | None = _LEAVE_OUT
            if not losses and any(signs):
                question = (
                    f"{name} seems to hold loans or losses, but its headings are not understood. Rename them to those "
                    f"of {self.tape.names[0]}, describe it under [events], or if it holds neither, "
                    "list it under ignore."
                )
                told = events.event_columns(family, own_key, told=True) if own_key else None
                answer = self.draft.ask("tape", name, question, (*[_LOSSES] * bool(told), _LEAVE_OUT))
                losses = told if answer == _LOSSES else None
            if own_key and losses:
                others = [n for each in (self.tape, *self.others) if each is not family for n in each.names]
                events.write_events(self.draft, family, own_key, losses, others, count)
                count += 1
            elif answer == _LEAVE_OUT:
                ignored += family.names
        if ignored:
            self.draft.set("tape", "ignore", list(map(glob.escape, ignored)), "these hold no loans")

    def _code_tables(self, order: pl.DataFrame) -> None:
        tape, found, draft = self.tape, self.found, self.draft

        def numbers(field: str) -> pl.Series:
            return (
                tape.numbers(found[field])
                if field in found
                else pl.Series([None] * len(order), dtype=pl.Float64)
            )

        rows = order.with_columns(balance=numbers("balance"), days=numbers("days_late"))
        has_lateness = bool(set(STATE_FIELDS[:3]) & set(found)) or {"arrears", "instalment"} <= set(found)
        for field in sorted({"status", "exit"} & set(found), reverse=True):
            names = self.across[field][1] if field in self.across else [found[field]]
            codes: dict[str, int] = {}
            for code, count in (item for name in names for item in (tape.codes(name) or {}).items()):
                code = next((known for known in codes if code_form(known) == code_form(code)), code)
                codes[code] = codes.get(code, 0) + count
            coded = rows.with_columns(code=tape.rows[found[field]]).sort("loan", "day")
            code_tables.states(draft, field, codes, coded, has_lateness)
        if "repayment" in self.sources:
            family, name = self.sources["repayment"]
            choices = FIELDS["repayment"].values
            code_tables.place(
                draft, "mapping.repayment", family.codes(name) or {}, meanings.repayment, choices
            )
        for field in _MAY_BE_CODED:
            if field in self.sources and (
                missing := spellings.missing_codes(*self.sources[field], field == "score")
            ):
                draft.set("mapping.missing", field, missing, "far from the column's other values")

    def _book(self) -> None:
        draft, tape = self.draft, self.tape
        products.describe(draft, tape, self.sources, self.day_first)
        if currency := spellings.currency(self.sources):
            draft.set("mapping", "currency", currency)
        lateness = [
            self.found[field] for field in ("days_late", "months_late", "status") if field in self.found
        ]
        if lateness and not self.across and "next_due_date" not in self.found:
            blank = tape.rows.select(
                pl.all_horizontal(pl.col(name).is_null() for name in lateness).mean()
            ).item()
            codes = (code for name in lateness for code in tape.values(name).unique())
            if blank > 0.5 and not any(
                code_form(code) == "0" or meanings.status(code) in ("current", "open") for code in codes
            ):
                draft.set("mapping", "blank_is_current", True, "only late loans show how late they are")
        running = [
            field
            for field in ("charged_off", "recovered", "net_loss")
            if field in self.found and {"cumulative", "ltd", "date"} & set(words(self.found[field]))
        ]
        if running:
            draft.set("mapping", "cumulative", running, "totals to date")
        if leavers := draft.answers.get("leavers"):
            question = (
                f"{leavers} loans leave {tape.names[0]} or its like with no sign of how. Have they "
                'closed? If so, set vanished = "closed", '
                "and add a list of the charge-offs."
            )
            if (
                draft.reports_losses
                or draft.ask("mapping", "vanished", question, ("closed", "unknown")) == "closed"
            ):
                draft.set(
                    "mapping",
                    "vanished",
                    "closed",
                    f"{leavers} loans leave the tape: charged off if it says so, else repaid",
                )
