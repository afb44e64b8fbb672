"""Write a folder's `book.toml`: draft a mapping, try it on the files, and ask what they leave open."""

import errno
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import Note, collect_notes
from rollrate.panel.build import build_panel
from rollrate.settings import SETTINGS_FILE, Settings
from rollrate.tapes.deliveries import read_deliveries
from rollrate.tapes.drafting.document import Draft, Question
from rollrate.tapes.drafting.draft import draft_settings
from rollrate.tapes.drafting.survey import Family, survey
from rollrate.tapes.formats.sources import find_files

c = pl.col
Ask = Callable[[Question], str | None]
"""Gives one of the question's choices, or None to leave it open."""
# What a trial's rules say about the settings, where they apply to most of the balance.
_REMEDIES = {"rate_per_month": "tape.rate_period", "term_in_years": "tape.term_unit"}


@dataclass
class Outcome:
    text: str | None = None
    """The settings. None if the files need none."""
    summary: str = ""
    notes: list[Note] = field(default_factory=list)
    open: list[str] = field(default_factory=list)
    """What must be settled before the book can give its figures."""
    learnt: dict[str, str] = field(default_factory=dict)


def initialise(folder: Path, ask: Ask | None = None) -> Outcome:
    """Write the settings, even if some are left open. A `book.toml` that is there already is never replaced."""
    path = folder / SETTINGS_FILE
    if path.exists():
        raise InputError(
            f"{path} exists already. Check it with `rollrate inspect`, or rename it to start again."
        )
    files = find_files(folder)
    if not files:
        raise InputError(f"{folder} is empty: it holds no tapes. Put the loan tapes in it.")
    outcome = propose(folder, survey(files, Settings()), ask)
    if outcome.text:
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(outcome.text)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise
            raise InputError(
                f"{path} cannot be written: {error.strerror}. Copy the tapes to a folder of your own."
            ) from None
    return outcome


def propose(folder: Path, families: list[Family], ask: Ask | None = None) -> Outcome:
    """Draft and try settings until neither the trial nor the user has anything to add."""
    answers, asked = dict[str, str](), set[str]()
    with tempfile.TemporaryDirectory() as cache:
        while True:
            draft = draft_settings(families, answers)
            if ask and draft and (question := next((q for q in draft.questions if q.key not in asked), None)):
                asked.add(question.key)
                if answer := ask(question):
                    answers[question.key] = answer
                continue
            if draft is None and families:
                name = families[0].names[0]
                raise InputError(
                    f"{name} has no row of headings with loans below it. Export it again with headings."
                )
            questions = draft.questions if draft else []
            stand_ins = {question.key: question.stand_in for question in questions if question.stand_in}
            outcome = Outcome()
            if len(stand_ins) == len(questions):
                tried = draft_settings(families, answers | stand_ins) if stand_ins else draft
                outcome = _trial(folder, tried, Path(cache))
            if outcome.learnt.keys() <= answers.keys():
                if draft:
                    outcome.text = draft.text()
                    outcome.open[:0] = [question.text for question in questions]
                    outcome.notes[:0] = [Note("warning", text) for text in draft.warnings]
                return outcome
            answers = outcome.learnt | answers


def _trial(folder: Path, draft: Draft | None, cache: Path) -> Outcome:
    settings = Settings(**tomllib.loads(draft.text() if draft else ""))
    loans, whole = [], {}
    try:
        with collect_notes() as notes:
            for whole in build_panel(read_deliveries(folder, settings, cache), cache, settings):
                if "loans" in whole:
                    loans.append(whole["loans"]["standing", "state", "balance", "exit_balance", "net_loss"])
    except InputError as error:
        return Outcome(open=[str(error)])
    book, facts = pl.concat(loans), whole["book_facts"].row(0, named=True)
    rules = {row["rule"]: row for row in whole["quality"].iter_rows(named=True)}
    size = book.select(pl.coalesce("exit_balance", "balance").abs().sum()).item()
    learnt = {key: "yes" for rule, key in _REMEDIES.items() if (rules[rule]["balance"] or 0) > size / 2}
    if rules["vanished"]["n"]:
        learnt["leavers"] = f"{rules['vanished']['n']:,}"
    # A book of counts alone is whole as it is, and so is one whose leavers the user does not know the fate of.
    accepted = {
        "balances": not size,
        "exits": bool(draft and draft.answers.get("mapping.vanished") == "unknown"),
    }
    causes = [
        facts[f"withheld_{name}"] for name in ("balances", "exits", "schedule") if not accepted.get(name)
    ]
    problems = [f"{cause[0].upper()}{cause[1:]}." for cause in causes if cause]
    return Outcome(summary=_summary(book, facts), notes=notes, open=problems, learnt=learnt)


def _summary(loans: pl.DataFrame, facts: dict[str, Any]) -> str:
    """Totals to hold against the lender's own."""
    live = loans.filter(c("standing").is_in(["live", "carried"]))
    lost, repaid = loans.filter(state="liquidated"), loans.filter(c("state").is_in(["prepaid", "matured"]))
    parts = [f"{len(loans):,} loans, {facts['first_month']:%Y-%m} to {facts['cut_off']:%Y-%m}"]
    parts.append(
        f"{len(live):,} are live"
        + ("" if facts["withheld_balances"] else f" and owe {live['balance'].sum():,.2f}")
    )
    if not facts["withheld_exits"]:
        loss = (
            f", at a net loss of {lost['net_loss'].sum():,.2f}"
            if len(lost) == lost["net_loss"].count() > 0
            else ""
        )
        parts += [f"{len(repaid):,} were repaid", f"{len(lost):,} were liquidated{loss}"]
    return "; ".join(parts) + "."
