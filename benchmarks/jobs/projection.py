"""Expected cash flows of 100,000 mortgages over 360 months, under a monthly logit.

The logit is made up, and as large as a big book's: 14 moves, splines in five moving inputs, and seasons.
The rival has one thread. Ours has two.
"""

from collections.abc import Iterator
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.harness import Ratio, agree, timed
from benchmarks.rivals import numpy_projection as rival
from rollrate.basis import Basis
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.engine import Projection, project
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import from_model
from rollrate.features.build import derive
from rollrate.fields import FIELDS
from rollrate.macro.market import END, OWN, START, Market
from rollrate.macro.scenario import place_of
from rollrate.models.learning.design import CALENDAR_MONTH, Design, Term
from rollrate.models.solvers.blas import one_thread
from rollrate.models.transition.logit import Equation, MonthlyLogit
from rollrate.months import add_months
from rollrate.panel.states import CHAIN

c = pl.col
_NOW, _MONTHS, _TERM, _SEVERITY = date(2025, 12, 1), 360, 480, 0.3
_REGIONS = ("CA", "TX", "FL", "NY", "IL", "OH", "GA", "WA", "AZ", "CO")
# Each move's typical odds, by places in `CHAIN`.
_MOVES = {
    **{(0, 1): 0.007, (0, 4): 0.012, (1, 0): 0.8, (1, 2): 0.4, (1, 4): 0.03, (2, 0): 0.5, (2, 1): 0.5},
    **{(2, 3): 1.2, (2, 4): 0.03, (3, 0): 0.05, (3, 1): 0.005, (3, 2): 0.01, (3, 4): 0.01, (3, 5): 0.03},
}
_KNOTS = {
    "age": np.array([0.0, 6, 12, 18, 24, 36, 48, 60, 84, 120, 180, 240]),
    "incentive": np.linspace(-0.03, 0.03, 10),
    "unemployment": np.linspace(0.03, 0.1, 10),
    "house_price_change": np.linspace(-0.3, 1.5, 10),
    "indexed_ltv": np.linspace(0.1, 1.2, 10),
}


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    count, rng = max(round(100_000 * scale), 100), np.random.default_rng(0)
    economy, now = _economy(rng), place_of(_NOW)
    loans, model = _loans(rng, count, economy["prices"]), _logit(rng)
    ahead = {name: values[now:] for name, values in economy.items()}
    market, transitions = _market(economy), from_model(_as_ours(model), "made up")
    rows, severity = _rows(loans), Severity(mean=_SEVERITY, basis=Basis("assumed", "made up"))

    def ours() -> Projection:
        portfolio = with_contract(derive(rows, market), UsualTerms(0, 0))
        return project(portfolio, transitions, market, severity, horizon=_MONTHS, threads=2)

    with one_thread():
        theirs = timed(lambda: rival.project(loans, ahead, model, _SEVERITY, _MONTHS), repeats=2)
    mine = timed(ours, repeats=3)
    flows = mine.answer.flows.select("scheduled_principal", "prepaid", "defaulted", "interest").to_numpy()
    pairs = zip((flows, mine.answer.loans["ecl_lifetime"].to_numpy()), theirs.answer, strict=True)
    gap = max(np.max(np.abs(a - b) / np.maximum(np.abs(b), 1)) for a, b in pairs)
    agreement = agree("monthly flows and each loan's loss, as shares,", gap, 1e-4)
    job = f"projection with the logit, {count:,} loans × {_MONTHS} months, two threads"
    yield Ratio(job, "vectorised NumPy", mine.seconds, theirs.seconds, 15, agreement)


def _economy(rng: np.random.Generator) -> dict[str, rival.Array]:
    """Cycles over all the months that a market holds, each region at its own phase."""
    t = np.arange(END - START, dtype=float)
    cycle = np.sin(t[:, None] / 20 + rng.uniform(0, 2, len(_REGIONS)))
    return {
        "month": t % 12 + 1,
        "market_rate": 0.05 + 0.015 * np.sin(t / 15),
        "unemployment": 0.06 - 0.025 * cycle,
        "prices": np.exp(0.002 * t[:, None] + 0.15 * cycle),
    }


