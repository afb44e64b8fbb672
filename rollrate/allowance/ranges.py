"""A range on the allowance, from projecting a sample of loans again under other models that the evidence allows."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import polars as pl

from rollrate.allowance.ecl import AMOUNTS, INDIVIDUAL, STANDARD, modelled
from rollrate.basis import ASSUMED, assumed_in
from rollrate.cashflows.plan import Plan
from rollrate.cashflows.reruns import Rerun, weighted_sample
from rollrate.errors import TooLittleData
from rollrate.lazy import ndtri
from rollrate.models.learning.model import Floats
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.progress import progress
from rollrate.tables import Column, Frames, Table

c = pl.col
_DRAWS, _LOANS = 48, 128
# The standard deviation of the log of the strength of the reference's response. No book measures it.
_RESPONSE_DOUBT = 0.3
_REACH = NormalDist().inv_cdf(0.95)

ALLOWANCE_RANGE = Table(
    "allowance_range",
    "A 90% range on the book's allowance, for doubt about the models' parameters and severity. "
    "Scenarios, stages, adjustments and what book.toml assumes are taken as given.",
    (STANDARD,),
    (
        Column("allowance", "money", "As in `allowance_summary`."),
        Column("low", "money", "The range's lower end."),
        Column("high", "money", "Its upper end."),
        ASSUMED,
    ),
)
ALLOWANCE_RANGE_BY_PRODUCT = Table(
    "allowance_range_by_product",
    "The same for each product. Their errors partly cancel, so the ends do not add up to the book's.",
    (STANDARD, PRODUCT),
    ALLOWANCE_RANGE.values,
)


def build_ranges(
    panel: Panel, plan: Plan, allowance: pl.LazyFrame, summary: pl.DataFrame, scenarios: pl.DataFrame
) -> Frames:
    """From the tables `allowance`, `allowance_summary` and `scenarios`."""
    if summary.is_empty():
        raise TooLittleData("there is no allowance")
    if plan.settings.assumptions.speeds:
        raise TooLittleData("the speeds are assumed, so nothing measures the doubt about them")
    random = np.random.default_rng(plan.settings.seed)
    strengths = np.exp(_RESPONSE_DOUBT * ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS))
    weights = {name: weight for name, weight in scenarios["scenario", "weight"].rows() if weight}
    pooled, ratios = allowance.filter(c("method") != INDIVIDUAL), {}
    for product in plan.products:
        pool = pooled.filter(product=product).select("loan_id", "stage", "ecl_lifetime").collect()
        if pool.is_empty():
            continue
        progress(f"the range of {product}")
        sample = weighted_sample(pool, c("ecl_lifetime"), _LOANS).select("loan_id", "stage", "stands_for")
        rerun = Rerun(panel, plan, product, sample["loan_id"])
        first, *others = _totals(rerun, sample, weights, strengths, random)
        ratios[product] = np.divide(others, first, out=np.ones((_DRAWS, len(first))), where=first > 0)

    def ranged(rows: pl.DataFrame) -> pl.DataFrame:
        place = list(AMOUNTS).index(rows["standard"][0])
        drawn = sum(
            (
                amount * ratios[name][:, place]
                for name, amount in rows["product", "modelled"].rows()
                if name in ratios
            ),
            np.zeros(_DRAWS),
        )
        # The draws are close to lognormal, and their spread is far better known than their outer percentiles.
        factor = np.exp(_REACH * np.std(np.log(drawn), ddof=1)) if (drawn > 0).all() else None
        return rows.select(
            c("standard", "product").first(),
            c("allowance").sum(),
            assumed=pl.lit(", ".join(assumed_in(rows["assumed"])) or None, pl.String),
            low=c("adjustments").sum() + c("modelled").sum() / pl.lit(factor, pl.Float64),
            high=c("adjustments").sum() + c("modelled").sum() * pl.lit(factor, pl.Float64),
        )

    return {
        table.name: pl.concat(map(ranged, summary.partition_by([column.name for column in table.key])))
        for table in (ALLOWANCE_RANGE, ALLOWANCE_RANGE_BY_PRODUCT)
    }


def _totals(
    rerun: Rerun,
    sample: pl.DataFrame,
    weights: dict[str, float],
    strengths: Floats,
    random: np.random.Generator,
) -> Iterator[Floats]:
    """The sample's estimate of each standard's allowance: under the fitted models, and then under each draw."""
    own, amounts = rerun.own, modelled(rerun.settings.ecl)
    drawn = (
        (own.transitions.redrawn(random, strength), own.severity.redrawn(random)) for strength in strengths
    )
    for transitions, severity in ((own.transitions, own.severity), *drawn):
        total = np.zeros(len(AMOUNTS))
        for name, weight in weights.items():
            loans = rerun.under(name, transitions, severity).loans.hstack(sample.drop("loan_id"))
            total += weight * np.array(
                loans.select(amounts[each].dot("stands_for").alias(each) for each in AMOUNTS).row(0)
            )
        yield total
