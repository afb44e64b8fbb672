"""Project a portfolio, a batch of loans at a time, so that memory does not grow with the book."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from rollrate.book import Book
from rollrate.models.blas import one_thread
from rollrate.models.learning.contract import Floats
from rollrate.months import shift_month
from rollrate.panel.states import CHAIN, LIVE
from rollrate.panel.tables import PANEL
from rollrate.progress import progress
from rollrate.risk.basis import Basis
from rollrate.risk.projection.contract import RUN_ON_MONTHS, owed
from rollrate.risk.projection.drivers import CURRENT, LIQUIDATED, Driver
from rollrate.risk.projection.months import Derive, Months
from rollrate.risk.scenarios.paths import MARKET_INPUTS
from rollrate.risk.severity import Severity

c = pl.col
Ranges = dict[tuple[str, str], tuple[float, float]]
FLOWS = ("begin_balance", "scheduled_principal", "prepaid", "defaulted", "end_balance", "interest", "loss")
WATCHED_MONTHS = 36
"""Inputs are set against the models' ranges over this many months."""
_BATCH_ROWS = 60_000
_NO_LOSS = Severity(mean=0, basis=Basis("assumed", "losses are not wanted"))


@dataclass(frozen=True)
class Projection:
    flows: pl.DataFrame
    """`month` and the book's expected `FLOWS`."""
    loans: pl.DataFrame
    """`loan_id`, `pd_12m`, and the discounted `ecl_12m` and `ecl_lifetime`."""
    paths: Floats
    """Simulated paths × months × `FLOWS`."""
    outside: dict[tuple[str, str], float]
    """By model and market input, the share of balance and months that is beyond the model's range."""


def project(
    loans: pl.DataFrame,
    driver: Driver,
    derive: Derive,
    severity: Severity = _NO_LOSS,
    *,
    partial: float = 0.0,
    horizon: int | None = None,
    paths: int = 0,
    seed: int = 0,
) -> Projection:
    """`loans` come from `with_contract`. They run until they are gone, or for `horizon` months."""
    from rollrate.risk.projection import kernels

    loans = loans.with_columns(rows=(c("due") + RUN_ON_MONTHS).clip(1, horizon))
    length = horizon or int(loans["rows"].to_numpy().max())
    flows, simulated = np.zeros((length, len(FLOWS))), np.zeros((paths, length, len(FLOWS)))
    inputs, ranges = {*driver.inputs, *severity.design.inputs}, _market_ranges(driver, severity)
    results, outside, done = [], np.zeros(len(ranges) + 1), 0
    with one_thread():
        for batch in _batches(loans):
            progress(f"loan {done:,} of {len(loans):,}")
            months = Months.of(batch, inputs, derive, partial)
            arguments = (
                np.append(0, np.cumsum(batch["rows"].to_numpy())),
                batch["state_code"].to_numpy().copy(),
                np.array(
                    batch.select("balance", "deferred", "accrued", "monthly_rate").to_numpy(), order="C"
                ),
                owed(batch, months.owner, months.ahead + 1),
                severity.at(months.linear(severity.design, severity.coefficients)),
                _chances(driver, months),
                float(partial),
            )
            results.append(kernels.expect(*arguments, flows))
            if paths:
                kernels.simulate(*arguments, batch["loan_id"].hash(seed).to_numpy().copy(), simulated)
            outside += _outside(months, ranges)
            done += len(batch)
    pd, early, later = np.concatenate(results).T
    dates = pl.Series("month", [shift_month(loans["month"][0], ahead + 1) for ahead in range(length)])
    return Projection(
        pl.DataFrame(flows, schema=FLOWS, orient="row").insert_column(0, dates),
        pl.DataFrame(
            {"loan_id": loans["loan_id"], "pd_12m": pd, "ecl_12m": early, "ecl_lifetime": early + later}
        ),
        simulated,
        dict(zip(ranges, (outside[1:] / outside[0]).tolist(), strict=True)),
    )


def partial_prepayment_rate(book: Book, until: date) -> float:
    """The share of what they still owe that loans which stay current prepay in a month, where balances are exact."""
    exact = (c("state") == "current") & (c("balance_basis") == "reported") & c("prepaid").is_not_null()
    # Whole cents add up to the same total in any order.
    cents = (c("prepaid", "balance").clip(0) * 100).round().cast(pl.Int128).sum()
    prepaid, balance = book.scan(PANEL).filter(exact, c("month") <= until).select(cents).collect().row(0)
    return prepaid / (prepaid + balance) if prepaid else 0.0


def _batches(loans: pl.DataFrame) -> Iterator[pl.DataFrame]:
    firsts = np.unique(np.cumsum(loans["rows"].to_numpy()) // _BATCH_ROWS, return_index=True)[1]
    return (loans[first:stop] for first, stop in zip(firsts, [*firsts[1:], len(loans)], strict=True))


def _chances(driver: Driver, months: Months) -> Floats:
    """The driver's, except that a current loan pays at maturity, and a late one cannot run on for ever."""
    chances, certain = np.ascontiguousarray(driver.chances(months)), np.eye(len(CHAIN))[:, :, None]
    overdue = months.ahead + 1 - months.loans["due"].to_numpy()[months.owner]
    if driver.step > 1:
        chances[:, :, (months.ahead + 1) % driver.step > 0] = certain[: len(LIVE)]
    chances[CURRENT][:, overdue >= 0] = certain[CURRENT]
    chances[CURRENT + 1 :, :, overdue >= RUN_ON_MONTHS] = certain[LIQUIDATED]
    return chances


def _market_ranges(driver: Driver, severity: Severity) -> Ranges:
    """The range that each model has seen, of each input that a scenario can move."""
    return {
        (model, name): ranges[name]
        for model, ranges in (("monthly", driver.ranges), ("severity", severity.design.ranges))
        for name in MARKET_INPUTS
        if name in ranges
    }


def _outside(months: Months, ranges: Ranges) -> list[float]:
    """The opening balance of the watched rows, and then of those beyond each range."""
    watched = months.ahead < np.clip(months.loans["due"].to_numpy(), 1, WATCHED_MONTHS)[months.owner]
    weights = months.loans["balance"].to_numpy()[months.owner] * watched
    values = months.frame(list({name for _, name in ranges}))
    beyond = [
        ~values[name].is_between(*ends).fill_null(True).to_numpy() for (_, name), ends in ranges.items()
    ]
    return [weights.sum(), *(weights[rows].sum() for rows in beyond)]
