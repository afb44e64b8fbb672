"""Which of a book's figures its tapes cannot support, and why."""

from collections.abc import Iterator
from datetime import date
from itertools import islice

import polars as pl

from rollrate.notes import A_WHOLE_FIGURE, note
from rollrate.panel.audit import Audit
from rollrate.panel.coverage import Coverage
from rollrate.panel.rules import RULES
from rollrate.settings import Settings
from rollrate.settings.mapping import Mapping
from rollrate.tapes.deliveries import Tape

c = pl.col
_MATERIAL = 0.05
_MATERIAL_IN_A_TOTAL = 0.005
# Borrowers do pay more or less than they must, so it takes many of them to put the tape's terms in doubt.
_MANY_LOANS = 20
_FIGURES = {
    "balances": "Amounts of money, and all that rests on them,",
    "exits": "Roll rates, CPR, CDR, the models, cash flows, the allowance and capital",
    "schedule": "CPR, the models, cash flows, the allowance and capital",
    "projections": "Pools, severity, cash flows, the allowance and capital",
}


def summarise(loans: pl.DataFrame) -> pl.DataFrame:
    """What `reasons` needs to know of some loans."""
    live = c("standing").is_in(["live", "carried"])
    return loans.group_by("product", "state", "revolving", live=live).agg(
        loans=pl.len(),
        balance=c("balance").abs().sum(),
        unknown=c("balance").null_count(),
        unstated=c("unstated").sum(),
        size=pl.coalesce("exit_balance", "balance").abs().sum(),
    )


def reasons(
    loans: pl.DataFrame,
    audit: Audit,
    coverage: Coverage,
    settings: Settings,
    cut_off: date,
    currencies: list[str],
) -> dict[str, str | None]:
    """The `withheld_` columns of `book_facts`, each raised as a warning. `loans` comes from `summarise`."""
    found = {
        "balances": _balances(loans.filter("live"), audit, coverage, settings, cut_off, currencies),
        "exits": _exits(loans, audit),
        "schedule": _schedule(loans, audit),
        "projections": _projections(loans, audit),
    }
    withheld = {name: "; and ".join(causes) or None for name, causes in found.items()}
    for name, cause in withheld.items():
        if cause:
            note("warning", f"{_FIGURES[name]} are withheld: {cause}.", A_WHOLE_FIGURE)
    return {f"withheld_{name}": cause for name, cause in withheld.items()}


def _loans(count: int) -> str:
    return f"{count:,} loan{'' if count == 1 else 's'}"


def _balances(
    live: pl.DataFrame,
    audit: Audit,
    coverage: Coverage,
    settings: Settings,
    cut_off: date,
    currencies: list[str],
) -> Iterator[str]:
    total, count, unknown = (live[name].sum() for name in ("balance", "loans", "unknown"))
    material = _MATERIAL_IN_A_TOTAL * float(total)
    if not audit.has_balances:
        yield "the tape has no balances, so only counts are known; if it has some, map balance in book.toml"
    elif unknown > _MATERIAL * float(count):
        yield f"{unknown:,} of the {count:,} live loans have no balance; add it, or the amount lent, to the tape"
    if (unstated := live["unstated"].sum()) >= max(_MANY_LOANS, float(count) / 4):
        yield (
            f"{unstated:,} of the {count:,} live loans have no state in {cut_off:%Y-%m}; export it again, "
            "or if a blank means current, set mapping.blank_is_current = true"
        )
    if len(currencies) > 1:
        yield f"the tapes mix {' and '.join(currencies)}; give each currency a folder of its own"
    if audit.dropped[cut_off] > material:
        yield (
            f"lines that owe {audit.dropped[cut_off]:,.2f} in {cut_off:%Y-%m} share an id with others; "
            f"{audit.key_advice()}"
        )
    if audit.balances["shared_id"] > material:
        yield (
            f"the ids of {_loans(audit.counts['shared_id'])} collide between files; add what tells them "
            "apart to mapping.columns.loan_id"
        )
    far = audit.counts["restated_far"]
    if far >= _MANY_LOANS and audit.balances["restated_far"] > _MATERIAL * float(total):
        yield f"the ids of {_loans(far)} seem to collide between files; see the warning on them"
    if settings.mapping:
        yield from islice(_partial_reports(audit.tapes, coverage, settings.mapping, cut_off, material), 1)


def _partial_reports(
    tapes: list[Tape], coverage: Coverage, mapping: Mapping, cut_off: date, material: float
) -> Iterator[str]:
    """Where leavers count as closed, a mass of them that never came back puts every later month in doubt."""

    def remedy(month: date) -> str:
        return (
            f'export it again or set as_of to the month before, or if it is whole, add "{month:%Y-%m}" to '
            "mapping.complete, and list any loans that were sold under [events]"
        )

    for month, product, gone, listed in coverage.exodus:
        if month == cut_off or mapping.vanished == "closed":
            loans = " ".join(filter(None, (f"{gone:,} of {listed:,}", product, "loans")))
            yield f"the report of {month:%Y-%m} seems partial, as {loans} are gone; {remedy(month)}"
    for tape in tapes if cut_off not in mapping.complete else ():
        if any(
            wrong.month == cut_off and abs(wrong.stated - wrong.found) > material
            for wrong in tape.wrong_totals
        ):
            yield f"{tape.file} does not add up to its own total; {remedy(cut_off)}"


def _exits(loans: pl.DataFrame, audit: Audit) -> Iterator[str]:
    def count(*states: str) -> int:
        return int(loans.filter(c("state").is_in(states))["loans"].sum())

    counts, liquidated = audit.counts, count("liquidated")
    if counts["vanished"] > 2 * _MATERIAL * count("prepaid", "matured", "liquidated"):
        yield (
            f"{_loans(counts['vanished'])} left the tape with no sign of how; if they closed, set mapping.vanished = "
            '"closed" and list the charge-offs under [events] in book.toml'
        )
    if counts["left_late"] > liquidated:
        yield (
            f"{_loans(counts['left_late'])} left the tape 90 or more days late with no charge-off; list their "
            "charge-offs, or their payoffs, under [events] in book.toml"
        )
    if audit.balances["term_in_years"] > _MATERIAL * float(loans["size"].sum()):
        yield 'terms seem to be in years, so payoffs look like maturities; set tape.term_unit = "years"'
    if audit.unmatched > 2 * _MATERIAL * liquidated:
        yield (
            f"{audit.unmatched:,} charge-offs match no loan on the tape; check that events.columns.loan_id gives the "
            "same ids as mapping.columns.loan_id"
        )


def _schedule(loans: pl.DataFrame, audit: Audit) -> Iterator[str]:
    size = float(loans["size"].sum())
    for name in ("rate_per_month", "term_in_years", "behind_schedule", "ahead_of_schedule"):
        rule, count = RULES[name], audit.counts[name]
        share, fewest = (2 * rule.tolerated, _MANY_LOANS) if rule.tolerated else (_MATERIAL, 1)
        if audit.balances[name] > share * size and count >= fewest:
            yield (
                f"the balances of {_loans(count)} do not follow their rate, term and instalment; see the "
                f"warning on {name}"
            )


def _projections(loans: pl.DataFrame, audit: Audit) -> Iterator[str]:
    total = float(loans.filter("live")["balance"].sum())
    if audit.balances["balloon_unknown"] > _MATERIAL * total:
        yield "the lump sums of the balloon loans are not known; map instalment or amortisation_term in book.toml"
