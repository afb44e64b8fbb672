"""Model inputs for each open loan-month, from nothing but what was known in that month."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from rollrate.features.catalogue import CATALOGUE
from rollrate.features.feature import Economy
from rollrate.features.history import loan_months
from rollrate.macro.market import Market
from rollrate.notes import note
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOAN_ID, MONTH, PANEL, SAMPLE
from rollrate.spread import Spread, in_turn
from rollrate.tables import Table

c = pl.col
INPUTS = tuple(feature.column for feature in CATALOGUE)

FEATURES = Table(
    "features",
    "Model inputs for each open loan-month, as known at the month's end. Those that the tapes lack are NULL.",
    (LOAN_ID, MONTH),
    (SAMPLE, replace(PANEL.values[0], values=LIVE), *INPUTS),
    large=True,
    extras=True,
)


def build_features(panel: Panel, market: Market, spread: Spread = in_turn) -> Iterator[pl.DataFrame]:
    """The `features` table, a shard at a time. It notes the market features that are left blank."""
    watched = (
        "incentive",
        "unemployment",
        *(["house_price_change"] if panel.facts.lending.secured_on_home else []),
    )
    blanks, total, own_rate = dict.fromkeys(watched, 0), 0, False
    for features in spread([partial(_features_of, shard, market) for shard in panel.shards]):
        total += len(features)
        blanks = {name: count + features[name].null_count() for name, count in blanks.items()}
        own_rate |= any(market.uses_own_rate(region) for region in features["region"].unique())
        yield features
    if own_rate:
        note(
            "info",
            "No market rate series applies, so incentive is measured against the book's own rate for new loans.",
        )
    for name, count in blanks.items():
        if count > 0.01 * total:
            share = "every row" if count == total else f"{count / total:.0%} of rows"
            note(
                "info" if count == total else "warning",
                f"The input {name} is blank on {share}, for want of a macro series that covers them.",
            )


def _features_of(shard: Shard, market: Market) -> pl.DataFrame:
    return FEATURES.conform(derive(loan_months(shard), market))


def derive(rows: pl.DataFrame, market: Market) -> pl.DataFrame:
    """Add every feature to rows of `loan_months`."""
    economy = Economy(rows, market)
    return rows.with_columns(feature.on(economy) for feature in CATALOGUE)
