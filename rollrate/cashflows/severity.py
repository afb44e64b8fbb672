"""Each product's severity: net loss over the balance liquidated. The book's own, blended with the reference's."""

from datetime import date

import numpy as np
import polars as pl

from rollrate.basis import BASIS, merged
from rollrate.cashflows.recoveries import (
    RECOVERY_CURVES,
    completed,
    recovery_curve,
    recovery_timing,
    with_ledger,
)
from rollrate.cashflows.severity_model import FIELDS, Severity, fit_severity
from rollrate.features.build import FEATURES
from rollrate.features.catalogue import reference_features
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.settings import Settings
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
_BANDS = 5

SEVERITY = Table(
    "severity",
    "The severity that projections use, and the liquidations behind it.",
    (),
    (
        Column("liquidations", "count", "Liquidations with a known loss."),
        Column("exit_balance", "money", "What they owed, before any write-down."),
        Column("net_loss", "money", "What they lost."),
        Column(
            "severity", "fraction", "Their mean by balance, blended with the reference; or what is assumed."
        ),
        Column("explained", "fraction", "Share of squared error that a regression removes, cross-validated."),
        *BASIS,
        Column("to_come", "money", "Recoveries still expected on them, which the severity allows for."),
    ),
)
SEVERITY_BY_PRODUCT = Table("severity_by_product", "The same for each product.", (PRODUCT,), SEVERITY.values)
SEVERITY_FIT = Table(
    "severity_fit",
    "Actual and fitted severity of all products, along each field that a severity model may use.",
    (
        Column("field", "text", "The field.", tuple(FIELDS)),
        Column("band", "count", "From the lowest values up."),
    ),
    (
        Column("value", "number", "The field's mean in the band."),
        Column("liquidations", "count", "Liquidations in the band."),
        Column("actual", "fraction", "Their severity."),
        Column("fitted", "fraction", "The model's."),
    ),
)


def build_severity(
    panel: Panel, features: Shards, charge_offs: pl.DataFrame, settings: Settings, until: date | None = None
) -> tuple[Severity, Frames]:
    """Fit each product's severity on what was known in a month, and give the tables that describe them."""
    month, rows = until or panel.facts.cut_off, _liquidations(panel, features)
    if until:
        later = (
            charge_offs.filter(c("month") > until)
            .group_by("loan_id")
            .agg(later=(c("recovered") - c("charged_off")).sum())
        )
        rows = rows.filter(c("exit_month") <= until).join(
            later, on="loan_id", how="left", maintain_order="left"
        )
        rows = rows.with_columns(c("net_loss") + c("later").fill_null(0))
    rows = with_ledger(rows, charge_offs.filter(c("month") <= until) if until else charge_offs, month)
    names = list(panel.classes) or [WHOLE_BOOK]
    found, summaries, curves, scored = {}, [], [RECOVERY_CURVES.empty()], []
    for product in names:
        lending, own = panel.class_of(product), rows.filter(product=product)
        peers = [name for name in names if panel.class_of(name) is lending]
        borrows = len(own) < settings.loss.min_liquidations and len(peers) > 1
        evidence = rows.filter(c("product").is_in(peers)) if borrows else own
        curve = recovery_curve(evidence, settings.loss.min_liquidations)
        fitted, own = completed(evidence, curve), completed(own, curve)
        severity, explained = fit_severity(fitted, product, lending, settings)
        basis = severity.basis
        if borrows and basis.kind != "assumed":
            basis = basis._replace(source=f"{basis.source} in all {lending.name} products")
        lag = settings.assumptions.recovery_lag
        timing = recovery_timing(fitted, curve) if lag is None else [0.0] * lag + [1.0]
        found[product] = severity = severity.model_copy(update={"basis": basis, "timing": timing})
        _remark(severity, len(fitted), settings.loss.min_liquidations, product, several=len(names) > 1)
        scored.append(own.with_columns(fitted=pl.Series(severity.predict(own), dtype=pl.Float64)))
        totals = (len(own), own["exit_balance"].sum(), own["net_loss"].sum())
        summaries.append((product, *totals, severity.mean, explained, *basis, own["to_come"].sum()))
        if curve.any():
            months = {"months": np.arange(len(curve)), "recovered": curve, "cumulative": curve.cumsum()}
            curves.append(RECOVERY_CURVES.conform(pl.DataFrame({"product": product} | months)))
    by_product = pl.DataFrame(summaries, schema=SEVERITY_BY_PRODUCT.schema, orient="row")
    severity, summary = (found[names[0]], by_product) if len(names) == 1 else _of_book(found, by_product)
    return severity, {
        SEVERITY.name: summary,
        SEVERITY_BY_PRODUCT.name: by_product,
        SEVERITY_FIT.name: _bands(pl.concat(scored)),
        RECOVERY_CURVES.name: pl.concat(curves),
    }