def _market(economy: dict[str, rival.Array]) -> Market:
    series = {
        (measure, f"US-{region}"): economy[name][:, place]
        for measure, name in (("house_prices", "prices"), ("unemployment", "unemployment"))
        for place, region in enumerate(_REGIONS)
    }
    return Market(series | {("mortgage_rate", OWN): economy["market_rate"]}, "USD")


def _loans(rng: np.random.Generator, count: int, prices: rival.Array) -> dict[str, NDArray]:
    """Current annuities, none of which matures within the months projected."""
    age, region = rng.integers(_TERM - _MONTHS, size=count), rng.integers(len(_REGIONS), size=count)
    balance, rate = rng.lognormal(12.2, 0.5, count), rng.uniform(0.03, 0.075, count)
    return {
        "balance": balance,
        "rate": rate,
        "age": age,
        "region": region,
        "instalment": balance * rate / 12 / (1 - (1 + rate / 12) ** (age - _TERM)),
        "valuation": balance / rng.uniform(0.5, 0.97, count),
        "first_price": prices[place_of(_NOW) - age, region],
        "score": rng.normal(size=count),
        "dti": rng.normal(size=count),
    }


def _rows(loans: dict[str, NDArray]) -> pl.DataFrame:
    """The same loans as a book holds them."""
    made = add_months(pl.lit(_NOW), -c("age"))
    blank = {name: field.dtype for name, field in FIELDS.items() if name not in loans}
    blank |= dict.fromkeys(("months_in_state", "recent_delinquencies", "valuations"), pl.Int64())
    blank["modification_month"] = pl.Date()
    rows = pl.DataFrame(loans).with_columns(pl.lit(None, dtype).alias(name) for name, dtype in blank.items())
    return rows.with_columns(
        *(
            made.alias(f"{name}_month")
            for name in ("origination", "first", "valuation", "original_valuation")
        ),
        loan_id=pl.int_range(pl.len()).cast(pl.String),
        month=_NOW,
        maturity_month=add_months(made, _TERM),
        region=pl.Series(_REGIONS).gather(loans["region"]),
        state=pl.lit("current"),
        months_late=0,
        revolving=False,
        repayment=pl.lit("annuity"),
        original_balance="balance",
        original_rate="rate",
    )


def _logit(rng: np.random.Generator) -> rival.Logit:
    """Moves from current use every term. The lasso leaves rarer moves fewer, so they use one in four."""
    share = np.array([1 if start == 0 else 0.25 for start, _ in _MOVES])[:, None]

    def weights(terms: int) -> rival.Array:
        return rng.normal(0, 0.1, (len(_MOVES), terms)) * (rng.random((len(_MOVES), terms)) < share)

    slopes = {name: weights(len(knots) - 1) / np.diff(knots) for name, knots in _KNOTS.items()}
    intercepts = np.log(list(_MOVES.values())) - sum(slopes[name] @ _KNOTS[name][:-1] for name in _KNOTS)
    static = {name: 3 * weights(1)[:, 0] for name in ("score", "dti")}
    return rival.Logit(list(_MOVES), intercepts, static, weights(12), _KNOTS, slopes)


def _as_ours(model: rival.Logit) -> MonthlyLogit:
    ramps = [(name, -10.0, 10.0) for name in model.static]
    ramps += [(name, *ends) for name, knots in model.knots.items() for ends in pairwise(knots)]
    terms = [Term(field=name, form="ramp", low=low, high=high, centre=-low) for name, low, high in ramps]
    terms += [Term(field=CALENDAR_MONTH, form="band", low=month, high=month + 1) for month in range(1, 13)]
    weights = np.column_stack([*model.static.values(), *model.slopes.values(), model.seasons])
    moves = [
        Equation(start=start, end=end, intercept=intercept, coefficients=row, path=[], penalty=0)
        for (start, end), intercept, row in zip(model.moves, model.intercepts, weights, strict=True)
    ]
    design = Design(terms=terms)
    return MonthlyLogit(
        outcomes=CHAIN, design=design, moves=moves, reference=[0, 1, 2, 3], fixed=np.zeros((4, 6))
    )
