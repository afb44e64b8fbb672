"""Survival data: each loan's spell at risk, the event that ended it, and its covariates."""

from typing import NamedTuple

import polars as pl

from rollrate.macro.market import Lookup, Market
from rollrate.months import month_number
from rollrate.panel.panel import Facts, Panel, Shard
from rollrate.panel.states import DEFAULTED
from rollrate.tables import Shards

c = pl.col
EVENTS = ("default", "payoff")
_EVENT_OF = dict.fromkeys(DEFAULTED, "default") | {"prepaid": "payoff", "matured": "payoff"}
NEW_FOR_MONTHS = 3
"""A loan first reported by this age counts as watched from origination."""


class Interval(NamedTuple):
    """Ages above `start`, up to and including `end`."""

    start: int
    end: int

    @property
    def name(self) -> str:
        return f"{self.start + 1}-{self.end}"


INTERVALS = (Interval(0, 24), Interval(24, 48), Interval(48, 72))
SIX_YEARS = Interval(0, 72)

PRICE = "house_price_ratio"
STANDARD = {"cltv": pl.coalesce("cltv", "ltv"), "score": c("score"), "sato": c("sato")}
OWN = {
    "term": c("term"),
    **{f"log_{name}": pl.when(c(name) > 0).then(c(name).log()) for name in ("income", "original_balance")},
    **{name: c(name) for name in ("dti", "inquiries", "revolving_utilisation")},
}
"""What stands in for a missing LTV or score, the most wanted first."""


def price_column(age: int) -> str:
    return f"{PRICE}_{age}"


def loan_spells(panel: Panel, features: Shards, market: Market) -> pl.DataFrame:
    """A row for each loan: at risk at the ages above `entry`, up to `end`. Its `event` is NULL if it was censored.

    `reach` is the age that it has, or would have, at the cut-off. Inputs are as known at its first report.
    """
    parts = (
        _with_prices(_shard(*each), market, panel.facts) for each in zip(panel.shards, features, strict=True)
    )
    return pl.concat(parts).sort("loan_id")


def _with_prices(spells: pl.DataFrame, market: Market, facts: Facts) -> pl.DataFrame:
    lookup, made = Lookup(market, spells["region"]), spells["made"]
    prices = {
        price_column(end): lookup.ratio("house_prices", made, made + end).clip(upper_bound=1)
        for _, end in INTERVALS
    }
    secured = pl.lit(facts.lending.secured_on_home)
    return spells.with_columns(
        **{name: pl.when(secured).then(ratio) for name, ratio in prices.items()},
        reach=month_number(pl.lit(facts.cut_off)) - c("made"),
    ).drop("region")


def _shard(shard: Shard, features: pl.LazyFrame) -> pl.DataFrame:
    t, event = month_number("month"), c("state").replace_strict(_EVENT_OF, default=None)
    histories = (
        shard.rows.select("loan_id", "state", t=t, event=event)
        .drop_nulls("state")
        .group_by("loan_id")
        .agg(
            c("event").drop_nulls().first(),
            entry=c("t").min(),
            end=pl.coalesce(c("t").filter(c("event").is_not_null()).min(), c("t").max()),
        )
    )
    inputs = features.filter(c("loan_id").is_first_distinct()).select(
        "loan_id", "region", **{name: value.cast(pl.Float64) for name, value in (STANDARD | OWN).items()}
    )
    return (
        shard.loans.select("loan_id", "sample", made=month_number("origination_month"))
        .join(histories, on="loan_id")
        .join(inputs, on="loan_id")
        .with_columns((c("entry", "end") - c("made")).clip(0))
        .filter(c("end") > c("entry"))
        .collect()
    )


def at_risk(spells: pl.DataFrame, interval: Interval) -> pl.DataFrame:
    """The loans that were alive at the interval's start and watched throughout it, with a flag for each event.

    A loan too young to reach the interval's end is left out even if it has ended, or early exits would be
    overcounted.
    """
    start, end = interval
    watched = c("entry") <= max(start, NEW_FOR_MONTHS)
    settled = c("event").is_not_null() | (c("end") >= end)
    return spells.filter(watched, settled, c("end") > start, c("reach") >= end).with_columns(
        (c("event").eq_missing(event) & (c("end") <= end)).alias(event) for event in EVENTS
    )
