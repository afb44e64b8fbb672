"""The task of forecasting each loan's state a month ahead. Its champion drives the projection."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.catalogue import CATALOGUE, market_features
from rollrate.models.chains.borrowing import owing
from rollrate.models.chains.transitions import with_next_state
from rollrate.models.learning.by_product import fit_each_product
from rollrate.models.learning.classify import fit_network
from rollrate.models.learning.design import Design, levels, plain_terms, spline, usable
from rollrate.models.learning.model import Model
from rollrate.models.learning.rates import Rates
from rollrate.models.learning.task import Split, Task
from rollrate.models.transition.logit import fit_monthly_logit
from rollrate.panel.panel import Panel
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings import Settings
from rollrate.tables import Shards

c = pl.col


def fit_matrix(split: Split) -> Model:
    return Rates.fit(split.train, CHAIN, split.borrowed)


def fit_monthly_network(split: Split) -> Model:
    for end in ("dpd30", "prepaid"):
        split.require_events(
            (c("state") == "current") & (c("outcome") == CHAIN.index(end)), f"moved from current to {end}"
        )
    rows, fields, market = split.train, usable(split.train, split.fields), market_features()
    terms = [*levels(rows, "state"), *plain_terms(rows, (field for field in fields if field not in market))]
    terms += [term for field in fields if field in market for term in spline(rows, field, tail=0.001)]
    return fit_network(
        split, Design.fit(rows, terms, standardise=False), CHAIN, split.settings.models.monthly_network
    )


class TransitionTask(Task):
    name = title = "monthly"
    outcomes = CHAIN
    horizon = 1
    watched = ("dpd30", "prepaid")
    charted = ("month", "age", "vintage", "dti", "score", "incentive")

    fitters = {
        name: partial(fit_each_product, fit, CHAIN)
        for name, fit in (
            ("matrix", fit_matrix),
            ("logit", fit_monthly_logit),
            ("network", fit_monthly_network),
        )
    }

    def __init__(self, panel: Panel, features: Shards, settings: Settings) -> None:
        super().__init__(panel.facts, settings, panel.classes)
        self.panel, self.features = panel, features

    def candidates(self) -> list[str]:
        """Without path dependence the model is a Markov chain, and expected cash flows follow by recursion."""
        return [feature.name for feature in CATALOGUE if feature.ahead != "path dependent"]

    def labelled(self) -> Iterator[pl.LazyFrame]:
        if self.facts.step != 1:
            raise TooLittleData(
                f"the tape is reported every {self.facts.step} months; needs consecutive months"
            )
        for shard, features in zip(self.panel.shards, self.features, strict=True):
            rows = with_next_state(shard.rows.select("loan_id", "month", "state").collect(), 1)
            # The features are the panel's open rows, in the same order.
            ends = rows.filter(c("state").is_in(LIVE).fill_null(True))["to_state"]
            moves = features.with_columns(outcome=ends.cast(pl.Enum(CHAIN)).to_physical().cast(pl.Int64))
            yield owing(moves.drop_nulls("outcome"), shard.loans)

    def latest(self) -> pl.DataFrame:
        return pl.concat(self.features).filter(c("month") == self.facts.cut_off).drop_nulls("state").collect()
