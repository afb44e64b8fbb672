"""Which fields a 12-month model leans on, and how far each moves its probabilities."""

import numpy as np
import polars as pl

from rollrate.models.learning.design import levels, quantiles
from rollrate.models.learning.model import Model
from rollrate.models.learning.tables import FIELD, MODEL
from rollrate.models.learning.task import log_losses
from rollrate.panel.states import OUTCOMES
from rollrate.progress import progress
from rollrate.tables import Column, Table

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
    random = np.random.default_rng(seed)
    chances = (rows["weight"] / rows["weight"].sum()).to_numpy()
    rows = rows.select(*model.inputs, "outcome")[
        random.choice(len(rows), min(len(rows), _PERMUTED_ROWS), p=chances)
    ]
    few, base = rows.head(_IMPACT_ROWS), log_losses(rows, model.predict(rows)).mean()
    rows, found = rows.with_columns(weight=1.0), []
    for field in (field for field in model.inputs if rows[field].drop_nulls().n_unique() > 1):
        progress(f"explaining the {name}: {field}")
        shuffled = rows.with_columns(rows[field].gather(random.permutation(len(rows))))
        if rows.schema[field] == pl.String:
            values = pl.Series(
                field, sorted(term.level for term in levels(rows, field)[:_BUCKETS]), dtype=pl.String
            )
        else:
            values = pl.Series(field, quantiles(rows, field, (np.arange(_BUCKETS) + 0.5) / _BUCKETS))
        values = values if len(values) > 1 else rows[field].drop_nulls().unique().sort().head(2)
        swept = model.predict(
            values.to_frame().join(few.drop(field), how="cross", maintain_order="left_right")
        )
        impact = np.abs(np.diff(swept.reshape(len(values), len(few), -1), axis=0)).mean(axis=(0, 1))
        found.append(
            (name, field, log_losses(rows, model.predict(shuffled)).mean() / base - 1, *impact.tolist())
        )
    return pl.DataFrame(found, schema=STATE_FIELDS.schema, orient="row")
