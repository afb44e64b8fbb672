"""The `[events]` table for a lender's files of charge-offs and recoveries."""

import glob
import re
from typing import get_args

from rollrate.settings.mapping import EventKind
from rollrate.settings.tapes import name_matches
from rollrate.tapes.drafting import meanings
from rollrate.tapes.drafting.code_tables import place
from rollrate.tapes.drafting.columns import by_headings, named
from rollrate.tapes.drafting.document import Draft
from rollrate.tapes.drafting.survey import Family
from rollrate.tapes.formats.grids import heading
from rollrate.tapes.formats.layout import FILE, code_form
from rollrate.tapes.mapping.periods import undated


def same_key(family: Family, tape: Family, key: list[str]) -> list[str] | None:
    """The family's columns for the tape's key: those with the same headings, or else with the same values."""
    found: list[str] = []
    for part in key:
        known = {code_form(text) for text in tape.values(part).unique()}
        free = [name for name in family.columns if name not in found]
        alike = [name for name in free if heading(name) == heading(part)]
        candidates = [name for field in ("loan_id", "suffix") for name in named(family, field, found)] or free
        shares = {name: _share(family, name, known) for name in candidates}
        if not (
            alike := alike
            or [name for name in sorted(shares, key=lambda name: -shares[name]) if shares[name] > 0.3]
        ):
            return None
        found.append(alike[0])
    return found


def _share(family: Family, column: str, known: set[str]) -> float:
    values = family.values(column).unique(maintain_order=True).head(2_000)
    return sum(code_form(text) in known for text in values) / max(len(values), 1)


def _spoken_of(family: Family) -> set[str]:
    return meanings.events_named(" ".join([*family.names, *family.sheets[0].titles]))


def event_columns(family: Family, key: list[str], told: bool = False) -> dict[str, str] | None:
    """Its date, kind and amounts, if it is a list of losses: as its words say, or as the user has `told`."""
    found = by_headings(family, ("date", "charge_off", "recovery", "amount"), key)
    rest = [name for name in family.columns if name not in (*key, *found.values())]
    kinds = [
        name
        for name in rest
        if {"charge_off", "recovery", "write_down"} & set(map(meanings.event, family.codes(name) or ()))
    ]
    if {"charge_off", "recovery"} & set(found):
        found.pop("amount", None)
    elif kinds:
        found["kind"] = kinds[0]
    elif not (told or _spoken_of(family)):
        return None
    elif kinds := named(family, "kind", key) or [
        name for name in rest if told and family.kinds(name) == {"code"}
    ]:
        found["kind"] = kinds[0]
    for field, kind in (("date", "date"), ("amount", "number")):
        others = [
            name
            for name in rest
            if name != found.get("kind") and family.kinds(name) & {"date", "number"} == {kind}
        ]
        if (
            field not in found
            and len(others) == 1
            and not (field == "amount" and {"charge_off", "recovery"} & set(found))
        ):
            found[field] = others[0]
    return found if "date" in found and {"amount", "charge_off", "recovery"} & set(found) else None


def write_events(
    draft: Draft, family: Family, key: list[str], found: dict[str, str], others: list[str], nth: int
) -> None:
    """`others` are the folder's other files, which the pattern must not fit."""
    patterns = sorted({_pattern(name, others) for name in family.names})
    draft.set("events", "files", patterns[0] if len(patterns) == 1 else patterns, nth=nth)
    spoken = _spoken_of(family)
    by_file = {undated(name): meanings.events_named(name) for name in family.names}
    if "amount" in found and "kind" not in found:
        if len(spoken) == 1 and not (family.numbers(found["amount"]) < 0).any():
            found = {"date": found["date"], spoken.pop(): found["amount"]}
        elif len(spoken) == 2 and all(len(kinds) == 1 for kinds in by_file.values()):
            found = found | {"kind": FILE}
        elif (family.numbers(found["amount"]) < 0).any() is False:
            question = (
                f"Which lines of {family.names[0]} are recoveries? Give the column that says so as kind."
            )
            if kind := draft.ask("events.columns", f"kind{nth}", question, family.columns, nth):
                found = found | {"kind": kind}
    draft.set("events.columns", "loan_id", key[0] if len(key) == 1 else key, nth=nth)
    for field, name in found.items():
        draft.set("events.columns", field, name, nth=nth)
    if "kind" in found:
        codes = dict(family.codes(found["kind"]) or {})
        meaning = (lambda code: min(by_file[code])) if found["kind"] == FILE else meanings.event
        place(draft, "events.kind", codes, meaning, get_args(EventKind), nth)
    draft.reports_losses |= set(found) != {"date", "recovery"}


def _pattern(name: str, others: list[str]) -> str:
    """The name up to its first digit, so that next month's file fits too."""
    last = name.rsplit("/", 1)[-1]
    stem = re.sub(r"\.\w+$", "", last)
    start, rest = re.split(r"\d", stem)[0].rstrip("-_. "), undated(last)
    guesses = [glob.escape(start) + "*"] * (len(start) > 2) + [f"*{glob.escape(rest)}*"] * (len(rest) > 2)
    fitting = (
        p for p in guesses if name_matches(name, p) and not any(name_matches(other, p) for other in others)
    )
    return next(fitting, glob.escape(name))
