"""Which column names a lender's products, and what class of lending they and the book are."""

from collections.abc import Mapping
from itertools import chain, count

import polars as pl

from rollrate.products import class_names
from rollrate.tapes.drafting import meanings, spellings
from rollrate.tapes.drafting.document import Draft, bare_key
from rollrate.tapes.drafting.spellings import Sources
from rollrate.tapes.drafting.survey import Family
from rollrate.tapes.formats.layout import FILE, GROUP

_ON_HOMES = ("mortgage", "home_equity")
# A loan this long is nearly always secured on a home. With no terms, size is all there is to go by.
_MORTGAGE_MONTHS, _MORTGAGE_BALANCE = 150, 50_000


def column(tape: Family, found: Mapping[str, str]) -> str | None:
    """The column that a heading proposed, unless it holds bare codes and another spells them out.

    With neither, the group headings or the files' names may tell.
    """

    def in_words(name: str) -> bool:
        labels = list(tape.codes(name) or ())
        named = [label for label in labels if meanings.lending_class(label)]
        return len(labels) > 1 and 2 * len(named) > len(labels)

    if not (coded := found.get("product")):
        return next(
            (name for name in (GROUP, FILE) if in_words(name) and not tape.rows[name].has_nulls()), None
        )
    if any(map(meanings.lending_class, tape.codes(coded) or ())):
        return coded
    descriptions = [
        name
        for name in tape.columns
        if name not in found.values()
        and tape.is_everywhere(name)
        and in_words(name)
        and tape.rows[name].null_count() <= tape.rows[coded].null_count()
        and tape.rows.n_unique([coded, name]) == tape.rows[coded].n_unique()
    ]
    return max(descriptions, key=lambda name: tape.rows[name].n_unique(), default=coded)


def describe(draft: Draft, tape: Family, sources: Sources, day_first: bool | None) -> None:
    classes = _tables(draft, *sources["product"]) if "product" in sources else {}
    secured, why = _is_secured(draft, tape, sources, classes, day_first)
    draft.set("mapping", "asset_class", "mortgage" if secured else "consumer", why)


def _tables(draft: Draft, family: Family, heading: str) -> dict[str, str]:
    """Writes a table for each product, if the words of any give its class. Returns the class of each code."""
    codes = sorted(family.codes(heading) or ())
    if not any(map(meanings.lending_class, codes)):
        return {}
    classes, names = {}, set[str]()
    for code in codes:
        stem = bare_key(code)
        name = next(name for name in chain([stem], (f"{stem}_{n}" for n in count(2))) if name not in names)
        names.add(name)
        table, choices = f"products.{name}", class_names()
        question = f'Which class of lending is "{code}"? Set class to one of {", ".join(choices)}.'
        if found := meanings.lending_class(code) or draft.ask(
            table, "class", question, choices, stand_in="consumer"
        ):
            draft.set(table, "class", found)
            classes[code] = found
        if found == "home_equity" and meanings.names_a_term_loan(code):
            draft.set(table, "revolving", False, "going by its name, these are no lines of credit")
        draft.set(table, "codes", [code])
    return classes


def _is_secured(
    draft: Draft, tape: Family, sources: Sources, classes: dict[str, str], day_first: bool | None
) -> tuple[bool, str]:
    """Whether the book is mostly home loans, and how that is known."""
    found = {field: name for field, (family, name) in sources.items() if family is tape}
    balances = tape.numbers(found["balance"]) if "balance" in found else None
    if classes:
        family, name = sources["product"]
        weights = balances if family is tape and balances is not None else pl.Series([1.0] * len(family.rows))
        on_homes = family.rows[name].is_in([code for code, kind in classes.items() if kind in _ON_HOMES])
        return 2 * weights.filter(on_homes).sum() > weights.sum(), "most of the balance"
    if named := meanings.lending_class(" ".join([tape.names[0], *tape.sheets[0].titles])):
        return named in _ON_HOMES, "going by the tape's name"
    months = None
    if "term" in sources:
        family, name = sources["term"]
        months = family.numbers(name) * (12 if spellings.term_in_years(draft, sources, day_first) else 1)
    elif {"origination_month", "maturity_month"} <= set(found):
        start, end = (
            tape.dates(found[field], day_first) for field in ("origination_month", "maturity_month")
        )
        months = (end - start).dt.total_days() / 30.4
    large = balances is not None and 2 * (balances > _MORTGAGE_BALANCE).sum() > len(tape.rows)
    if months is None or not months.count():
        return large, 'a guess from the balances; "mortgage" or "consumer"'
    long = 2 * (months > _MORTGAGE_MONTHS / (1.5 if large else 1)).sum() > months.count()
    return long, 'a guess from the terms; "mortgage" or "consumer"'
