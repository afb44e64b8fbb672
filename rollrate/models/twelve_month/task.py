"""The 12-month task. Its champion supplies the loss distribution's PDs."""

from collections.abc import Iterator

import polars as pl

from rollrate.book import Book
from rollrate.features.build import FEATURES, INPUTS
from rollrate.models.learning.task import Task
from rollrate.models.twelve_month.fits import fit_base_rates, fit_boosting, fit_logit, fit_state_network
from rollrate.panel.labels import HORIZON
from rollrate.panel.states import LIVE, OUTCOMES
from rollrate.panel.tables import LABELS, LOANS

c = pl.col


class StateTask(Task):
    name = "state"
    title = "12-month"
    outcomes = OUTCOMES
    horizon = HORIZON
    watched = ("default",)
    charted = ("month", "age", "score", "rate", "indexed_ltv", "dti", "income")

    def __init__(self) -> None:
        self.fitters = {
            "base_rates": fit_base_rates,
            "logit": fit_logit,
            "boosting": fit_boosting,
            "network": fit_state_network,
        }

    def candidates(self) -> list[str]:
        return [column.name for column in INPUTS]

    def most_rows(self, book: Book) -> int:
        """Neighbouring rows share 11 of their 12 months, so a few for each loan say nearly all there is."""
        loans = book.scan(LOANS).select(pl.len()).collect().item()
        return min(book.settings.models.max_rows, max(20_000, 8 * loans))

    def labelled(self, book: Book) -> Iterator[pl.LazyFrame]:
        return (with_outcomes(features, labels) for features, labels in book.shards(FEATURES, LABELS))

    def latest(self, book: Book) -> pl.DataFrame:
        return pl.concat(unlabelled(book, features).collect() for (features,) in book.shards(FEATURES))


def with_outcomes(features: pl.LazyFrame, labels: pl.LazyFrame) -> pl.LazyFrame:
    coded = labels.with_columns(c("outcome").cast(pl.Enum(OUTCOMES)).to_physical().cast(pl.Int64))
    return features.join(coded, on=["loan_id", "month"], maintain_order="left")


def unlabelled(book: Book, features: pl.LazyFrame) -> pl.LazyFrame:
    """The rows at the cut-off. Loans already in default need no forecast."""
    return features.filter(c("month") == book.facts.cut_off, c("state").is_in(LIVE[:3]))


STATE = StateTask()
