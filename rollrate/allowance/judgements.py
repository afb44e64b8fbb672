"""What management decides: loans that are assessed one by one, and adjustments to the pools."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

import polars as pl

from rollrate.allowance.ecl import AMOUNTS, INDIVIDUAL, STANDARD
from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.settings import Settings
from rollrate.settings.allowance import STANDARDS, EclSettings, Individual
from rollrate.settings.base import suggest
from rollrate.tables import Column, Table

c = pl.col

ALLOWANCE_ADJUSTMENTS = Table(
    "allowance_adjustments",
    "Management's adjustments, and the loans that it assessed one by one.",
    (
        STANDARD,
        PRODUCT,
        Column("kind", "text", "Which of the two.", ("adjustment", INDIVIDUAL)),
        Column("entry", "count", "Its place among those of its kind in book.toml, from 1."),
    ),
    (
        Column("loan_id", "text", "The loan that was assessed."),
        Column("balance", "money", "What that loan owes, or the product's pool."),
        Column("amount", "money", "What it adds to the allowance."),
        Column("reason", "text", "The reason given."),
    ),
)


def check_names(panel: Panel, live: pl.LazyFrame, settings: Settings) -> None:
    """Refuse a product or a loan that the book does not have, and warn of a loan that is no longer live."""
    ecl, products = settings.ecl, sorted({*panel.classes, *settings.products})
    named: dict[str, list[str | None]] = {
        "methods": list(ecl.methods),
        "adjustments": [each.product for each in ecl.adjustments],
    }
    for setting, names in named.items():
        for name in names:
            if name is not None and name not in products:
                raise InputError(
                    f"book.toml: ecl.{setting}: there is no product {name}. {suggest(name, products)}"
                )
    counts = Counter(each.loan_id for each in assessed(ecl, panel.facts.cut_off))
    owing = live.select("loan_id").filter(c("loan_id").is_in(list(counts))).collect().to_series()
    for loan_id, count in counts.items():
        if count > 1:
            raise InputError(
                f"book.toml: ecl.individual assesses the loan {loan_id} {count} times in "
                f"{panel.facts.cut_off:%Y-%m}. Keep one, or give each its first_month and last_month."
            )
        if loan_id in owing:
            continue
        # A look back may come before the loan was made.
        if not settings.as_of and panel.loans.filter(loan_id=loan_id).collect().is_empty():
            raise InputError(
                f"book.toml: ecl.individual: there is no loan {loan_id}. Write its id as the table `loans` has it."
            )
        note(
            "warning",
            f"The loan {loan_id} in ecl.individual owes nothing at the cut-off, so it has no allowance.",
        )


def assessed(settings: EclSettings, month: date) -> list[Individual]:
    return [each for each in settings.individual if each.applies(month)]


def with_assessments(loans: pl.DataFrame, entries: Sequence[Individual]) -> pl.DataFrame:
    """Gives these loans the allowance that management set, under both standards."""
    amounts = {each.loan_id: each.amount for each in entries if each.amount is not None}
    cover = {
        each.loan_id: max(each.collateral - each.costs, 0.0)
        for each in entries
        if each.collateral is not None
    }
    stated, covered = (
        c("loan_id").replace_strict(given, default=None, return_dtype=pl.Float64)
        for given in (amounts, cover)
    )
    own = pl.coalesce(stated, c("balance") - covered).clip(0, c("balance"))
    return loans.with_columns(pl.coalesce(own, column).alias(column) for column in AMOUNTS.values())


def list_adjustments(loans: pl.DataFrame, settings: EclSettings, month: date) -> pl.DataFrame:
    """The table, from the rows of `allowance` or their `subtotals`."""
    in_pool = c("balance").filter(c("method") != INDIVIDUAL).sum()
    pools = dict(loans.group_by("product").agg(in_pool).sort("product").rows())
    rows = []
    for number, each in enumerate(settings.adjustments, 1):
        chosen = pools if each.product is None else {each.product: pools.get(each.product, 0.0)}
        total = sum(chosen.values())
        for product, balance in chosen.items() if each.applies(month) else ():
            share = balance / total if total else 1 / len(chosen)
            amount = (each.rate or 0.0) * balance + (each.amount or 0.0) * share
            rows += [
                (standard, product, "adjustment", number, None, balance, amount, each.reason)
                for standard in ([each.standard] if each.standard else STANDARDS)
            ]
    entries = {
        each.loan_id: (n, each.reason) for n, each in enumerate(settings.individual, 1) if each.applies(month)
    }
    alone = loans.filter(method=INDIVIDUAL).select("product", "loan_id", "balance", "allowance")
    for product, loan_id, balance, amount in alone.rows():
        number, reason = entries[loan_id]
        rows += [(name, product, INDIVIDUAL, number, loan_id, balance, amount, reason) for name in STANDARDS]
    table = pl.DataFrame(rows, schema=ALLOWANCE_ADJUSTMENTS.schema, orient="row")
    return table.sort("standard", "product", "kind", "entry")
