"""What a synthetic book's live loans would truly lose along a path of the economy, by running its generator on."""

import copy
from dataclasses import replace

import numpy as np
import polars as pl

from rollrate.macro.market import START
from rollrate.regions import places
from rollrate.synthetic import process
from rollrate.synthetic.book import LAYOUTS
from rollrate.synthetic.months import CUTOFF, MACRO_START
from rollrate.synthetic.states import DPD90, LIQUIDATED, PREPAID

_MONTHS = 480
_FIRST = 1970 * 12 + MACRO_START - START


def economy_of(market, economy):
    """The generator's form of a market that has a scenario applied."""
    span = slice(_FIRST, _FIRST + CUTOFF - MACRO_START + 1 + _MONTHS)

    def table(measure):
        regions = [*(region.code for region in economy.regions), None]
        return np.array([market.choices(measure, region)[0][span] for region in regions])

    assert places(economy.regions[0].code, "USD")[1] == "US"
    rate = market.choices("mortgage_rate", None)[0][span]
    return replace(
        economy, prices=table("house_prices"), unemployment=100 * table("unemployment"), mortgage_rate=rate
    )


def _repeated(holder, rows):
    twin = copy.copy(holder)
    for name, value in vars(holder).items():
        if isinstance(value, np.ndarray) and name != "market_rate":
            setattr(twin, name, value[rows])
    return twin


def outlook(layout, count, seed, market, *, start=CUTOFF, months=_MONTHS, replicas=40):
    """Mean `prepaid`, `defaulted`, `loss` and its `gains` by month, for a book of up to 10,000 loans.

    With no `market`, the economy is the generator's own, which ends at its cut-off.
    """
    product = LAYOUTS[layout].product
    economy = product.economy()
    book = product.originate(np.random.default_rng([seed, 0]), count, product.months, economy)
    run = process._Run(
        product, economy, product.market_rate(economy, book), book, np.random.default_rng([seed, 1]), 1.0
    )
    live = np.empty(0, np.intp)
    for month in range(run.origination[0], start + 1):
        run._move(live, month)
        at = np.concatenate([live, np.flatnonzero(run.origination == month)])
        run._observe(at, month)
        live = at[run.state[at] <= DPD90]

    rows = np.tile(live, replicas)
    run, ledger = _repeated(run, rows), _repeated(run.ledger, rows)
    run.ledger, run.number, run.rng = ledger, np.arange(len(rows)), np.random.default_rng(0)
    if market is not None:
        ahead = economy_of(market, economy)
        # The series as the generator had them up to the start, since a reader fills their gaps.
        for name in ("prices", "unemployment", "mortgage_rate"):
            known = start - MACRO_START + 1
            setattr(
                run,
                name,
                np.concatenate([getattr(economy, name)[..., :known], getattr(ahead, name)[..., known:]], -1),
            )
        run.economy = replace(economy, prices=run.prices, unemployment=run.unemployment)
        run.market_rate = run.mortgage_rate
    live, exits = np.arange(len(rows)), []
    for month in range(start + 1, start + months + 1):
        if not len(live):
            break
        run._move(live, month)
        seen = run._observe(live, month)
        closed = seen["state"] > DPD90
        exits.append({name: values[closed] for name, values in seen.items()})
        live = live[~closed]
    closing = pl.DataFrame({name: np.concatenate([each[name] for each in exits]) for name in exits[0]})
    loans = book[rows].with_columns(number=pl.int_range(len(rows), dtype=pl.Int64))
    loans = process._with_exits(product, run.rng, loans, closing)
    amounts = {
        "prepaid": pl.col("exit_balance").filter(pl.col("exit_state") == PREPAID),
        "defaulted": pl.col("exit_balance").filter(pl.col("exit_state") == LIQUIDATED),
        "loss": pl.col("net_loss"),
        "gains": pl.col("net_loss").clip(upper_bound=0),
    }
    totals = loans.drop_nulls("exit_month").group_by(month=pl.col("exit_month") - start)
    return totals.agg((amount.sum() / replicas).alias(name) for name, amount in amounts.items()).sort("month")
