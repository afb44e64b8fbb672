"""The prepayment task: a pool's SMM in a month, from its loans as they stood a month before."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData, require
from rollrate.features.pools import next_pool_month
from rollrate.models.learning.model import Floats
from rollrate.models.learning.resample import Resampler
from rollrate.models.learning.task import Split, Task
from rollrate.models.prepayment.fits import fit_baseline, fit_mean, fit_regression, fit_two_factor
from rollrate.models.prepayment.inputs import FIELDS, GROUP_OF
from rollrate.panel.panel import Facts
from rollrate.settings import Settings
from rollrate.tables import Shards

c = pl.col


class PrepaymentTask(Task):
    name = title = "prepayment"
    outcomes = watched = ("smm",)
    horizon = 0
    charted = ("month", "incentive", "age")
    unit = "pool"
    strata = ("sample",)
    scored = ("smm", "begin_balance")
    loss_name = "mse"

    fitters = {
        "historical_mean": fit_mean,
        "baseline": fit_baseline,
        "regression": fit_regression,
        "two_factor": fit_two_factor,
    }

    def __init__(
        self,
        pool_months: pl.LazyFrame,
        pool_loans: pl.DataFrame,
        features: Shards,
        facts: Facts,
        settings: Settings,
    ) -> None:
        super().__init__(facts, settings)
        self.pool_months, self.pool_loans, self.features = pool_months, pool_loans, features

    def candidates(self) -> list[str]:
        return list(FIELDS)

    def fields(self, rows: pl.DataFrame) -> list[str]:
        """A rebuilt book's late states come from the outcome, so they are no inputs."""
        barred = {*self.settings.models.exclude, *(["state"] if self.facts.reconstructed else [])}
        return [f for f in FIELDS if not barred & {f, f.removesuffix("_std"), GROUP_OF[f]}] + ["loans"]

    def labelled(self) -> Iterator[pl.LazyFrame]:
        """Weights are opening balances, so that errors count as they do in money."""
        if self.pool_months.head(1).collect().is_empty():
            raise TooLittleData("they need pools, which need loans reported in consecutive months")
        yield self.pool_months.with_columns(weight="begin_balance")

    def latest(self) -> pl.LazyFrame:
        return next_pool_month(self.features, self.pool_loans, self.facts.cut_off).lazy()

    def checked(self, split: Split) -> Split:
        require(split.train["pool"].n_unique(), 5, "training pools")
        require(split.validation["pool"].n_unique(), 2, "validation pools")
        return split

    def actuals(self, rows: pl.DataFrame) -> Floats:
        return rows["smm"].to_numpy()[:, None]

    def losses(self, rows: pl.DataFrame, predicted: Floats) -> Floats:
        return (predicted - self.actuals(rows))[:, 0] ** 2

    def metrics(
        self, rows: pl.DataFrame, predicted: Floats, draws: Resampler, outcomes: Sequence[str]
    ) -> dict[str, Floats]:
        """`mae` counts each pool-month once. The others are weighted by opening balance."""
        actual, forecast = self.actuals(rows)[:, 0], predicted[:, 0]
        errors, once = forecast - actual, 1 / rows["begin_balance"].to_numpy()
        return {
            "mae": draws.ratio(np.abs(errors) * once, once),
            "weighted_mae": draws.ratio(np.abs(errors)),
            "bias": draws.ratio(errors),
            "actual_over_expected_smm": draws.ratio(actual, forecast),
        }
