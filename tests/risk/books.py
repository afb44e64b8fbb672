"""Small books written by hand, and variations on built ones."""

from datetime import date

import polars as pl

from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.portfolio import Portfolio
from rollrate.models.learning.model import Saved
from rollrate.months import shift_month
from rollrate.settings import Settings
from rollrate.steps.graph import STEP_OF
from rollrate.steps.memory import MemoryResults
from tests.support import book_in, given, put, share

NOW = date(2024, 6, 1)
_MAPPING = """
[mapping]
asset_class = "mortgage"
currency = "EUR"
[mapping.repayment]
annuity = ["annuity"]
linear = ["linear"]
interest_only = ["interest_only"]
balloon = ["balloon"]
[mapping.exit]
prepaid = ["prepaid"]
liquidated = ["liquidated"]
[mapping.columns]
"""


def loan(name, balance=1200.0, rate=0.12, left=12, kind="annuity", late=0, month=NOW, age=0, **more):
    """A row of a tape. The loan is new unless it has an `age`, and matures `left` months after `NOW`."""
    return {
        "loan_id": name,
        "month": month,
        "balance": balance,
        "original_balance": balance,
        "rate": None if rate is None else 100 * rate,
        "months_late": late,
        "origination_month": shift_month(NOW, -age),
        "first_payment_month": shift_month(NOW, 1 - age),
        "maturity_month": None if left is None else shift_month(NOW, left),
        "repayment": kind,
        "exit": None,
    } | more


def write_tape(folder, rows, **settings):
    tape = pl.DataFrame(rows, infer_schema_length=None)
    tape.write_csv(folder / "tape.csv")
    (folder / "book.toml").write_text(_MAPPING + "".join(f'{name} = "{name}"\n' for name in tape.columns))
    return without_models(book_in(folder, **settings))


def without_models(book):
    """Marks the slow fits as done, with nothing to show."""
    for name in ("monthly_model", "state_model"):
        put(book, **{name: STEP_OF[name].tables[0].empty()})
    return book


def variant(book, scenarios=None, **settings):
    """Shares the tables and any champions that come before the cash flows, and has its own settings."""
    chosen = Settings(**book.settings.model_dump(exclude_unset=True) | settings)
    other = MemoryResults("book", book.folders.tapes, book.folders.macro, scenarios, chosen)
    share(book, other, "features", "transitions", "labels")
    for step in (STEP_OF["monthly_model"], STEP_OF["state_model"]):
        if step.name in book.held:
            other.keep(step, book.held[step.name])
    return other


def crown(book, task, name, model):
    saved = Saved(task=task, name=name, model=model, cut_off=f"{book.facts.cut_off:%Y-%m}", version=1)
    book.held.pop(STEP_OF[f"{task}_model"].name, None)
    put(book, **{f"{task}_champion": saved})


def contracts(book):
    """The live loans, as the engines take them."""
    loans = Portfolio(book.facts.cut_off, given(book, "market")).described(given(book, "panel").shards[0])
    return with_contract(loans, UsualTerms.of(loans, book.facts.lending))
