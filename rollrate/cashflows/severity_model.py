"""One product's severity, loan by loan: a level, the reference's response, and perhaps a regression."""

from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.basis import Basis
from rollrate.lazy import brentq, lsq_linear
from rollrate.models.learning.design import Design, quantiles, spline, usable
from rollrate.models.learning.model import Array, Data, Floats
from rollrate.models.reference.response import Response
from rollrate.models.solvers.blas import one_thread
from rollrate.products import LendingClass
from rollrate.settings import Settings

FIELDS = {"indexed_ltv": "indexed LTV", "insurance": "insurance", "original_balance": "size"}
_FOLDS = 5
# A regression must cut the squared error by this share, on liquidations that it was not fitted to.
_LEAST_GAIN = 0.02
# The width of the bend by which fitted severity levels off at 0.
_BEND = 0.05
_RIDGE = 1e-4
_MOST_STEPS = 500
# The standard deviation of one liquidation's severity, until a book shows its own.
_SCATTER = 0.3
_LEAST_SEVERITY = 1e-3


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
    liquidations: int = 0
    weight: float = 0.0
    """The share of its level that comes from those."""
    error: float = 0.0
    """The standard error of that level."""
    errors: Array = np.zeros((0, 0))
    """The intercept and the coefficients × independent errors of unit variance: the doubt about the slopes."""

    def of(self, product: str) -> "Severity":
        return self.products.get(product, self)

    def predict(self, rows: pl.DataFrame) -> Floats:
        return self.at((self.design.matrix(rows) * self.coefficients).sum(axis=1))

    def at(self, scores: NDArray[Any]) -> Floats:
        """From the design's terms times the coefficients."""
        if not self.design.terms:
            return np.full(len(scores), self.mean)
        return _bent(self.intercept + scores).astype(float)

    def redrawn(self, random: np.random.Generator) -> Self:
        """Another severity that the same evidence allows."""
        shift, slopes = self.error * random.normal(), np.zeros(1 + len(self.coefficients))
        if self.errors.size:
            slopes = self.errors @ random.normal(size=self.errors.shape[1])
        changes = {
            "mean": max(self.mean + shift, min(self.mean, _LEAST_SEVERITY)),
            "intercept": self.intercept + shift + slopes[0],
            "coefficients": self.coefficients + slopes[1:],
        }
        return self.model_copy(update=changes)


def _bent(line: Floats) -> Floats:
    # This is `_BEND * logaddexp(0, line / _BEND)`, in steps that NumPy does many times faster.
    return np.maximum(line, 0) + _BEND * np.log(1 + np.exp(-np.abs(line) / _BEND))


def fit_severity(
    rows: pl.DataFrame, product: str, lending: LendingClass, settings: Settings
) -> tuple[Severity, float | None]:
    """The severity of a product with these liquidations, and the share of error that a regression removes."""
    reference, declared = settings.reference.of(lending), settings.products.get(product)
    response, count, worth = Response.of(reference.loss), len(rows), settings.loss.min_liquidations
    given = {f"products.{product}.severity": declared.severity} if declared else {}
    given |= {
        "assumptions.severity": settings.assumptions.severity,
        "loss.lgd": settings.loss.lgd if count < worth else None,
    }
    for setting, value in given.items():
        if value is not None:
            assumed = _levelled(_responding(response.from_baseline()), value, rows[:0])
            return assumed.model_copy(
                update={"basis": Basis("assumed", f"{value:.1%}, from {setting} in book.toml")}
            ), None

    model, explained = _levelled(_responding(response), reference.severity, rows[:0]), None
    weight = count / (count + worth) if settings.reference.levels else float(count > 0)
    source, scatter = (
        f"{reference.severity:.1%} in usual conditions, the reference's for {lending.name} loans",
        0.0,
    )
    if count:
        own, borrowed = _mean(rows, rows["severity"]), _mean(rows, model.predict(rows))
        explained = _explained(rows, response) if count >= settings.models.min_events and own > 0 else None
        if explained is not None and explained >= _LEAST_GAIN:
            model = _regress(rows, response)
        model = _levelled(model, weight * own + (1 - weight) * borrowed, rows)
        scatter = _mean(rows, np.square(rows["severity"].to_numpy() - model.predict(rows)))
        source = f"{model.mean:.1%}, the mean of {count:,} liquidations"
        if weight < 1:
            source = (
                f"{model.mean:.1%}, from {own:.1%} on {count:,} liquidations with a weight of {weight:.0%}, "
                f"and the reference's {borrowed:.1%}"
            )
    basis = Basis("observed", source)
    if weight < 0.5:
        basis = Basis("assumed", f"{source}; set {next(iter(given))} in book.toml to change it")
    elif inputs := ", ".join(FIELDS[field] for field in model.design.inputs if field in FIELDS):
        basis = Basis("modelled", f"a regression on {inputs}, whose mean is {source}")
    # Kish's number of equal liquidations that would say as much.
    effective = float(rows["weight"].sum()) ** 2 / float((rows["weight"] ** 2).sum()) if count else 1.0
    variance = (count * scatter + _SCATTER**2) / (count + 1)
    error = np.sqrt(weight**2 * variance / effective + (1 - weight) ** 2 * _SCATTER**2 / worth)
    return model.model_copy(
        update={"basis": basis, "liquidations": count, "weight": weight, "error": float(error)}
    ), explained


