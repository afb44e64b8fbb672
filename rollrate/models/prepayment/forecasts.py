"""Each model's SMM and CPR for unseen pool-months, and for the month after the cut-off."""

from collections.abc import Iterator, Mapping
from datetime import date

import polars as pl

from rollrate.features.pools import annual
from rollrate.models.learning.model import Model
from rollrate.models.prepayment.task import PrepaymentTask
from rollrate.notes import note

c = pl.col
_NOTABLE_SHARE = 0.2


def forecasts(
    task: PrepaymentTask, models: Mapping[str, Model], out_of_time: Mapping[str, Model], cut: date
) -> Iterator[pl.DataFrame]:
    """The `out_of_time` models saw nothing after the `cut`."""
    history, latest = task.pool_months, task.latest().collect()
    if latest.is_empty():
        note("info", "No loan is live at the cut-off, so no pool is forecast beyond it. Set as_of for that.")
    for sample, rows, fitted in (
        ("test", history.filter(sample="test").collect(), models),
        ("out_of_time", history.filter(c("month") > cut, c("sample") != "validation").collect(), out_of_time),
        ("latest", latest, models),
    ):
        for name, model in fitted.items():
            yield rows.select(
                "pool",
                "month",
                "begin_balance",
                model=pl.lit(name),
                sample=pl.lit(sample),
                smm=pl.Series(model.predict(rows)[:, 0]),
            ).with_columns(cpr=annual(c("smm")))


def warn_of_unseen_inputs(model: Model, latest: pl.DataFrame) -> None:
    """A forecast takes the median for a blank input, and holds one beyond the training range at its edge."""
    for field, (low, high) in model.ranges.items():
        if field == "loans":
            continue
        for rows, fault in (
            (
                latest.filter(~c(field).is_between(low, high)),
                "is outside the range that the model learnt from",
            ),
            (latest.filter(c(field).is_null()), "is blank"),
        ):
            share = float(rows["begin_balance"].sum()) / max(float(latest["begin_balance"].sum()), 1e-9)
            if share > _NOTABLE_SHARE:
                note(
                    "warning",
                    f"Next month's prepayment forecast is unsure: {field} {fault}, for {share:.0%} of the balance.",
                )
