"""Each model's 12-month probabilities for test loans and for the latest month, and the test of its PD grades."""

from collections.abc import Iterator
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from rollrate.models.learning.measures import jeffreys
from rollrate.models.learning.model import Model
from rollrate.models.learning.tables import MODEL
from rollrate.models.twelve_month.task import TwelveMonthTask, unlabelled, with_outcomes
from rollrate.panel.states import OUTCOMES
from rollrate.panel.tables import LOAN_ID, MONTH
from rollrate.spread import Spread, in_turn
from rollrate.tables import Column, Table

c = pl.col
_GRADE_EDGES = (0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32)

STATE_FORECASTS = Table(
    "state_forecasts",
    "The chance of each 12-month outcome, for the labelled rows of test loans and for the cut-off.",
    (MODEL, Column("sample", "text", "Which rows.", ("test", "latest")), LOAN_ID, MONTH),
    tuple(
        Column(f"p_{outcome}", "fraction", f"Probability of the outcome {outcome}.") for outcome in OUTCOMES
    ),
    large=True,
)
PD_GRADES = Table(
    "pd_grades",
    "The champion's PDs against defaults, on at most one month of each test loan.",
    (Column("grade", "count", "From the lowest PDs up."),),
    (
        Column("band", "text", "The PDs in the grade."),
        Column("loans", "count", "Loans."),
        Column("defaults", "count", "Those that defaulted within 12 months."),
        Column("pd", "fraction", "Their mean forecast."),
        Column("p_value", "fraction", "One-sided Jeffreys test. A small value says that the PD is too low."),
    ),
)


def forecasts(
    task: TwelveMonthTask, models: dict[str, Model], spread: Spread = in_turn
) -> Iterator[pl.DataFrame]:
    """`state_forecasts`, a shard at a time."""
    shards = zip(task.features, task.labels, strict=True)
    return spread([partial(_forecast_shard, models, *shard, task.facts.cut_off) for shard in shards])


def _forecast_shard(
    models: dict[str, Model], features: pl.LazyFrame, labels: pl.LazyFrame, cut_off: date
) -> pl.DataFrame:
    samples = {
        "test": with_outcomes(features, labels).filter(sample="test").collect(),
        "latest": unlabelled(features, cut_off).collect(),
    }
    names = [f"p_{outcome}" for outcome in OUTCOMES]
    return pl.concat(
        rows.select("loan_id", "month")
        .hstack(pl.DataFrame(model.predict(rows), schema=names, orient="row"))
        .with_columns(model=pl.lit(name), sample=pl.lit(sample))
        for sample, rows in samples.items()
        for name, model in models.items()
    )


def pd_grades(task: TwelveMonthTask, model: Model) -> pl.DataFrame:
    """Set a model's PDs against the test loans' defaults, by grade.

    A hash gives each loan a place in its history, and the loan counts only if it lasted that long.
    Drawing from each loan's own rows would favour short lives, and so overstate defaults.
    """
    shards = [shard.filter(sample="test") for shard in task.labelled()]
    elapsed = (pl.int_range(pl.len()).over("loan_id")).alias("elapsed")
    span = (
        pl.concat(shard.select(elapsed) for shard in shards)
        .select(c("elapsed").quantile(0.75))
        .collect()
        .item()
        or 0
    )
    drawn = elapsed == (c("loan_id").hash(task.settings.seed) % (int(span) + 1)).cast(pl.Int64)
    rows = task.judged(pl.concat(shard.filter(drawn).collect() for shard in shards))
    default = OUTCOMES.index("default")
    pd = model.predict(rows)[:, default]
    edges = [f"{100 * edge:g}%" for edge in (0, *_GRADE_EDGES, 1)]
    grades = (
        pl.DataFrame(
            {"grade": np.searchsorted(_GRADE_EDGES, pd) + 1, "pd": pd, "defaults": rows["outcome"] == default}
        )
        .group_by("grade")
        .agg(c("defaults").sum(), c("pd").mean(), loans=pl.len())
        .sort("grade")
    )
    return grades.with_columns(
        band=pl.Series(
            [f"{edges[grade - 1]} to {edges[grade]}" for grade in grades["grade"]], dtype=pl.String
        ),
        p_value=pl.Series(
            jeffreys(*(grades[name].to_numpy().astype(float) for name in ("defaults", "loans", "pd")))
        ),
    )
