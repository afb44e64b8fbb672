"""Pools of like loans, and how fast each prepaid in each month."""

from collections.abc import Iterable
from datetime import date
from functools import reduce

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.build import INPUTS
from rollrate.months import add_months
from rollrate.panel.panel import Facts, Panel
from rollrate.panel.samples import samples_of
from rollrate.panel.tables import LOAN_ID, MONTH, SAMPLE
from rollrate.regions import broad_region
from rollrate.settings.pools import PoolSettings
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
POOL = Column("pool", "text", "The pool's vintage, region and bands.")

MEANS = (
    *("age", "months_to_maturity", "term", "rate", "incentive", "mean_incentive", "sato", "balance"),
    *("original_balance", "balance_repaid", "score", "ltv", "indexed_ltv", "dti", "income", "borrowers"),
    *("house_price_change", "unemployment", "month_sin", "month_cos", "modified", "first_time_buyer"),
    "after_crisis",
)
SHARES = {
    "state": ("dpd30", "dpd60", "dpd90"),
    "purpose": ("purchase", "cash-out", "refinance", "remortgage", "debt consolidation", "credit card"),
    "occupancy": ("owner", "second home", "investment"),
    "channel": ("retail", "broker", "correspondent"),
    "property_type": ("house", "condominium", "planned unit", "flat"),
}
SPREADS = ("balance", "original_balance")


def share_name(field: str, value: str) -> str:
    return f"{field}_{value.replace('-', '_').replace(' ', '_')}"


POOL_LOANS = Table("pool_loans", "The pool that each loan is in.", (LOAN_ID,), (POOL,), large=True)

POOL_MONTHS = Table(
    "pool_months",
    "Each pool's prepayments in a month, and its inputs from the month before, weighted by opening balance.",
    (POOL, MONTH),
    (
        Column("begin_balance", "money", "Opening balance of the loans reported in both months."),
        Column("prepaid", "money", "Principal paid beyond the schedule, in part or in full."),
        Column("smm", "fraction", "Single monthly mortality: prepaid over opening balance."),
        Column("cpr", "fraction", "The same as an annual rate."),
        Column("loans", "count", "Loans with an opening balance."),
        SAMPLE,
        *(Column(i.name, "number", f"Mean. {i.description}") for i in INPUTS if i.name in MEANS),
        *(
            Column(share_name(f, v), "fraction", f"Share whose {f} is {v}.")
            for f, values in SHARES.items()
            for v in values
        ),
        *(
            Column(f"{name}_std", "money", f"Standard deviation of {name} among the loans.")
            for name in SPREADS
        ),
    ),
)

_SIZE_EDGES = (5_000, 10_000, 20_000, 50_000, 100_000, 150_000, 250_000, 400_000, 1_000_000)
_SCORE_EDGES = (660, 700, 740, 780)
# From the narrowest pools to the widest. Loans left over at one width are pooled again at the next.
_WIDTHS = (
    ("year", "area", "coupon", "size", "quality"),
    ("year", "area", "coupon", "size"),
    ("year", "area", "coupon"),
    ("year", "coupon"),
    ("year",),
)


def annual(monthly: pl.Expr) -> pl.Expr:
    """A monthly rate as an annual one: CPR from SMM, or CDR from MDR."""
    return 1 - (1 - monthly).pow(12)


def build_pools(panel: Panel, features: Shards, settings: PoolSettings) -> Frames:
    if panel.facts.step != 1:
        raise TooLittleData(f"the tape is reported every {panel.facts.step} months; needs consecutive months")
    cells = pl.concat(
        _cells(shard.loans.filter(c("revolving").ne_missing(True)), panel.facts) for shard in panel.shards
    )
    if cells.is_empty():
        raise TooLittleData("lines of credit do not prepay, and the book has no term loans")
    pools = _widen(cells, settings.least_loans(len(cells)))
    members = cells.join(pools, on=_WIDTHS[0], maintain_order="left").select("loan_id", "pool")
    sums = _total(
        _sums(shard.rows, inputs, members) for shard, inputs in zip(panel.shards, features, strict=True)
    )
    if sums.is_empty():
        raise TooLittleData("no loan is reported in two consecutive months")
    return {"pool_loans": members, "pool_months": _finish(sums)}


def next_pool_month(features: Shards, members: pl.DataFrame, cut_off: date) -> pl.DataFrame:
    """Rows like those of `pool_months` for the month after the cut-off, without what is not yet known."""
    sums = []
    for shard in features:
        last = shard.filter(c("month") == cut_off)
        opening = last.select("loan_id", month=add_months("month", 1), begin_balance="balance", prepaid=0.0)
        sums.append(_sums(opening, last, members))
    return _finish(_total(sums)).drop("prepaid", "smm", "cpr")


