"""The task of forecasting each loan's state a month ahead. Its champion drives the projection."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.catalogue import CATALOGUE, moved_by
from rollrate.macro.series import MEASURES
from rollrate.models.chains.borrowing import outside_forbearance, owing
from rollrate.models.chains.transitions import with_next_state
from rollrate.models.learning.by_product import fit_each_product
from rollrate.models.learning.classify import fit_network
from rollrate.models.learning.design import Design, levels, plain_terms, usable
from rollrate.models.learning.model import Model
from rollrate.models.learning.signs import unsigned
from rollrate.models.learning.task import Split, Task
from rollrate.models.transition.fitting import fit_matrix, fit_monthly_logit
from rollrate.models.transition.terms import SHOW_ARREARS
from rollrate.panel.panel import Panel
from rollrate.panel.states import CHAIN, LIVE
from rollrate.products import lending_class
from rollrate.settings import Settings
from rollrate.tables import Shards

c = pl.col
_STAYS_PER_MOVE = 5


def fit_logit(split: Split) -> Model:
    return split.once(fit_monthly_logit)


def fit_monthly_network(split: Split) -> Model:
    """It corrects the logit, from the inputs that have no sign, that no scenario moves, and that show no arrears."""
    for end in ("dpd30", "prepaid"):
        split.require_events(
            (c("state") == "current") & (c("outcome") == CHAIN.index(end)), f"barred from current to {end}"
        )
    rows, barred = split.train, (*moved_by(*MEASURES), *SHOW_ARREARS)
    fields = usable(rows, (field for field in unsigned(split.fields) if field not in barred))
    design = Design.fit(rows, [*levels(rows, "state"), *plain_terms(rows, fields)], standardise=False)
    if not design.terms:
        raise TooLittleData("no input is left for it")
    settings = split.settings.models.monthly_network
    return fit_network(_with_fewer_stays(split), design, CHAIN, settings, fit_logit(split), levelled=True)


def _with_fewer_stays(split: Split) -> Split:
    """Loans that stay current are nearly all of the rows, and one in a few says as much."""
    stays = (c("state") == "current") & (c("outcome") == 0)
    share = split.train.select(stays.mean()).item()
    every = max(int(share / (_STAYS_PER_MOVE * (1 - share))), 1)
    train, validation = (
        rows.filter(~stays | (pl.int_range(pl.len()) % every == 0)).with_columns(
            c("weight") * pl.when(stays).then(every).otherwise(1)
        )
        for rows in (split.train, split.validation)
    )
    return replace(split, train=train, validation=validation)


class TransitionTask(Task):
    name = title = "monthly"
    outcomes = CHAIN
    horizon = 1
    watched = ("dpd30", "prepaid")
    charted = ("month", "age", "vintage", "dti", "score", "incentive")
    origins = (0.4, 0.6, 0.8)

    fitters = {
        name: partial(fit_each_product, fit, CHAIN)
        for name, fit in (
            ("matrix", fit_matrix),
            ("logit", fit_logit),
            ("network", fit_monthly_network),
        )
    }

    def __init__(self, panel: Panel, features: Shards, settings: Settings) -> None:
        super().__init__(panel.facts, settings, panel.classes)
        self.panel, self.features = panel, features

    def method(self) -> str:
        classes = dict.fromkeys(each.name for each in (self.facts.lending, *self.classes.values()))
        borrowed = [self.settings.reference.of(lending_class(name))[1:] for name in sorted(classes)]
        text = f"{borrowed}{self.settings.reference.levels}{self.settings.projection.liquidation_rate}"
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def candidates(self) -> list[str]:
        """Without path dependence the model is a Markov chain, and expected cash flows follow by recursion."""
        return [
            feature.name
            for feature in CATALOGUE
            if feature.ahead != "path dependent" and not feature.for_reference
        ]

    def labelled(self) -> Iterator[pl.LazyFrame]:
        if self.facts.step != 1:
            raise TooLittleData(
                f"the tape is reported every {self.facts.step} months; needs consecutive months"
            )
        for shard, features in zip(self.panel.shards, self.features, strict=True):
            rows = with_next_state(shard.rows.select("loan_id", "month", "state", "forbearance").collect(), 1)
            rows = outside_forbearance(rows)
            # The features are the panel's open rows, in the same order.
            ends = rows.filter(c("state").is_in(LIVE).fill_null(True))["to_state"]
            moves = features.with_columns(outcome=ends.cast(pl.Enum(CHAIN)).to_physical().cast(pl.Int64))
            yield owing(moves.drop_nulls("outcome"), shard.loans)

    def latest(self) -> pl.LazyFrame:
        return pl.concat(self.features).filter(c("month") == self.facts.cut_off).drop_nulls("state")
