"""A model for each of a book's products."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.catalogue import CATALOGUE
from rollrate.models.chains.borrowing import borrowed_counts
from rollrate.models.learning.model import AnyModel, Floats, Model
from rollrate.models.learning.rates import Rates, outcome_totals
from rollrate.models.learning.task import Fitter, Split

# A mixed book's market rate and house prices are those of its mortgages, and say nothing of its other loans.
_OF_HOMES = {feature.name for feature in CATALOGUE if feature.measure in ("mortgage_rate", "house_prices")}


class ByProduct(Model):
    kind: str = "by_product"
    parts: dict[str, AnyModel]
    other: Rates
    """For a product that training did not see."""

    @property
    def inputs(self) -> list[str]:
        return list(
            dict.fromkeys(["product", *(name for part in self.parts.values() for name in part.inputs)])
        )

    def _predict(self, rows: pl.DataFrame) -> Floats:
        predicted = np.empty((len(rows), len(self.outcomes)))
        for (product,), own in rows.with_row_index("_place").group_by("product"):
            predicted[own["_place"].to_numpy()] = part_of(self, product).predict(own)
        return predicted


def part_of(model: Model, product: str) -> Model:
    """What forecasts this product's loans."""
    return model.parts.get(product, model.other) if isinstance(model, ByProduct) else model


def fit_each_product(fit: Fitter, outcomes: Sequence[str], split: Split) -> Model:
    """Fit each product apart. One with too few events gets its own rates, steadied by its peers'."""
    if len(split.classes) < 2 or split.train["product"].n_unique() < 2:
        return fit(split)
    parts, reasons = {}, []
    for name, own in split.once(_splitter(tuple(outcomes))).items():
        try:
            parts[name] = fit(own)
        except TooLittleData as reason:
            parts[name] = Rates.fit(own.train, outcomes, own.borrowed)
            reasons.append(f"{name}, {reason}")
    if len(reasons) == len(parts):
        raise TooLittleData(f"no product has enough: in {reasons[0]}")
    return ByProduct(outcomes=tuple(outcomes), parts=parts, other=Rates.fit(split.train, outcomes))


@cache
def _splitter(outcomes: tuple[str, ...]) -> Callable[[Split], dict[str, Split]]:
    return partial(_by_product, outcomes)


def _by_product(outcomes: tuple[str, ...], split: Split) -> dict[str, Split]:
    rows = {name: own for (name,), own in sorted(split.train.partition_by("product", as_dict=True).items())}
    classes = {name: split.classes.get(name, split.lending) for name in rows}
    totals = {name: outcome_totals(own, len(outcomes)) for name, own in rows.items()}
    return {
        name: replace(
            split,
            train=rows[name],
            validation=split.validation.filter(product=name),
            fields=[f for f in split.fields if classes[name].secured_on_home or f not in _OF_HOMES],
            lending=classes[name],
            borrowed=added,
        )
        for name, added in borrowed_counts(totals, classes, outcomes).items()
    }
