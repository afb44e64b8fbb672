"""Runs loans month by month from origination to their exit or the cut-off."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from rollrate.progress import progress
from rollrate.synthetic.economy import Economy
from rollrate.synthetic.ledger import Ledger
from rollrate.synthetic.months import CUTOFF, MACRO_START, month_number
from rollrate.synthetic.odds import Seen, modification_chance
from rollrate.synthetic.products import Product
from rollrate.synthetic.states import CURRENT, DPD90, LIQUIDATED, MATURED, PREPAID, PROBABILITIES, REMOVED

CHUNK_LOANS = 10_000
MASKED_AGE = 6
"""The agencies hide balances up to this age. Only scheduled payments happen then, so little is lost."""

_PARTIAL_PREPAYMENT_RATE = 0.01
_DEFERRALS_START = month_number(2020, 7)


@dataclass(frozen=True)
class Chunk:
    """Some of a book's loans, whole. Months are month numbers and states are positions in `STATES`."""

    loans: pl.DataFrame
    """A row for each loan: origination fields, exit, and the parts of any loss."""
    months: pl.DataFrame
    """A row for each loan and month, sorted by `number` and `month`."""

    def joined(self) -> pl.LazyFrame:
        """The monthly rows with their loans' fields beside them."""
        return self.months.lazy().join(self.loans.lazy(), on="number", how="left", maintain_order="left")


def simulate(
    product: Product, count: int, seed: int, months: int, modification_effect: float
) -> Iterator[Chunk]:
    """A book, in chunks of a fixed size so that memory is bounded and the seed decides everything."""
    economy = product.economy()
    book = product.originate(np.random.default_rng([seed, 0]), count, months, economy)
    market_rate = product.market_rate(economy, book)
    for part, loans in enumerate(book.iter_slices(CHUNK_LOANS), start=1):
        progress(f"generating loans {loans['number'][0] + 1:,} to {loans['number'][-1] + 1:,} of {count:,}")
        rng = np.random.default_rng([seed, part])
        rows = _Run(product, economy, market_rate, loans, rng, modification_effect).history()
        yield Chunk(_with_exits(product, rng, loans, rows), rows)


def _with_exits(
    product: Product, rng: np.random.Generator, loans: pl.DataFrame, rows: pl.DataFrame
) -> pl.DataFrame:
    exits = rows.filter(pl.col("state") > DPD90).select(
        "number",
        exit_month="month",
        exit_state="state",
        exit_balance="opening",
        exit_behind="behind",
        exit_rate="current_rate",
        exit_forborne="forborne",
        exit_price_ratio="price_ratio",
        last_paid_month="last_paid",
    )
    loans = loans.join(exits, on="number", how="left", maintain_order="left")
    losses = product.losses(rng, loans.filter(pl.col("exit_state") == LIQUIDATED))
    parts = losses.select("number", pl.exclude(loans.columns))
    return loans.join(parts, on="number", how="left", maintain_order="left")


