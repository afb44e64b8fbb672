"""Which fields a 12-month model leans on, and how far each moves its probabilities."""

from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from rollrate.models.learning.design import Matrix, levels, quantiles
from rollrate.models.learning.model import Floats, Model
from rollrate.models.learning.network import Classifier, log_chances
from rollrate.models.learning.tables import FIELD, MODEL
from rollrate.models.learning.task import log_losses
from rollrate.panel.states import OUTCOMES
from rollrate.progress import progress
from rollrate.tables import Column, Table
from rollrate.threads import in_threads

_PERMUTED_ROWS = 20_000
_IMPACT_ROWS = 500
_BUCKETS = 10

STATE_FIELDS = Table(
    "state_fields",
    "Each field's significance and impact in the 12-month models, on test loans.",
    (MODEL, FIELD),
    (
        Column(
            "significance", "number", "Rise in log loss when the field is shuffled among rows, as a share."
        ),
        *(
            Column(
                f"impact_{outcome}",
                "fraction",
                f"Mean absolute change in p_{outcome} between adjacent buckets.",
            )
            for outcome in OUTCOMES
        ),
    ),
)


def explain(name: str, model: Model, rows: pl.DataFrame, seed: int) -> pl.DataFrame:
    """Buckets are a number's tenths, or a category's commonest values."""
    assert isinstance(model, Classifier)
    random = np.random.default_rng(seed)
    chances = (rows["weight"] / rows["weight"].sum()).to_numpy()
    rows = rows.select(*model.inputs, "outcome", weight=1.0)[
        random.choice(len(rows), min(len(rows), _PERMUTED_ROWS), p=chances)
    ]
    parts, few = _Parts.of(model, rows), min(len(rows), _IMPACT_ROWS)
    loss = log_losses(rows, model.predict(rows)).mean()

    def measured(item: tuple[str, np.ndarray]) -> tuple[Any, ...]:
        field, order = item
        progress(f"explaining the {name}: {field}")
        shuffled = parts.with_field(model, rows, rows[field].gather(order))
        if rows.schema[field] == pl.String:
            values = pl.Series(
                field, sorted(term.level for term in levels(rows, field)[:_BUCKETS]), dtype=pl.String
            )
        else:
            values = pl.Series(field, quantiles(rows, field, (np.arange(_BUCKETS) + 0.5) / _BUCKETS))
        values = values if len(values) > 1 else rows[field].drop_nulls().unique().sort().head(2)
        buckets, places = np.divmod(np.arange(len(values) * few), few)
        swept = parts.take(places).with_field(model, rows[places], values.gather(buckets))
        impact = np.abs(np.diff(swept.reshape(len(values), few, -1), axis=0)).mean(axis=(0, 1))
        return name, field, log_losses(rows, shuffled).mean() / loss - 1, *impact.tolist()

    fields = [field for field in model.inputs if rows[field].drop_nulls().n_unique() > 1]
    found = in_threads(measured, [(field, random.permutation(len(rows))) for field in fields], most=4)
    return pl.DataFrame(found, schema=STATE_FIELDS.schema, orient="row")


class _Parts(NamedTuple):
    """The stages of a forecast, so that only those which read a field are worked out again when it changes."""

    x: Matrix
    scores: Floats
    base: Floats

    @classmethod
    def of(cls, model: Classifier, rows: pl.DataFrame) -> Self:
        x = model.design.matrix(rows)
        return cls(x, model.scores(x), log_chances(model.base, rows))

    def take(self, places: np.ndarray) -> Self:
        return type(self)(self.x.T.take(places, axis=1).T, self.scores[places], self.base[places])

    def with_field(self, model: Classifier, rows: pl.DataFrame, values: pl.Series) -> Floats:
        """The forecast for the rows, with these values in place of their own."""
        rows, (x, scores, base) = rows.with_columns(values), self
        if columns := [place for place, term in enumerate(model.design.terms) if values.name in term.columns]:
            x = x.copy(order="F")
            x[:, columns] = model.design.keep(columns).matrix(rows)
            scores = model.scores(x)
        if model.base and values.name in model.base.inputs:
            base = log_chances(model.base, rows)
        return model.chances(rows, scores, base)