def _responding(response: Response) -> Severity:
    return Severity(
        mean=0, basis=Basis("observed", ""), design=response.design, coefficients=response.weights[:, 0]
    )


def _levelled(model: Severity, mean: float, rows: pl.DataFrame) -> Severity:
    """With the intercept that gives this mean over the rows, or in usual conditions if there are none."""
    if mean < _LEAST_SEVERITY or not model.design.terms:
        return Severity(mean=mean, basis=model.basis)
    scores = model.design.matrix(rows) @ model.coefficients if len(rows) else np.zeros(1)
    weights = rows["weight"] if len(rows) else None
    intercept = brentq(
        lambda level: np.average(_bent(level + scores), weights=weights) - mean, -20, 20 + mean
    )
    return model.model_copy(update={"mean": mean, "intercept": intercept})


def _mean(rows: pl.DataFrame, values: Any) -> float:
    return float(np.average(values, weights=rows["weight"]))


@one_thread()
def _regress(rows: pl.DataFrame, response: Response) -> Severity:
    """Its terms add to the response. They may cancel the response to LTV, but more LTV never lowers severity."""
    terms = [
        term
        for field in usable(rows, FIELDS)
        for term in spline(
            rows, field, quantiles(rows, field, [0.5]) if field == "indexed_ltv" else (), tail=0.025
        )
    ]
    # Most open loans have more equity than any that was liquidated, so the first slope in LTV runs on down to 0.
    if terms and terms[0].field == "indexed_ltv":
        terms[0] = terms[0].model_copy(update={"low": 0.0})
    design, borrowed = Design.fit(rows, terms), _responding(response)
    x, offset = np.column_stack([np.ones(len(rows)), design.matrix(rows)]), response.at(rows)[:, 0]
    actual, weights = rows["severity"].to_numpy(), rows["weight"].to_numpy() / rows["weight"].sum()

    def least_slope(low: float, high: float) -> float:
        ramps = zip(borrowed.design.terms, borrowed.coefficients, strict=True)
        return float(
            sum(slope for t, slope in ramps if t.field == "estimated_ltv" and t.low <= low and high <= t.high)
        )

    lower = [
        -least_slope(t.low, t.high) * t.scale if (t.field, t.form) == ("indexed_ltv", "ramp") else -np.inf
        for t in design.terms
    ]
    ridge, fitted = np.diag([0, *[_RIDGE] * len(design.terms)]), np.zeros(x.shape[1])
    information = x.T * weights @ x + ridge
    root = np.linalg.cholesky(information).T
    # The bend's slope is at most 1, so least-squares steps on the errors can never overshoot.
    for _ in range(_MOST_STEPS):
        errors = actual - _bent(x @ fitted + offset)
        aim = fitted + np.linalg.solve(information, x.T @ (weights * errors) - ridge @ fitted)
        if (aim[1:] < lower).any():
            aim = lsq_linear(root, root @ aim, ([-np.inf, *lower], np.inf), method="bvls").x
        fitted, step = aim, np.abs(aim - fitted).max()
        if step < 1e-8:
            break
    # The terms are centred on these rows, so their errors leave the level alone.
    spread = np.sqrt(weights @ errors**2 * (weights @ weights)) * np.linalg.cholesky(
        np.linalg.inv(information[1:, 1:])
    )
    changes = {
        "design": Design(terms=[*design.terms, *borrowed.design.terms]),
        "coefficients": np.append(fitted[1:], borrowed.coefficients),
        "intercept": fitted[0],
        "mean": _mean(rows, actual),
        "errors": np.pad(spread, ((1, len(borrowed.coefficients)), (0, 0))),
    }
    return borrowed.model_copy(update=changes)


def _explained(rows: pl.DataFrame, response: Response) -> float:
    fold, errors = pl.int_range(pl.len()) % _FOLDS, np.zeros(2)
    for held_out in range(_FOLDS):
        seen, held = rows.filter(fold != held_out), rows.filter(fold == held_out)
        models = (
            _regress(seen, response),
            _levelled(_responding(response), _mean(seen, seen["severity"]), seen),
        )
        actual, weights = held["severity"].to_numpy(), held["weight"].to_numpy()
        errors += [np.sum(weights * (actual - model.predict(held)) ** 2) for model in models]
    return float(1 - errors[0] / errors[1]) if errors[1] > 1e-9 else 0.0