class _Run:
    """One chunk of loans as time passes. `at` always holds positions of loans in the chunk."""

    def __init__(
        self,
        product: Product,
        economy: Economy,
        market_rate: np.ndarray,
        loans: pl.DataFrame,
        rng: np.random.Generator,
        modification_effect: float,
    ) -> None:
        self.product, self.economy, self.market_rate = product, economy, market_rate
        self.rng, self.modification_effect = rng, modification_effect

        self.number = loans["number"].to_numpy()
        self.origination = loans["origination_month"].to_numpy()
        self.region = loans["region_row"].to_numpy()
        self.original_balance = loans["original_balance"].to_numpy()
        self.credit = loans.select(product.credit).to_series().to_numpy()
        self.value = self.original_balance / (loans["ltv"].to_numpy() if "ltv" in loans.columns else np.nan)

        self.ledger = Ledger(loans)
        self.opening = self.original_balance.copy()
        self.state = np.full(loans.height, CURRENT, np.int8)
        self.behind, self.deferrals, self.kind = np.zeros((3, loans.height), np.int16)
        self.modified_in, self.deferred_in = np.zeros((2, loans.height), np.int16)  # 0 for never
        # Next month's chances: of a modification, and of each state if there is none.
        self.chance_modified = np.zeros(loans.height)
        self.chances = np.zeros((loans.height, len(PROBABILITIES)))

    def history(self) -> pl.DataFrame:
        rows = []
        live = np.empty(0, np.intp)
        for month in range(self.origination[0], CUTOFF + 1):
            self._move(live, month)
            at = np.concatenate([live, np.flatnonzero(self.origination == month)])
            rows.append(self._observe(at, month))
            live = at[self.state[at] <= DPD90]
        order = np.argsort(np.concatenate([row["number"] for row in rows]), kind="stable")
        columns = {name: np.concatenate([row[name] for row in rows])[order] for name in rows[0]}
        return pl.DataFrame(columns, nan_to_null=True).with_columns(
            modified=pl.col("modified_in") > 0,
            modified_in=pl.when(pl.col("modified_in") > 0).then("modified_in"),
            deferred_in=pl.when(pl.col("deferred_in") > 0).then("deferred_in"),
            kind=pl.lit(pl.Series([None, *self.product.modifications], dtype=pl.String)).gather("kind"),
        )

    def _move(self, at: np.ndarray, month: int) -> None:
        """Draw each loan's state for `month`, and make the payments that go with it."""
        ledger, was_behind = self.ledger, self.behind[at]
        outcome, removal, modification, detail = self.rng.random((4, len(at)))
        edges = self.chances[at].cumsum(axis=1)
        state = (outcome[:, None] * edges[:, -1:] >= edges).sum(axis=1)
        modified = modification < self.chance_modified[at]
        state[modified] = CURRENT

        term_over = month >= ledger.maturity[at]
        state[term_over & ((was_behind == 0) | ~_pays_nothing(was_behind, state))] = MATURED
        state[(removal < self.product.removal_rate) & (was_behind < DPD90) & ~modified & ~term_over] = REMOVED

        # Deep in arrears, a few mortgages pay one instalment and so fall no further behind.
        holds = (detail < 0.15) & ~term_over & bool(self.product.modifications)
        behind = np.select(
            [state < DPD90, state == DPD90, state == LIQUIDATED, state == REMOVED],
            [state, np.maximum(was_behind + ~holds, DPD90), was_behind + 1, was_behind],
        )
        self.state[at], self.behind[at], self.opening[at] = state, behind, ledger.balance(at)

        ledger.open_month(at, month)
        self._modify(at[modified], month)
        paying = state <= DPD90
        ledger.pay_through(at[paying], month - behind[paying])
        ledger.pay_off(at[(state == PREPAID) | (state == MATURED)], month)

        free = (state == CURRENT) & ~modified & (month - self.origination[at] > MASKED_AGE + 1)
        extra = at[free & (was_behind == 0) & (detail < _PARTIAL_PREPAYMENT_RATE)]
        ledger.pay_extra(extra, self.rng.uniform(0.01, 0.08, len(extra)))
        if month >= _DEFERRALS_START:
            deferring = at[free & (was_behind >= 2) & (detail < self.product.deferral_share)]
            ledger.defer(deferring)
            self.deferrals[deferring] += 1
            self.deferred_in[deferring] = month

    def _modify(self, at: np.ndarray, month: int) -> None:
        if len(at):
            kind = self.rng.integers(len(self.product.modifications), size=len(at))
            self.ledger.modify(at, np.take(self.product.modifications, kind), month)
            self.modified_in[at], self.kind[at] = month, kind + 1

    def _observe(self, at: np.ndarray, month: int) -> dict[str, np.ndarray]:
        """The loans' rows for `month`. Also settles their chances for the next."""
        ledger, now, region = self.ledger, month - MACRO_START, self.region[at]
        prices = self.economy.prices
        price_ratio = prices[region, now] / prices[region, self.origination[at] - MACRO_START]
        is_open = self.state[at] <= DPD90
        balance = ledger.balance(at) * is_open
        seen = Seen(
            credit=self.credit[at],
            original_balance=self.original_balance[at],
            rate=ledger.rate[at],
            behind=self.behind[at],
            age=month - self.origination[at],
            modified=self.modified_in[at] > 0,
            incentive=ledger.rate[at] - self.market_rate[now],
            indexed_ltv=balance / (self.value[at] * price_ratio),
            unemployment=self.economy.unemployment[region, now],
            calendar_month=month % 12,
        )
        probabilities = self._forecast(at, seen, term_over=month + 1 >= ledger.maturity[at])
        probabilities[~is_open] = np.nan
        return {
            "number": self.number[at],
            "month": np.full(len(at), month),
            "state": self.state[at],
            "behind": seen.behind,
            "age": seen.age,
            "opening": self.opening[at],
            "balance": balance,
            "current_rate": seen.rate,
            "maturity": ledger.maturity[at],
            "instalment": ledger.instalment[at],
            "last_paid": ledger.last_paid[at],
            "due": ledger.due[at],
            "principal": ledger.principal[at].round(2),
            "interest": ledger.interest[at].round(2),
            "partial_prepayment": ledger.extra[at],
            "forborne": ledger.forborne[at],
            "deferred": ledger.deferred[at],
            "deferrals": self.deferrals[at],
            "deferred_in": self.deferred_in[at],
            "modified_in": self.modified_in[at],
            "kind": self.kind[at],
            "incentive": seen.incentive,
            "indexed_ltv": seen.indexed_ltv,
            "price_ratio": price_ratio,
            **dict(zip(PROBABILITIES, probabilities.T, strict=True)),
        }

    def _forecast(self, at: np.ndarray, seen: Seen, term_over: np.ndarray) -> np.ndarray:
        """Next month's true probabilities, given that the loan neither matures nor is removed."""
        odds = self.product.odds(seen, self.modification_effect)
        # Past its term a late loan that pays anything pays everything, unless its tape could not show that.
        overdue = term_over & (seen.behind > 0)
        pays_nothing = _pays_nothing(seen.behind[overdue, None], np.arange(len(PROBABILITIES)))
        odds[overdue] *= pays_nothing | (odds[overdue, PREPAID, None] > 0)
        self.chances[at] = chances = odds / odds.sum(axis=1, keepdims=True)

        chance_modified = (
            modification_chance(seen) * ~term_over if self.product.modifications else 0 * seen.age
        )
        self.chance_modified[at] = chance_modified

        stays = 1 - self.product.removal_rate * (seen.behind < DPD90)
        chances *= ((1 - chance_modified) * stays)[:, None]
        chances[:, CURRENT] += chance_modified
        chances[overdue] *= pays_nothing
        return chances / chances.sum(axis=1, keepdims=True)


def _pays_nothing(behind: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Whether moving to `state` from so many months behind involves no payment."""
    return ((state > behind) & (state < DPD90)) | (state == DPD90) | (state == LIQUIDATED)
