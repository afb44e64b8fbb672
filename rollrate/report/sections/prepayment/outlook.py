"""Next month's prepayment forecast, and the record behind it."""

from collections.abc import Iterator

import polars as pl

from rollrate.features.pools import POOL_MONTHS
from rollrate.models.learning.tables import MODEL_SCORES
from rollrate.models.prepayment.tables import POOL_FORECASTS
from rollrate.months import shift_month
from rollrate.report.blocks import Block, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import money_unit, show
from rollrate.report.sections.models.common import score_grid
from rollrate.report.sections.prepayment.rows import pooled_cpr, scored
from rollrate.storage.results import Results

c = pl.col
_POOLS_SHOWN = 8
_FEW_POOLS = 20
_SLIGHT_BALANCE = 0.01
_SAMPLES = {"test": "on test pools", "out_of_time": "out of time"}


def blocks(book: Results, champion: str) -> Iterator[Block]:
    latest = book.scan(POOL_FORECASTS).filter(model=champion, sample="latest").collect()
    year = book.scan(POOL_MONTHS).filter(c("month") > shift_month(book.facts.cut_off, -12)).collect()
    yield Text(" ".join([*_forecast(latest, year), *_record(book, champion)]))
    yield Text(
        "Each model forecasts a pool's prepayments one month ahead. The baseline has no hidden layer. The "
        "two-factor model multiplies the chance of any prepayment by its expected size."
    )
    pools = book.scan(POOL_MONTHS).filter(sample="test").select(c("pool").n_unique()).collect().item()
    table = score_grid(
        book,
        "prepayment",
        "Errors in monthly prepayment (SMM)",
        {
            "mse_gain": ("Squared error saved", "percent"),
            "mae": ("MAE", "percent"),
            "weighted_mae": ("MAE, weighted", "percent"),
            "bias": ("Bias", "percent"),
            "actual_over_expected_smm": ("Actual over expected", "ratio"),
        },
        "Savings are against the historical mean. All but the plain MAE are weighted by balance. Bias is "
        "forecast less actual. Much of the error is chance, since a pool has few loans. "
        f"Test pools: {pools:,}"
        + (", so few that their intervals are too narrow." if pools < _FEW_POOLS else "."),
    )
    for row in table.rows:
        row[0] = row[0].replace("loans", "pools")
    yield table
    for sample, words in _SAMPLES.items():
        yield from _over_time(scored(book, sample, [champion, "baseline"]), f"CPR {words}")
    if len(latest):
        past = year.group_by("pool").agg(past=pooled_cpr("smm"))
        yield grid(
            f"Forecast for {show(latest['month'][0])}, largest pools first",
            latest.join(past, on="pool", how="left").sort("begin_balance", "pool", descending=True),
            {
                "pool": ("Pool", "text"),
                "begin_balance": (f"Balance ({money_unit(book.facts.currency)})", "money"),
                "past": ("CPR, last 12 months", "percent"),
                "cpr": ("Forecast CPR", "percent"),
            },
            "The champion, on the loans reported at the cut-off.",
            most=_POOLS_SHOWN,
        )


def _forecast(latest: pl.DataFrame, year: pl.DataFrame) -> Iterator[str]:
    if len(latest) and len(year):
        coming, past = (show(rows.select(pooled_cpr("smm")).item(), "percent") for rows in (latest, year))
        yield (
            f"The book is forecast to prepay at {coming} a year (CPR) in {show(latest['month'][0])}, against "
            f"{past} since the start of {show(year['month'].min())}."
        )


def _record(book: Results, champion: str) -> Iterator[str]:
    scores = book.read(MODEL_SCORES).filter(task="prepayment", model=champion)
    value = {(sample, metric): x for sample, metric, x in scores["sample", "metric", "value"].rows()}
    name = "an earlier version" if champion == "champion" else f"the {champion.replace('_', '-')} model"
    yield f"The champion is {name}."
    for sample, words in _SAMPLES.items():
        gain, ratio = value.get((sample, "mse_gain")), value.get((sample, "actual_over_expected_smm"))
        if gain is not None and ratio is not None:
            side = "below" if gain > 0 else "above"
            error = f", and its squared error is {abs(gain):.0%} {side} the historical mean's"
            yield f"{words.capitalize()}, prepayments were {ratio:.2f} times its forecast{error if gain else ''}."


def _over_time(rows: pl.DataFrame, title: str) -> Iterator[Block]:
    if rows["month"].n_unique() < 2:
        return
    months = (
        rows.group_by("model", "month")
        .agg(c("begin_balance").sum(), observed=pooled_cpr("smm"), cpr=pooled_cpr("forecast"))
        .filter(c("begin_balance") >= _SLIGHT_BALANCE * c("begin_balance").max())
        .sort("model", "month")
    )
    observed = months.filter(model=months["model"][0]).select(
        "month", cpr="observed", line=pl.lit("observed")
    )
    yield plot(
        title,
        pl.concat([observed, months.select("month", "cpr", line=c("model").str.replace("_", "-"))]),
        Axis("month", "Month", "month"),
        Axis("cpr", "CPR", "percent"),
        "line",
        caption=f"Weighted by balance. Months with under {_SLIGHT_BALANCE:.0%} of the peak balance are not drawn.",
    )
