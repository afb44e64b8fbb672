"""The `[tape]` settings that all of a lender's files settle together, where one file alone might not."""

import re
from collections.abc import Mapping

import polars as pl

from rollrate.tapes.drafting.document import Draft
from rollrate.tapes.drafting.survey import Family
from rollrate.tapes.drafting.vocabulary import words
from rollrate.tapes.formats.dates import is_day_first, is_placeholder, order_in_doubt
from rollrate.tapes.formats.numbers import decimal_mark

Sources = Mapping[str, tuple[Family, str]]
"""Each mapped field's files and heading."""
_SIGNS = {"$": "USD", "£": "GBP", "€": "EUR"}
_RATIOS = (
    ("rate_unit", ("rate", "original_rate"), 0.5),
    ("ltv_unit", ("ltv",), 3),
    ("ratio_unit", ("dti",), 1.5),
)


def date_order(draft: Draft, families: list[Family]) -> bool | None:
    texts = set[str]()
    for family in families:
        texts.update(
            t for name in family.columns if "date" in family.kinds(name) for t in family.values(name).unique()
        )
        labels = [
            *family.names,
            *family.columns,
            *(title for sheet in family.sheets for title in sheet.titles),
        ]
        texts.update(re.findall(r"(?<![\d.-])\d\d?[-_./]\d\d?[-_./]\d{4}(?!\d)", " ".join(labels)))
    texts = {text for text in texts if not is_placeholder(text)}
    if not (example := order_in_doubt(texts)):
        return None
    order = is_day_first(texts, False)
    if order is None:
        question = f"Does {example} have its day first? Set day_first to true or false."
        answer = draft.ask("tape", "day_first", question, ("true", "false"))
        order = None if answer is None else answer == "true"
    if order is not None:
        draft.set("tape", "day_first", order, f"as in {example}")
    return order


def decimal(draft: Draft, families: list[Family]) -> None:
    texts = [
        sheet.rows[name].drop_nulls().head(500)
        for family in families
        for sheet in family.sheets
        for name in sheet.rows.columns
        if sheet.grid.kind == "text"
        and name in family.columns
        and family.kinds(name) & {"number", "date"} == {"number"}
    ]
    amounts = pl.concat([pl.Series(dtype=pl.String), *texts])
    mark, doubtful = decimal_mark(amounts, amounts.clear())
    has_commas = all(sheet.grid.separator == "," for family in families for sheet in family.sheets)
    if doubtful and not has_commas:
        mark = draft.ask(
            "tape", "decimal", f'Which is the decimal mark in {doubtful}? Set decimal to "." or ",".', ".,"
        )
    if mark == "," or (mark and doubtful):
        draft.set("tape", "decimal", mark)


def term_in_years(draft: Draft, sources: Sources, day_first: bool | None) -> bool:
    """Going by the heading, by the time from origination to maturity, or by a trial of the balances."""
    if "term" not in sources:
        return False
    family, name = sources["term"]
    dates = [
        sources[field][1]
        for field in ("origination_month", "maturity_month")
        if sources.get(field, [None])[0] is family
    ]
    if len(dates) == 2:
        start, end = (family.dates(each, day_first) for each in dates)
        years = (end - start).dt.total_days() / 365.25
        if 2 * ((years - family.numbers(name)).abs() < 0.5).sum() > years.count():
            return True
    return "years" in words(name) or "tape.term_unit" in draft.answers


def units(draft: Draft, sources: Sources, day_first: bool | None) -> None:
    for setting, fields, most in _RATIOS:
        for family, name in [sources[field] for field in fields if field in sources][:1]:
            values = family.numbers(name)
            if isinstance(typical := values.filter(values > 0).median(), float):
                signed = family.values(name).str.contains("%").any()
                unit = "percent" if typical > most or signed else "fraction"
                draft.set("tape", setting, unit, f"typically {typical:g}")
    if (
        "rate" in sources and {"month", "monthly", "pm"} & set(words(sources["rate"][1]))
    ) or "tape.rate_period" in draft.answers:
        draft.set("tape", "rate_period", "month", "the rate is for a month")
    if term_in_years(draft, sources, day_first):
        draft.set("tape", "term_unit", "years")
    if "balance" in sources:
        family, name = sources["balance"]
        text = " ".join([name, *family.sheets[0].titles]).lower().replace("_", " ")
        if found := re.search(
            r"(?<![\d,.])000'?s\b|['’$£€]000\b(?![,.]\d)|\b(thousands|millions|cents)\b", text
        ):
            draft.set("tape", "amount_unit", found[1] or "thousands", f"the tape says {found[0]}")


def currency(sources: Sources) -> str | None:
    """The one currency that the balances, their heading or the title show. A dollar sign is taken for US dollars."""
    if "balance" not in sources:
        return None
    family, name = sources["balance"]
    text = " ".join([name, *family.sheets[0].titles, *family.values(name).head(50)])
    coded = set(re.findall(r"(?<![A-Z])(USD|EUR|GBP|CAD|AUD|NZD|CHF)(?![A-Z])", text.upper()))
    found = coded or {code for sign, code in _SIGNS.items() if sign in text}
    return found.pop() if len(found) == 1 else None


def missing_codes(family: Family, name: str, is_score: bool) -> list[int]:
    """Runs of nines, and negative ones, that stand far from the rest of a column."""
    values = family.numbers(name).drop_nulls().unique()
    suspects = [v for v in values if re.fullmatch(r"-1|-?9{2,}" + "|0" * is_score, f"{v:.15g}")]
    rest = values.filter(~values.is_in(suspects)).to_list()
    if not rest:
        return []
    low, high = (min(rest) / 2, max(rest) * 1.15) if is_score else (min(0, *rest), 5 * max(rest))
    return sorted(int(value) for value in suspects if not low <= value <= high)