def _band(value: pl.Expr, edges: tuple[int, ...], name: str, scale: int = 1, unit: str = "") -> pl.Expr:
    band = pl.lit(f"{name} under {edges[0] // scale}{unit}")
    for edge in edges:
        band = pl.when(value >= edge).then(pl.lit(f"{name} from {edge // scale}{unit}")).otherwise(band)
    return pl.when(value.is_not_null()).then(band)


def _cells(loans: pl.LazyFrame, facts: Facts) -> pl.DataFrame:
    frame = loans.select(
        "loan_id", "origination_month", "region", "original_rate", "original_balance", "score"
    ).collect()
    areas = {region: broad_region(region, facts.currency) for region in frame["region"].drop_nulls().unique()}
    width = facts.lending.pool_rate_band
    low = (c("original_rate") * 100 / width + 1e-9).floor() * width
    return frame.select(
        "loan_id",
        year=c("origination_month").dt.year().cast(pl.String),
        area=c("region").replace(areas),
        coupon=pl.format("rate from {}%", low),
        size=_band(c("original_balance"), _SIZE_EDGES, "size", 1000, "k"),
        quality=_band(c("score"), _SCORE_EDGES, "score"),
    ).fill_null("")


def _widen(cells: pl.DataFrame, min_loans: int) -> pl.DataFrame:
    """The pool of each narrowest cell."""
    left = cells.group_by(_WIDTHS[0]).len()
    placed = []
    for level, fields in enumerate(_WIDTHS):
        large = c("len").sum().over(fields) >= min_loans
        parts = [c(field).replace("", None) for field in fields] + [
            pl.lit("others" if level else None, pl.String)
        ]
        placed.append(
            left.filter(large).with_columns(pool=pl.concat_str(parts, separator=", ", ignore_nulls=True))
        )
        left = left.filter(~large)
    return pl.concat([*placed, left.with_columns(pool=pl.lit(""))]).with_columns(
        c("pool").replace("", "others")
    )


def _sums(panel: pl.LazyFrame, features: pl.LazyFrame, members: pl.DataFrame) -> pl.DataFrame:
    """Totals that can be added across shards."""
    weight = c("begin_balance")
    inputs = {name: c(name).cast(pl.Float64) for name in MEANS}
    inputs |= {
        share_name(field, v): (c(field) == v).cast(pl.Float64)
        for field, values in SHARES.items()
        for v in values
    }
    before = features.select("loan_id", *MEANS, *SHARES, month=add_months("month", 1))
    return (
        panel.filter(weight > 0)
        .select("loan_id", "month", "begin_balance", "prepaid")
        .join(before, on=["loan_id", "month"], maintain_order="left")
        .join(members.lazy(), on="loan_id", maintain_order="left")
        .group_by("pool", "month")
        .agg(
            c("begin_balance", "prepaid").sum(),
            pl.len().cast(pl.Int64).alias("loans"),
            *((value * weight).sum().alias(name) for name, value in inputs.items()),
            *((value.is_not_null() * weight).sum().alias(f"{name} weight") for name, value in inputs.items()),
            *((c(name) ** power).sum().alias(f"{name} {power}") for name in SPREADS for power in (0, 1, 2)),
        )
        .collect(engine="in-memory")
    )


def _total(sums: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Every shard has nearly every pool and month, so each is added as it comes."""
    return reduce(lambda total, more: pl.concat([total, more]).group_by("pool", "month").sum(), sums)


def _finish(sums: pl.DataFrame) -> pl.DataFrame:
    weighted = [name.removesuffix(" weight") for name in sums.columns if name.endswith(" weight")]

    def spread(name: str) -> pl.Expr:
        count, total, squares = (c(f"{name} {power}") for power in (0, 1, 2))
        return (
            pl.when(count > 0)
            .then((squares / count - (total / count) ** 2).clip(0).sqrt())
            .alias(f"{name}_std")
        )

    smm = c("prepaid") / c("begin_balance")
    sums = sums.sort("pool", "month").with_columns(
        *(
            pl.when(c(f"{name} weight") > 0).then(c(name) / c(f"{name} weight")).alias(name)
            for name in weighted
        ),
        *map(spread, SPREADS),
        smm=smm,
        cpr=annual(smm),
    )
    pools = sums["pool"].unique()
    return sums.with_columns(sample=c("pool").replace_strict(pools, samples_of(pools)))
