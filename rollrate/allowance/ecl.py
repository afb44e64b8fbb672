"""Expected credit loss: each loan's IFRS 9 stage, and the allowance weighted over scenarios."""

import polars as pl

from rollrate.basis import ASSUMED
from rollrate.cashflows.tables import ECL_VALUES, PD, REFERENCE_PD
from rollrate.errors import TooLittleData
from rollrate.macro.scenario_tables import DEFAULT_WEIGHTS, SCENARIO
from rollrate.notes import note
from rollrate.panel.tables import LOAN_ID, PRODUCT
from rollrate.settings.risk import EclSettings
from rollrate.tables import Column, Frames, Table

c = pl.col
STAGES = {"performing": 1, "risen_pd": 2, "late": 2, "default": 3}
"""The stage that each reason gives."""

_STAGE = Column("stage", "count", "The IFRS 9 stage: 1, 2 or 3. It is the same in every scenario.")
_AMOUNTS = (
    Column("balance", "money", "Principal owed at the cut-off."),
    *ECL_VALUES,
    Column("allowance", "money", "`ecl_12m` in stage 1, and otherwise `ecl_lifetime`."),
)

ECL = Table(
    "ecl",
    "Each loan's expected credit loss under each scenario.",
    (SCENARIO, LOAN_ID),
    (_STAGE, *_AMOUNTS, ASSUMED, PRODUCT),
)
ALLOWANCE = Table(
    "allowance",
    "The expected credit loss and PD on what each loan owes, weighted over scenarios.",
    (LOAN_ID,),
    (
        _STAGE,
        Column("reason", "text", "Why it is in that stage.", tuple(STAGES)),
        PD,
        REFERENCE_PD,
        *_AMOUNTS,
        ASSUMED,
        PRODUCT,
    ),
)


def build_ecl(projected: pl.DataFrame, scenarios: pl.DataFrame, settings: EclSettings) -> Frames:
    """`ecl` and `allowance`, from the tables `projection_loans` and `scenarios`."""
    if projected.is_empty():
        raise TooLittleData("there is no projection to take losses from")
    weights = dict(scenarios.select("scenario", "weight").rows())
    frames = measure(projected, weights, settings)
    loans = frames[ALLOWANCE.name]
    if settings.weights is None:
        shares = " and ".join(f"{name} {weight:.0%}" for name, weight in DEFAULT_WEIGHTS.items())
        note(
            "assumed",
            f"The scenario weights are assumed: {shares}; set ecl.weights in book.toml to change them.",
        )
        loans = loans.with_columns(
            pl.concat_str("assumed", pl.lit("weights"), separator=", ", ignore_nulls=True)
        )
    if gains := loans.filter(c("allowance") < 0).height:
        note("warning", f"{gains:,} loans have a negative allowance, because their severity is below 0.")
    return frames | {ALLOWANCE.name: loans}


def measure(projected: pl.DataFrame, weights: dict[str, float], settings: EclSettings) -> Frames:
    """From `projection_loans`. The stage rests on the weighted PD, so that a loan has only one."""
    names = ("pd_12m", "ecl_12m", "ecl_lifetime")
    parts = {name: projected.filter(scenario=name).sort("loan_id") for name in weights}
    totals = {column: sum(parts[name][column] * weights[name] for name in parts) for column in names}
    risen = c("pd_12m") > pl.max_horizontal(settings.pd_multiple * c("reference_pd"), settings.pd_floor)
    reason = (
        pl.when(c("state") == "dpd90")
        .then(pl.lit("default"))
        .when(c("state") != "current")
        .then(pl.lit("late"))
        .when(risen)
        .then(pl.lit("risen_pd"))
        .otherwise(pl.lit("performing"))
    )
    loans = next(iter(parts.values())).with_columns(**totals).with_columns(reason=reason)
    loans = loans.with_columns(stage=c("reason").replace_strict(STAGES, return_dtype=pl.Int64))
    allowance = pl.when(stage=1).then("ecl_12m").otherwise("ecl_lifetime")
    staged = pl.concat(part.with_columns(loans["stage"]) for part in parts.values())
    return {
        ECL.name: staged.with_columns(allowance=allowance),
        ALLOWANCE.name: loans.with_columns(allowance=allowance),
    }


def order_faults(ecl: pl.DataFrame) -> list[str]:
    """Only a negative severity can put the 12-month loss above the lifetime one."""
    count = ecl.filter(c("ecl_12m") > c("ecl_lifetime") + 0.005)["loan_id"].n_unique()
    return (
        [f"{count:,} loans gain from later defaults, so their 12-month ECL exceeds the lifetime one."]
        if count
        else []
    )
