"""Measures the forecasts for the manual: python -m tests.trials.forecasts TRIAL FOLDER

The trials are the functions that `TRIALS` lists. Synthetic books are kept in the folder.
"""

import sys
import warnings
from dataclasses import replace
from datetime import date
from pathlib import Path

import polars as pl

import rollrate
from rollrate.cashflows.contracts import with_contract
from rollrate.cashflows.engine import project
from rollrate.cashflows.plan import PART_PREPAYMENTS
from rollrate.errors import TooLittleData
from rollrate.macro.market import Market
from rollrate.macro.scenario import apply_scenario
from rollrate.macro.series import read_macro
from rollrate.models.transition.task import TransitionTask
from rollrate.products import CLASSES
from rollrate.synthetic import write_book
from rollrate.synthetic.months import month_number
from tests.risk.books import crown, without_models
from tests.support import book_in, given, sample
from tests.trials.truth import outlook

c = pl.col
FLOWS = ("prepaid", "defaulted", "loss")


def synthetic(folder, layout, loans, draw, **settings):
    out = folder / f"{layout}-{loans}-{draw}"
    if not out.exists():
        write_book(out, layout, loans, draw)
    return book_in(out / "tapes", out / "macro", projection={"paths": 0}, **settings)


def with_logit(book):
    """Spares the networks and the origins."""
    try:
        crown(
            without_models(book),
            "monthly",
            "logit",
            TransitionTask.fitters["logit"](given(book, "transition_task").split()),
        )
    except TooLittleData:
        without_models(book)
    return book


def with_hindsight(book, *horizons):
    """The loans, and their projections along what the book's macro files say happened after its cut-off."""
    panel = given(book, "panel")
    plan = given(book, "premises").valuer(panel).plan
    [own] = plan.products.values()
    later = replace(panel, facts=replace(panel.facts, cut_off=date(2100, 1, 1)))
    market = Market.of(read_macro(book.folders.macro, book.settings.macro), later)
    loans = with_contract(plan.portfolio.described(panel.shards[0]), own.usual)
    return loans, [
        project(
            loans, own.transitions, market, own.severity, partial=own.value(PART_PREPAYMENTS), horizon=months
        )
        for months in horizons
    ]


def calm(folder):
    """Forecast over truth, for mortgages fitted to 2017 and given the bust."""
    for seed in range(5):
        _, [found] = with_hindsight(
            with_logit(synthetic(folder, "fannie", 10_000, seed, as_of="2017-12")), 60
        )
        truth = outlook("fannie", 10_000, seed, None, start=month_number(2017, 12), months=60, replicas=20)
        for months in (36, 60):
            true = truth.filter(c("month") <= months)
            yield seed, months, {name: found.flows[name][:months].sum() / true[name].sum() for name in FLOWS}


def prime(_):
    """Freddie Mac's loans of 2006, as a book of one month, along the real path."""
    rows = pl.read_parquet(sample("freddie-originations") / "sample_2006.parquet").gather_every(10)
    made = c("FirstPaymentDate").cast(pl.String).str.to_date("%Y%m").dt.offset_by("-2mo")
    frame = rows.select(
        loan_id="LoanSeqNumber",
        month=date(2006, 12, 1),
        origination_month=made,
        balance="OrigUPB",
        original_balance="OrigUPB",
        rate=c("OrigInterestRate") / 100,
        ltv=pl.when(c("OrigLTV") < 200).then(c("OrigLTV") / 100),
        term="OrigLoanTerms",
        region="PropertyState",
        days_late=0,
    ).filter(c("origination_month") <= c("month"))
    book = rollrate.Book.from_frame(
        frame, asset_class="mortgage", currency="USD", macro=sample("macro")
    )._results
    loans, found = with_hindsight(book, 12, 24, 36, 48)
    reached = [0, *(each.loans["pd_lifetime"].dot(loans["balance"]) for each in found)]
    for year in range(4):
        flows = found[-1].flows.slice(12 * year, 12)
        hazard = (reached[year + 1] - reached[year]) / flows["begin_balance"].sum()
        yield (
            2007 + year,
            {"hazard, %": 100 * hazard, "severity": flows["loss"].sum() / flows["defaulted"].sum()},
        )


