"""The tables of `book.toml` that place a lender's codes: statuses, exits and the like."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import get_args

import polars as pl

from rollrate.settings.mapping import Exit
from rollrate.tapes.drafting import meanings
from rollrate.tapes.drafting.document import Draft
from rollrate.tapes.formats.layout import code_form

c = pl.col
_LIVE = ("current", "dpd30", "dpd60", "dpd90")
_EXITS = get_args(Exit)


def place(
    draft: Draft,
    table: str,
    codes: Mapping[str, int],
    meaning: Callable[[str], str | None],
    choices: Sequence[str],
    nth: int = 0,
) -> set[str]:
    """Lists each code under its meaning, asks about the rest, and gives the meanings that occur."""
    groups, unplaced = defaultdict(list), []
    for code in sorted(codes):
        found = meaning(code) or draft.answers.get(f"{table}.{code}")
        groups[found].append(code) if found else unplaced.append(code)
    for choice in choices:
        if groups[choice] or unplaced:
            draft.set(table, choice, groups[choice], nth=nth)
    for code in unplaced:
        draft.ask(table, code, f'What does the code "{code}" mean ({codes[code]:,} rows)?', choices, nth)
    return {choice for choice in choices if groups[choice]}


def states(
    draft: Draft, field: str, codes: Mapping[str, int], rows: pl.DataFrame, has_lateness: bool
) -> None:
    """`rows` are in order, with each one's `loan`, `code`, `balance` and `days` late where those are known."""
    spelt = {code_form(code): code for code in codes}
    rows = rows.with_columns(
        c("code").replace(
            {text: spelt.get(code_form(text), text) for text in rows["code"].drop_nulls().unique()}
        )
    )
    has_next = c("loan") == c("loan").shift(-1)
    seen = (
        rows.with_columns(
            moves=has_next
            & ((c("code").ne_missing(c("code").shift(-1))) | (c("balance").shift(-1) < c("balance")))
            & (c("balance").shift(-1).fill_null(1) > 0)
        )
        .group_by("code")
        .agg(
            moves=c("moves").fill_null(False).mean(),
            empty=(c("balance").fill_null(0) <= 0).mean(),
            late=(c("days") >= 30).any(),
        )
    )
    facts = {row["code"]: row for row in seen.iter_rows(named=True)}
    commonest = max(codes, key=lambda code: codes[code], default=None)
    knows_losses = draft.reports_losses or any(meanings.status(code) == "liquidated" for code in codes)
    has_balances = rows["balance"].count() > 0

    def meaning(code: str) -> str | None:
        said, fact = meanings.status(code), facts.get(code, {"moves": 0, "empty": 0, "late": False})
        if said == "ended":
            # "Paid" may be this month's instalment, and "Closed" may be a charge-off.
            sure = has_balances and fact["empty"] > 0.9 and (knows_losses or code_form(code) == "PAID")
            said = "prepaid" if sure else None
        if said in _EXITS:
            return said if fact["moves"] < 0.5 or (has_balances and fact["empty"] > 0.9) else None
        if field == "exit":
            return (
                "none" if said in ("open", *_LIVE) or (fact["moves"] > 0.5 and fact["empty"] < 0.5) else None
            )
        if (
            said is None
            and code_form(commonest or "") == "0"
            and code.isdecimal()
            and int(code) <= 24
            and fact["empty"] * has_balances < 0.9
        ):
            said = _LIVE[min(int(code), 3)]
        if (
            said is None
            and (code == commonest or fact["moves"] > 0.1)
            and code_form(code) == "C"
            and fact["empty"] * has_balances < 0.5
        ):
            said = "current"
        if said == "current" and fact["late"]:
            return "open"
        is_open = said == "open" or (
            said is None and fact["empty"] < 0.5 and (fact["moves"] > 0 or code == commonest)
        )
        return ("open" if has_lateness else None) if is_open else said

    choices = (
        [*_LIVE, *["open"] * has_lateness, *_EXITS, "unknown"] if field == "status" else [*_EXITS, "none"]
    )
    draft.reports_losses |= "liquidated" in place(draft, f"mapping.{field}", codes, meaning, choices)
