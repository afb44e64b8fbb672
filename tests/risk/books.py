"""Small books written by hand, and variations on built ones."""

import copy
from datetime import date

import polars as pl

from assets import risk
from assets.graph import STEP_OF
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.portfolio import Portfolio
from rollrate.macro.market import market_of
from rollrate.models.learning.model import Saved
from rollrate.months import shift_month
from rollrate.settings import Settings
from tests.support import book_in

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
    for name in ("monthly_loadings", "state_forecasts"):
        book.frames |= {table.name: [table.empty()] for table in STEP_OF[name].tables}
    return book


def variant(book, scenarios=None, **settings):
    """Shares the tables that come before the risk steps, and has its own settings."""
    other, own = copy.copy(book), {table.name for step in risk.STEPS for table in step.tables}
    other.frames = {name: parts for name, parts in book.frames.items() if name not in own}
    other.saved, other.notes, other.scenario_folder = dict(book.saved), {}, scenarios
    other.settings = Settings(**book.settings.model_dump(exclude_unset=True) | settings)
    return other


def crown(book, task, name, model):
    saved = Saved(task=task.name, name=name, model=model, cut_off=f"{book.facts.cut_off:%Y-%m}", version=1)
    book.save(task.champion_file, saved.model_dump_json().encode())


def contracts(book):
    """The live loans, as the engines take them."""
    loans = Portfolio(book.facts.cut_off, market_of(book)).shard(book, 0)
    return with_contract(loans, UsualTerms.of(loans, book.facts.asset_class))