def stress(_):
    """Severely adverse over baseline, for a month of current loans of each class."""
    for lending in CLASSES:
        terms = {"mortgage": 360, "home_equity": 240, "card": None}
        frame = pl.DataFrame(
            {"score": range(620, 820, 10), "ltv": [0.6 + 0.02 * n for n in range(20)]}
        ).with_columns(
            loan_id=c("score").cast(pl.String),
            month=date(2025, 12, 1),
            origination_month=date(2024, 12, 1),
            term=pl.lit(terms.get(lending.name, 72), pl.Int64),
            balance=10_000.0,
            original_balance=10_000.0,
            rate=0.065,
            days_late=0,
        )
        book = rollrate.Book.from_frame(frame, asset_class=lending.name, scenarios=sample("scenarios-2026"))
        base, severe = (
            book._results["projection"].filter(scenario=name)["loss"]
            for name in ("baseline", "severely_adverse")
        )
        yield (
            lending.name,
            {"27 months": severe[:27].sum() / base[:27].sum(), "life": severe.sum() / base.sum()},
        )


def demo(folder):
    """The demo's mortgages beside their truth."""
    book = synthetic(folder, "fannie", 4_000, 0)
    for name, scenario in given(book, "named_scenarios").items():
        market = apply_scenario(given(book, "market"), scenario, book.facts.cut_off, book.settings.projection)
        yield name, book["projection_summary"].filter(scenario=name).select(FLOWS).row(0, named=True)
        yield (
            "truth",
            outlook("fannie", 4_000, 0, market, replicas=100).drop("month").sum().row(0, named=True),
        )


def seeds(folder):
    """One book's results under five values of `seed`."""
    for layout in ("fannie", "lendingclub"):
        for seed in range(5):
            book = synthetic(folder, layout, 3_000, 0, seed=seed)
            figures = {
                "ifrs9": book["allowance"]["allowance"].sum(),
                "loss": book["projection_summary"]["loss"][0],
            }
            yield layout, seed, book["monthly_model"]["model"][0], figures


def lifetime_truth(book):
    return pl.read_parquet(book.folders.tapes.parent / "truth" / "products.parquet").select(
        "product", "lifetime_loss"
    )


def products(folder):
    """Each product's lifetime loss over its truth."""
    for seed in range(3):
        book = with_logit(synthetic(folder, "lender", 20_000, seed))
        losses = (
            book["projection_by_product"].filter(scenario="baseline").group_by("product").agg(c("loss").sum())
        )
        rows = lifetime_truth(book).join(losses, on="product").sort("product")
        yield seed, dict(rows.select("product", c("loss") / c("lifetime_loss")).rows())


def coverage(folder):
    """Whether the range holds the true lifetime loss: of the book, and of how many of its six products."""
    for seed in range(100, 120):
        book = with_logit(
            synthetic(folder, "lender", 3_000, seed, ecl={"weights": {"baseline": 1}, "discounted": False})
        )
        truth = lifetime_truth(book)
        low, high = book["allowance_range"].filter(standard="cecl")["low", "high"].row(0)
        rows = book["allowance_range_by_product"].filter(standard="cecl").join(truth, on="product")
        held = rows.select(c("lifetime_loss").is_between("low", "high").sum()).item()
        yield (
            seed,
            low <= truth["lifetime_loss"].sum() <= high,
            {"products": held, "high over low": high / low},
        )


TRIALS = {trial.__name__: trial for trial in (calm, prime, stress, demo, seeds, products, coverage)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for *labels, figures in TRIALS[sys.argv[1]](Path(sys.argv[2])):
        print(*labels, *(f"{name} {value:,.3f};" for name, value in figures.items()), flush=True)
