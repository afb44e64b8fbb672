"""IFRS 9's stages: default, arrears, flags, a rise in lifetime PD, and probation."""

from datetime import date

import polars as pl

from rollrate.allowance.closes import Closes
from rollrate.allowance.ecl import ALLOWANCE, STAGES
from rollrate.months import months_between, shift_month
from rollrate.panel.panel import Panel
from rollrate.panel.states import LIVE
from rollrate.settings.allowance import EclSettings

c = pl.col


def conduct(panel: Panel, month: date, settings: EclSettings, closes: Closes = ()) -> pl.DataFrame:
    """What each loan's recent reports say: its flags, and the months `since_default` and `since_concern`.

    Only closes can say that its PD had risen. It also keeps the last `reported_state` and `maturity_month`.
    """
    start = shift_month(month, -settings.stage3_probation - settings.stage2_probation - panel.facts.step)
    ago, flags = months_between("month", pl.lit(month)), c("watch", "forbearance").fill_null(False)
    concern = c("state").is_in(LIVE[1:]) | pl.any_horizontal(flags)
    recent = pl.concat(
        shard.rows.filter(c("month").is_between(start, month))
        .group_by("loan_id", maintain_order=True)
        .agg(
            flags.last(),
            c("maturity_month").last(),
            reported_state=c("state").last(),
            since_default=ago.filter(c("state") == "dpd90").min(),
            since_concern=ago.filter(concern).min(),
        )
        .collect()
        for shard in panel.shards
    )
    for close in closes:
        if shift_month(month, -settings.stage2_probation) <= close.period < month:
            risen = close.scan(ALLOWANCE).filter(reason="risen_pd").select("loan_id").collect().to_series()
            since = pl.when(c("loan_id").is_in(risen.implode())).then(
                months_between(pl.lit(close.period), pl.lit(month))
            )
            recent = recent.with_columns(since_concern=pl.min_horizontal("since_concern", since))
    return recent


def with_stage(loans: pl.DataFrame, settings: EclSettings) -> pl.DataFrame:
    """Adds `reason` and `stage` to loans that have their `state`, their PDs and their `conduct`."""
    # A PD cannot pass 1, so the multiple is applied to its hazard, −ln(1 − PD). For a small PD the two agree.
    limit = 1 - (1 - c("reference_pd_lifetime")) ** settings.pd_multiple
    in_stage3, in_stage2 = settings.stage3_probation, settings.stage2_probation
    tests = {
        "default": c("state") == "dpd90",
        "default_probation": c("since_default") <= in_stage3,
        "late": c("state") != "current",
        "forbearance": c("forbearance"),
        "watch": c("watch"),
        "risen_pd": (c("pd_lifetime") > limit + 1e-12) & (c("pd_12m") > settings.pd_floor),
        "probation": (c("since_concern") <= in_stage2) | (c("since_default") <= in_stage3 + in_stage2),
        "performing": pl.lit(True),
    }
    reason = pl.coalesce(pl.when(test).then(pl.lit(name)) for name, test in tests.items())
    return loans.with_columns(reason=reason, stage=reason.replace_strict(STAGES, return_dtype=pl.Int64))
