"""Redefault after modification: cumulative incidence from counts at each report (Aalen and Johansen)."""

import numpy as np
import polars as pl

from rollrate.models.chains.markov import wilson_interval
from rollrate.models.survival.aalen_johansen import AalenJohansen
from rollrate.months import months_between
from rollrate.panel.states import DEFAULTED, LIVE

c = pl.col
OUTCOMES = ("redefaulted", "paid_off", "censored")


def follow(rows: pl.DataFrame, modifications: pl.DataFrame, step: int) -> pl.DataFrame:
    """Adds each modification's `outcome`, and the `months` to it.

    A loan is followed through unbroken reports. A gap, an unknown state, a removal or the end of the data
    censors it at the last report before.
    """
    later = (
        rows.select("loan_id", "month", "state")
        .join(modifications.select("loan_id", start="month"), on="loan_id", maintain_order="left")
        .with_columns(months=months_between("start", "month"))
        .filter(c("months") >= 0, c("state").is_not_null(), c("state") != "removed")
        .filter(c("months") == step * pl.int_range(pl.len()).over("loan_id"))
    )
    outcome = (
        pl.when(c("state").is_in(DEFAULTED) & (c("months") > 0))
        .then(pl.lit("redefaulted"))
        .when(~c("state").is_in(LIVE))
        .then(pl.lit("paid_off"))
    )
    ends = (
        later.with_columns(outcome=outcome)
        .group_by("loan_id")
        .agg(
            months=pl.coalesce(c("months").filter(c("outcome").is_not_null()).min(), c("months").max()),
            outcome=c("outcome").drop_nulls().first().fill_null("censored"),
        )
    )
    return modifications.join(ends, on="loan_id", maintain_order="left")


def incidence(followed: pl.DataFrame, step: int, most_months: int) -> pl.DataFrame:
    """A row for each report, from the modification's own, for as long as any loan is at risk.

    Paying off competes with redefault: such a loan can never redefault, whereas a censored one still may.
    """
    periods = followed["months"].to_numpy() // step
    ended = {
        outcome: np.bincount(
            periods[(followed["outcome"] == outcome).to_numpy()], minlength=periods.max() + 1
        )
        for outcome in OUTCOMES
    }
    at_risk = np.bincount(periods)[::-1].cumsum()[::-1]
    estimate = AalenJohansen(at_risk, {name: ended[name] for name in ("redefaulted", "paid_off")})
    redefault, variance = estimate.incidence("redefaulted"), estimate.variance("redefaulted")
    effective = np.divide(
        redefault * (1 - redefault), variance, out=at_risk.astype(float), where=variance > 1e-15
    )
    low, high = wilson_interval(redefault * effective, effective)
    curve = pl.DataFrame(
        {
            "months": np.arange(len(at_risk)) * step,
            "at_risk": at_risk,
            **ended,
            "cumulative_redefault": redefault,
            "low": low,
            "high": high,
            "cumulative_paid_off": estimate.incidence("paid_off"),
        }
    )
    return curve.with_columns(high=pl.when(c("months") > 0).then("high").otherwise(0.0)).filter(
        c("months") <= most_months
    )
