"""The monthly task. Its champion drives the projection."""

from collections.abc import Iterator

import polars as pl

from rollrate.book import Book
from rollrate.errors import TooLittleData
from rollrate.features.build import FEATURES, INPUTS
from rollrate.models.chains.transitions import with_next_state
from rollrate.models.learning.classify import fit_network
from rollrate.models.learning.design import Design, levels, plain_terms, spline, usable
from rollrate.models.learning.model import Model
from rollrate.models.learning.rates import Rates
from rollrate.models.learning.task import Split, Task
from rollrate.models.transition.logit import fit_monthly_logit
from rollrate.models.transition.terms import MARKET
from rollrate.panel.states import CHAIN, LIVE
from rollrate.panel.tables import PANEL

c = pl.col
# These depend on the path by which a loan reached its state. Without them the model is a Markov chain, and
# expected cash flows follow exactly by recursion.
PATH_DEPENDENT = ("months_in_state", "recent_delinquencies", "arrears_to_balance", "arrears_to_income")


def fit_matrix(split: Split) -> Model:
    return Rates.fit(split.train, CHAIN)


def fit_monthly_network(split: Split) -> Model:
    for end in ("dpd30", "prepaid"):
        split.require_events(
            (c("state") == "current") & (c("outcome") == CHAIN.index(end)), f"moved from current to {end}"
        )
    rows, fields = split.train, usable(split.train, split.fields)
    terms = [*levels(rows, "state"), *plain_terms(rows, (field for field in fields if field not in MARKET))]
    terms += [term for field in fields if field in MARKET for term in spline(rows, field, tail=0.001)]
    return fit_network(
        split, Design.fit(rows, terms, standardise=False), CHAIN, split.settings.models.monthly_network
    )


class MonthlyTask(Task):
    name = title = "monthly"
    outcomes = CHAIN
    horizon = 1
    watched = ("dpd30", "prepaid")
    charted = ("month", "age", "vintage", "dti", "score", "incentive")

    def __init__(self) -> None:
        self.fitters = {"matrix": fit_matrix, "logit": fit_monthly_logit, "network": fit_monthly_network}

    def candidates(self) -> list[str]:
        return [column.name for column in INPUTS if column.name not in PATH_DEPENDENT]

    def labelled(self, book: Book) -> Iterator[pl.LazyFrame]:
        if book.facts.step != 1:
            raise TooLittleData(
                f"the tape is reported every {book.facts.step} months; needs consecutive months"
            )
        for panel, features in book.shards(PANEL, FEATURES):
            moves = with_next_state(panel.select("loan_id", "month", "state").collect(), 1)
            # The features are the panel's open rows, in the same order.
            ends = moves.filter(c("state").is_in(LIVE).fill_null(True))["to_state"]
            yield features.with_columns(
                outcome=ends.cast(pl.Enum(CHAIN)).to_physical().cast(pl.Int64)
            ).drop_nulls("outcome")

    def latest(self, book: Book) -> pl.DataFrame:
        return book.scan(FEATURES).filter(c("month") == book.facts.cut_off).drop_nulls("state").collect()


MONTHLY = MonthlyTask()
