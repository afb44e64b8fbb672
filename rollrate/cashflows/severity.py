"""Each product's severity: net loss over the balance liquidated. Modelled, else a mean, else assumed."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.basis import BASIS, Basis, merged
from rollrate.cashflows.recoveries import (
    RECOVERY_CURVES,
    completed,
    recovery_curve,
    recovery_timing,
    with_ledger,
)
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.models.learning.design import Design, quantiles, spline, usable
from rollrate.models.learning.model import Array, Data, Floats
from rollrate.models.solvers.blas import one_thread
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.settings.risk import LossSettings
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
FIELDS = {"indexed_ltv": "indexed LTV", "insurance": "insurance", "original_balance": "size"}
_FOLDS = 5
_BANDS = 5
# A model must cut the mean's squared error by this share, on liquidations that it was not fitted to.
_LEAST_GAIN = 0.02
# The width of the bend by which fitted severity levels off at 0.
_BEND = 0.05
_RIDGE = 1e-4
_MOST_STEPS = 2_000

SEVERITY = Table(
    "severity",
    "The severity that projections use, and the liquidations behind it.",
    (),
    (
        Column("liquidations", "count", "Liquidations with a known loss."),
        Column("exit_balance", "money", "What they owed, before any write-down."),
        Column("net_loss", "money", "What they lost."),
        Column("severity", "fraction", "Their mean by balance, or the assumed severity."),
        Column("explained", "fraction", "Share of squared error that a regression removes, cross-validated."),
        *BASIS,
        Column("to_come", "money", "Recoveries still expected on them, which the severity allows for."),
    ),
)
SEVERITY_BY_PRODUCT = Table("severity_by_product", "The same for each product.", (PRODUCT,), SEVERITY.values)
SEVERITY_FIT = Table(
    "severity_fit",
    "Actual and fitted severity along each input of the severity model.",
    (
        Column("field", "text", "The input.", tuple(FIELDS)),
        Column("band", "count", "From the lowest values up."),
    ),
    (
        Column("value", "number", "The input's mean in the band."),
        Column("liquidations", "count", "Liquidations in the band."),
        Column("actual", "fraction", "Their severity."),
        Column("fitted", "fraction", "The model's."),
    ),
)


class Severity(Data):
    """A line in the design's terms that levels off at 0, or with no terms one figure for all loans.

    Single losses may be negative. But a straight line would give gains to the many loans that are safer than
    any yet liquidated, and those would offset real losses.
    """

    mean: float
    basis: Basis
    design: Design = Design(terms=[])
    coefficients: Array = np.zeros(0)
    intercept: float = 0.0
    timing: list[float] = [1.0]
    """The share of what is recovered that comes in the month of the liquidation, and in each month after."""
    products: dict[str, "Severity"] = {}
    """Each product's own, if the book has several."""

    def of(self, product: str) -> "Severity":
        return self.products.get(product, self)

    def predict(self, rows: pl.DataFrame) -> Floats:
        return self.at((self.design.matrix(rows) * self.coefficients).sum(axis=1))

    def at(self, scores: NDArray[Any]) -> Floats:
        """From the design's terms times the coefficients."""
        if not self.design.terms:
            return np.full(len(scores), self.mean)
        return _bent(self.intercept + scores).astype(float)


def _bent(line: Floats) -> Floats:
    # This is `_BEND * logaddexp(0, line / _BEND)`, in steps that NumPy does many times faster.
    return np.maximum(line, 0) + _BEND * np.log(1 + np.exp(-np.abs(line) / _BEND))


def build_severity(
    panel: Panel, features: Shards, charge_offs: pl.DataFrame, settings: Settings
) -> tuple[Severity, Frames]:
    """Fit each product's severity, and give the tables that describe them."""
    rows = with_ledger(_liquidations(panel, features), charge_offs, panel.facts.cut_off)
    names = list(panel.classes) or [WHOLE_BOOK]
    found, summaries, curves, fitted = {}, [], [RECOVERY_CURVES.empty()], rows
    for product in names:
        lending, own = panel.class_of(product), rows.filter(product=product)
        peers = [name for name in names if panel.class_of(name) is lending]
        borrows = len(own) < settings.loss.min_liquidations and len(peers) > 1
        evidence = rows.filter(c("product").is_in(peers)) if borrows else own
        curve = recovery_curve(evidence, settings.loss.min_liquidations)
        fitted, own = completed(evidence, curve), completed(own, curve)
        severity, explained = _choose(fitted, product, lending, settings)
        basis = severity.basis
        if borrows and basis.kind != "assumed":
            basis = basis._replace(source=f"{basis.source} in all {lending.name} products")
        lag = settings.assumptions.recovery_lag
        timing = recovery_timing(fitted, curve) if lag is None else [0.0] * lag + [1.0]
        found[product] = severity = severity.model_copy(update={"basis": basis, "timing": timing})
        _remark(severity, len(fitted), f" of {product}" if len(names) > 1 else "")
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
        SEVERITY_FIT.name: _bands(severity, fitted),
        RECOVERY_CURVES.name: pl.concat(curves),
    }


