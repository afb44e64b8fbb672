"""What a monthly model that waits for approval would do to the allowance."""

from dataclasses import replace

import polars as pl

from rollrate.allowance.build import scales_of
from rollrate.allowance.closes import Closes
from rollrate.allowance.ecl import AMOUNTS, STANDARD, STANDARD_NAMES, by_standard, with_allowances
from rollrate.allowance.judgements import assessed, with_assessments
from rollrate.allowance.premises import Premises
from rollrate.allowance.staging import conduct, with_stage
from rollrate.basis import ASSUMED
from rollrate.models.learning.model import Saved
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.tables import Column, Table

c = pl.col

CHALLENGER_ALLOWANCE = Table(
    "challenger_allowance",
    "The allowance if the monthly model that waits for approval were used. It is empty if none waits.",
    (STANDARD, PRODUCT),
    (
        Column("version", "count", "The challenger's version in the registry."),
        Column("allowance", "money", "As in `allowance_summary`, with the champion."),
        Column("with_challenger", "money", "The same with the challenger."),
        Column("change", "money", "The difference."),
        ASSUMED,
    ),
)


def build_challenger(
    challenger: Saved,
    panel: Panel,
    premises: Premises,
    closes: Closes,
    allowance: pl.LazyFrame,
    summary: pl.DataFrame,
    methods: pl.DataFrame,
) -> pl.DataFrame:
    """Products on a plain method, loans assessed one by one, and adjustments stay as they are."""
    settings, valuer = premises.settings.ecl, replace(premises, champion=challenger).valuer(panel)
    month, sums = panel.facts.cut_off, c(*AMOUNTS.values()).sum()

    def totals_of(shard: Panel) -> pl.DataFrame:
        loans = valuer.value(valuer.plan.portfolio.described(*shard.shards))
        recent = conduct(shard, month, settings, closes)
        loans = with_stage(loans.join(recent, on="loan_id", how="left", maintain_order="left"), settings)
        loans = with_assessments(with_allowances(loans, settings, {}), assessed(settings, month))
        return loans.group_by("product").agg(sums)

    new = by_standard(pl.concat(map(totals_of, panel.each_shard())), "product")
    old = by_standard(allowance.group_by("product").agg(sums).collect(engine="in-memory"), "product")
    both = pl.concat([new, old.with_columns(-c("allowance"))]).filter(
        ~c("product").is_in(list(scales_of(methods)))
    )
    changes = both.group_by("standard", "product").agg(change=c("allowance").sum())
    rows = summary.join(changes, on=["standard", "product"], how="left", maintain_order="left")
    rows = rows.with_columns(c("change").fill_null(0), version=challenger.version)
    rows = rows.with_columns(with_challenger=c("allowance") + c("change"))
    totals = rows.group_by("standard", maintain_order=True).agg(c("allowance", "with_challenger").sum())
    effects = " and ".join(
        f"the {STANDARD_NAMES[standard]} allowance from {now:,.0f} to {then:,.0f}"
        for standard, now, then in totals.rows()
        if standard in settings.leading
    )
    note("warning", f"Version {challenger.version} of the monthly model, if approved, would take {effects}.")
    return rows