def _remark(severity: Severity, liquidations: int, least: int, product: str, *, several: bool) -> None:
    about = f" of {product}" if several else ""
    if severity.basis.kind == "assumed":
        note("assumed", f"The severity{about} is assumed: {severity.basis.source}.", (product,))
    elif liquidations < least:
        note(
            "warning",
            f"The severity{about} rests on only {liquidations:,} liquidations, since reference.levels is off.",
            (product,),
        )
    elif severity.mean <= 0:
        note(
            "warning",
            f"The book's {liquidations:,} liquidations{about} show no net loss, so projected losses are not above 0.",
            (product,),
        )


def _of_book(products: dict[str, Severity], table: pl.DataFrame) -> tuple[Severity, pl.DataFrame]:
    """The products' severities as one record, whose mean is weighted by their liquidations."""
    weights = table["exit_balance"].to_numpy()
    mean = float(np.average(table["severity"], weights=weights if weights.any() else None))
    basis = merged({name: {"severity": own.basis} for name, own in products.items()})["severity"]
    summary = table.select(
        c("liquidations", "exit_balance", "net_loss", "to_come").sum(),
        severity=pl.lit(mean),
        explained=pl.lit(None, pl.Float64),
        basis=pl.lit(basis.kind),
        source=pl.lit(basis.source),
    )
    return Severity(mean=mean, basis=basis, products=products), summary


def _liquidations(panel: Panel, features: Shards) -> pl.DataFrame:
    """Those with a known loss, each with its inputs in its last open month."""
    parts = []
    for shard, known in zip(panel.shards, features, strict=True):
        # A loss includes the write-downs before it, so it is set against what was owed before them.
        owed = shard.loans.with_columns(c("exit_balance") + c("written_down").fill_null(0))
        lost = owed.filter(c("net_loss").is_not_null(), c("exit_balance") > 0)
        inputs = (
            FEATURES.with_every_column(known)
            .select("loan_id", "score", *FIELDS, *reference_features())
            .filter(c("loan_id").is_last_distinct())
        )
        parts.append(
            lost.select("loan_id", "exit_month", "exit_balance", "net_loss", "product").join(
                inputs, on="loan_id", how="left"
            )
        )
    rows = pl.concat(part.collect() for part in parts).sort("loan_id")
    return rows.with_columns(weight="exit_balance")


def _bands(rows: pl.DataFrame) -> pl.DataFrame:
    frames = [
        rows.drop_nulls(field)
        .group_by(band=(c(field).rank("min") - 1) * _BANDS // pl.len() + 1, maintain_order=True)
        .agg(
            value=c(field).mean(),
            liquidations=pl.len(),
            actual=(c("net_loss") - c("to_come")).sum() / c("weight").sum(),
            fitted=(c("fitted") * c("weight")).sum() / c("weight").sum(),
        )
        .with_columns(field=pl.lit(field))
        .sort("band")
        for field in FIELDS
        if rows[field].drop_nulls().n_unique() > 1
    ]
    return pl.concat([SEVERITY_FIT.empty(), *map(SEVERITY_FIT.conform, frames)])