def _remark(severity: Severity, liquidations: int, about: str) -> None:
    if severity.basis.kind == "assumed":
        note("assumed", f"The severity{about} is assumed: {severity.basis.source}.")
    elif severity.mean <= 0:
        note(
            "warning",
            f"The book's {liquidations:,} liquidations{about} show no net loss, so projected losses are not above 0.",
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
        inputs = known.select("loan_id", *FIELDS).filter(c("loan_id").is_last_distinct())
        parts.append(
            lost.select(
                "loan_id", "exit_month", "exit_balance", "net_loss", c("product").fill_null(WHOLE_BOOK)
            ).join(inputs, on="loan_id", how="left")
        )
    rows = pl.concat(part.collect() for part in parts).sort("loan_id")
    return rows.with_columns(weight="exit_balance")


def assumed_severity(
    liquidations: int, lending: LendingClass, settings: LossSettings, remedy: str
) -> Severity:
    """The severity of a book with too few liquidations. `remedy` names the settings that change it."""
    value = settings.lgd or lending.severity
    source = (
        f"{value:.1%}{' as in loss.lgd' if settings.lgd else ''}, because the book has {liquidations:,} of the "
        f"{settings.min_liquidations:,} liquidations with a known loss that are needed; "
        f"set {remedy} in book.toml to change it"
    )
    return Severity(mean=value, basis=Basis("assumed", source))


def _choose(
    rows: pl.DataFrame, product: str, lending: LendingClass, settings: Settings
) -> tuple[Severity, float | None]:
    """The severity, and the share of error that a regression removes if one was tried."""
    declared = settings.products.get(product)
    given = {f"products.{product}.severity": declared.severity} if declared else {}
    given["assumptions.severity"] = settings.assumptions.severity
    for setting, value in given.items():
        if value is not None:
            return Severity(
                mean=value, basis=Basis("assumed", f"{value:.1%}, from {setting} in book.toml")
            ), None
    if len(rows) < settings.loss.min_liquidations:
        return assumed_severity(len(rows), lending, settings.loss, next(iter(given))), None
    mean = _mean(rows)
    explained = _explained(rows) if len(rows) >= settings.models.min_events and mean > 0 else None
    if explained is not None and explained >= _LEAST_GAIN:
        return _regress(rows), explained
    return Severity(
        mean=mean, basis=Basis("observed", f"{mean:.1%}, the mean of {len(rows):,} liquidations")
    ), explained


def _mean(rows: pl.DataFrame) -> float:
    return float(np.average(rows["severity"], weights=rows["weight"]))


@one_thread()
def _regress(rows: pl.DataFrame) -> Severity:
    """Leaves errors, weighted by balance, uncorrelated with each term. So fitted losses add up to actual ones."""
    terms = [
        term
        for field in usable(rows, FIELDS)
        for term in spline(
            rows, field, quantiles(rows, field, [0.5]) if field == "indexed_ltv" else (), tail=0.025
        )
    ]
    design, mean = Design.fit(rows, terms), _mean(rows)
    x = np.column_stack([np.ones(len(rows)), design.matrix(rows)])
    actual, weights = rows["severity"].to_numpy(), rows["weight"].to_numpy() / rows["weight"].sum()
    ridge, fitted = np.diag([0, *[_RIDGE] * len(design.terms)]), np.zeros(x.shape[1])
    # The bend's slope is at most 1, so least-squares steps on the errors can never overshoot.
    inverse = np.linalg.inv(x.T * weights @ x + ridge)
    for _ in range(_MOST_STEPS):
        step = inverse @ (x.T @ (weights * (actual - _bent(x @ fitted))) - ridge @ fitted)
        fitted += step
        if np.abs(step).max() < 1e-10:
            break
    inputs = ", ".join(FIELDS[field] for field in design.inputs)
    source = f"a regression on {inputs} over {len(rows):,} liquidations, whose mean is {mean:.1%}"
    basis = Basis("modelled", source)
    return Severity(mean=mean, basis=basis, design=design, intercept=fitted[0], coefficients=fitted[1:])


def _explained(rows: pl.DataFrame) -> float:
    fold, errors = pl.int_range(pl.len()) % _FOLDS, np.zeros(2)
    for held_out in range(_FOLDS):
        model, held = _regress(rows.filter(fold != held_out)), rows.filter(fold == held_out)
        actual, weights = held["severity"].to_numpy(), held["weight"].to_numpy()
        errors += [np.sum(weights * (actual - guess) ** 2) for guess in (model.predict(held), model.mean)]
    return float(1 - errors[0] / errors[1]) if errors[1] > 1e-9 else 0.0


def _bands(severity: Severity, rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.with_columns(fitted=pl.Series(severity.predict(rows)))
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
        for field in severity.design.inputs
    ]
    return pl.concat([SEVERITY_FIT.empty(), *map(SEVERITY_FIT.conform, frames)])
