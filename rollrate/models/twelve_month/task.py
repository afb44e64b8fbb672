"""The 12-month task. Its champion is a cross-check on the projection's PDs."""

from collections.abc import Iterator
from datetime import date
from functools import partial

import polars as pl

from rollrate.features.catalogue import CATALOGUE
from rollrate.models.learning.by_product import fit_each_product
from rollrate.models.learning.task import Task
from rollrate.models.twelve_month.fits import fit_base_rates, fit_boosting, fit_logit, fit_state_network
from rollrate.months import add_months
from rollrate.panel.labels import HORIZON
from rollrate.panel.panel import Panel
from rollrate.panel.states import LIVE, OUTCOMES
from rollrate.settings import Settings
from rollrate.tables import Shards

c = pl.col


class TwelveMonthTask(Task):
    name = "state"
    title = "12-month"
    outcomes = OUTCOMES
    horizon = HORIZON
    watched = ("default",)
    charted = ("month", "age", "score", "rate", "indexed_ltv", "dti", "income")
    origins = (0.6, 0.8)

    fitters = {
        "base_rates": partial(fit_each_product, fit_base_rates, OUTCOMES),
        "logit": fit_logit,
        "boosting": fit_boosting,
        "network": fit_state_network,
    }

    def __init__(self, panel: Panel, features: Shards, labels: Shards, settings: Settings) -> None:
        super().__init__(panel.facts, settings, panel.classes)
        self.loans, self.features = panel.loans, features
        self.labels = [
            _outside_forbearance(own, shard.rows) for own, shard in zip(labels, panel.shards, strict=True)
        ]

    def method(self) -> str:
        return "signed"

    def candidates(self) -> list[str]:
        return [feature.name for feature in CATALOGUE if not feature.for_reference]

    def most_rows(self) -> int:
        """Neighbouring rows share 11 of their 12 months, so a few for each loan say nearly all there is."""
        loans = self.loans.select(pl.len()).collect().item()
        return min(self.settings.models.max_rows, max(20_000, 8 * loans))

    def labelled(self) -> Iterator[pl.LazyFrame]:
        return map(with_outcomes, self.features, self.labels)

    def latest(self) -> pl.LazyFrame:
        return pl.concat(unlabelled(shard, self.facts.cut_off) for shard in self.features)


def _outside_forbearance(labels: pl.LazyFrame, rows: pl.LazyFrame) -> pl.LazyFrame:
    """Without the labels whose 12 months touch a plan. Payments missed by agreement are no default."""
    plans = rows.filter("forbearance").select("loan_id", "month").collect()
    before = pl.concat(plans.with_columns(month=add_months("month", -back)) for back in range(HORIZON + 1))
    return (
        labels.join(before.unique().lazy(), on=["loan_id", "month"], how="anti", maintain_order="left")
        if len(plans)
        else labels
    )


def with_outcomes(features: pl.LazyFrame, labels: pl.LazyFrame) -> pl.LazyFrame:
    coded = labels.with_columns(c("outcome").cast(pl.Enum(OUTCOMES)).to_physical().cast(pl.Int64))
    return features.join(coded, on=["loan_id", "month"], maintain_order="left")


def unlabelled(features: pl.LazyFrame, cut_off: date) -> pl.LazyFrame:
    """The rows at the cut-off. Loans already in default need no forecast."""
    return features.filter(c("month") == cut_off, c("state").is_in(LIVE[:3]))
