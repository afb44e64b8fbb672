"""Expected credit loss: each loan's figures weighted over scenarios, and its allowance under each standard."""

from collections.abc import Mapping

import polars as pl

from rollrate.basis import ASSUMED
from rollrate.cashflows.engine import RISKS
from rollrate.cashflows.tables import (
    ECL_VALUES,
    LIFETIME_PDS,
    PD,
    PROJECTION_LOANS,
    REFERENCE_PD,
    UNDISCOUNTED,
)
from rollrate.macro.scenario_tables import SCENARIO
from rollrate.panel.tables import LOAN_ID, PRODUCT
from rollrate.settings.allowance import METHODS, STANDARDS, EclSettings
from rollrate.tables import Column, Table

c = pl.col
STANDARD = Column("standard", "text", "The accounting standard.", STANDARDS)
STANDARD_NAMES = {"cecl": "CECL", "ifrs9": "IFRS 9"}
AMOUNTS = {"cecl": "allowance_cecl", "ifrs9": "allowance"}
"""The column of `allowance` that holds each standard's figure."""
INDIVIDUAL = "individual"
STAGES = {
    "performing": 1,
    **dict.fromkeys(("risen_pd", "late", "forbearance", "watch", "probation"), 2),
    **dict.fromkeys(("default", "default_probation"), 3),
}
"""The stage that each reason gives."""

STAGE = Column("stage", "count", "The IFRS 9 stage: 1, 2 or 3. It is the same in every scenario.")
BALANCE = Column("balance", "money", "Principal owed at the cut-off.")

ECL = Table(
    "ecl",
    "Each loan's modelled expected credit loss under each scenario.",
    (SCENARIO, LOAN_ID),
    (
        *(STAGE, BALANCE, *ECL_VALUES),
        Column("allowance", "money", "IFRS 9's: `ecl_12m` in stage 1, and otherwise `ecl_lifetime`."),
        *(ASSUMED, PRODUCT, UNDISCOUNTED),
        Column("allowance_cecl", "money", "CECL's: `ecl_lifetime`, or `ecl_undiscounted` if that is chosen."),
    ),
)
ALLOWANCE = Table(
    "allowance",
    "Each loan's allowance before management's adjustments, and its ECL and PD weighted over scenarios.",
    (LOAN_ID,),
    (
        STAGE,
        Column("reason", "text", "Why it is in that stage.", tuple(STAGES)),
        *(PD, REFERENCE_PD, BALANCE, *ECL_VALUES),
        Column(
            "allowance", "money", "IFRS 9's. By the model, `ecl_12m` in stage 1 and otherwise `ecl_lifetime`."
        ),
        *(ASSUMED, PRODUCT, UNDISCOUNTED),
        Column("allowance_cecl", "money", "CECL's. By the model, `ecl_lifetime` or `ecl_undiscounted`."),
        Column("method", "text", "What sets both allowances.", (*METHODS, INDIVIDUAL)),
        *LIFETIME_PDS,
        PROJECTION_LOANS.values[0],
    ),
)


def weighted(projected: pl.DataFrame, scenarios: pl.DataFrame) -> pl.DataFrame:
    """A row for each loan, from `projection_loans` or `commitments`. The stage and capital rest on these PDs."""
    weights = dict(scenarios.select("scenario", "weight").rows())
    parts = {name: projected.filter(scenario=name).sort("loan_id") for name in weights}
    totals = {
        column: sum(parts[name][column] * weights[name] for name in parts)
        for column in RISKS
        if column in projected
    }
    return next(iter(parts.values())).drop("scenario").with_columns(**totals)


def staged() -> pl.Expr:
    """IFRS 9's measure of a loan that has a `stage`."""
    return pl.when(c("stage") > 1).then("ecl_lifetime").otherwise("ecl_12m")


def modelled(settings: EclSettings) -> dict[str, pl.Expr]:
    """The model's allowance under each standard, for rows that have a `stage`."""
    return {"cecl": c("ecl_lifetime" if settings.discounted else "ecl_undiscounted"), "ifrs9": staged()}


def scaled(scale: pl.Expr | float) -> pl.Expr:
    """A loan's part of a plain method's figure: in proportion to its modelled loss, and no more than it owes."""
    # The small share of the balance settles it where the model sees no loss at all.
    return pl.min_horizontal(scale * (c("ecl_lifetime").clip(0) + 1e-9 * c("balance")), "balance")


def with_allowances(loans: pl.DataFrame, settings: EclSettings, scales: Mapping[str, float]) -> pl.DataFrame:
    """Adds each standard's allowance. The products in `scales` follow their plain method, and the others the model."""
    scale = c("product").replace_strict(scales, default=None, return_dtype=pl.Float64)
    due_now = pl.when(c("ecl_lifetime") > 0).then(staged() / c("ecl_lifetime")).otherwise(1.0).clip(0, 1)
    plain = {"cecl": scaled(scale), "ifrs9": scaled(scale) * due_now}
    return loans.with_columns(
        pl.when(scale.is_null()).then(amount).otherwise(plain[standard]).alias(AMOUNTS[standard])
        for standard, amount in modelled(settings).items()
    )


def by_standard(loans: pl.DataFrame, *kept: str) -> pl.DataFrame:
    """Rows of `allowance`, once for each `standard`, with its figure as `allowance`."""
    return pl.concat(
        loans.select(*kept, standard=pl.lit(standard), allowance=column)
        for standard, column in AMOUNTS.items()
    )


OUT_OF_ORDER = c("ecl_12m") > c("ecl_lifetime") + 0.005


def order_faults(ecl: pl.DataFrame) -> list[str]:
    """Only a negative severity can put the 12-month loss above the lifetime one."""
    count = ecl.filter(OUT_OF_ORDER)["loan_id"].n_unique()
    return (
        [f"{count:,} loans gain from later defaults, so their 12-month ECL exceeds the lifetime one."]
        if count
        else []
    )
