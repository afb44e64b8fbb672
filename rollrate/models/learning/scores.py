"""Score a task's models on rows that they have not seen."""

from collections.abc import Iterator
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
import polars.selectors as cs

from rollrate.models.learning import tables as t
from rollrate.models.learning.design import numbers
from rollrate.models.learning.draws import Draw
from rollrate.models.learning.measures import dense_ranks, weighted_bins
from rollrate.models.learning.model import Floats, Model
from rollrate.models.learning.resample import Resampler, interval
from rollrate.models.learning.task import Task
from rollrate.models.solvers.blas import one_thread
from rollrate.notes import note
from rollrate.progress import progress
from rollrate.tables import Frames, Table
from rollrate.threads import in_threads

c = pl.col
_ROC_POINTS = 50
_FIT_GROUPS = 12
_FIT_PERIODS = 60

Row = tuple[Table, tuple[Any, ...]]


class Scorer:
    """Draws each sample once, so that all models are scored on the same rows and the same resamples."""

    def __init__(self, task: Task, cut: date | None) -> None:
        self.task = task
        where = {name: c("sample") == name for name in ("validation", "test")}
        # The validation loans' later months choose the champion, so they cannot also judge it.
        where |= {"out_of_time": (c("month") > cut) & (c("sample") != "validation")} if cut else {}
        drawn = task.draws([Draw(test) for test in where.values()])
        self.samples = {name: rows for name, rows in zip(where, drawn, strict=True) if len(rows)}
        self._rivals: dict[str, Floats] = {}
        self._resamplers: dict[tuple[str, Any], Resampler] = {}

    def score(self, name: str, model: Model, out_of_time: Model | None) -> Frames:
        """The model's rows of the validation tables. The first model scored is the rival."""
        progress(f"scoring the {name}")
        found = [
            (t.MODEL_HISTORY, (curve, epoch, value))
            for curve, values in model.history.items()
            for epoch, value in enumerate(values, 1)
        ]

        def on(sample: str) -> list[Row]:
            rows, fitted = self.samples[sample], out_of_time if sample == "out_of_time" else model
            return list(self._score_sample(sample, rows, fitted.predict(rows))) if fitted else []

        with one_thread():
            found += chain.from_iterable(in_threads(on, self.samples))
        return {
            table.name: pl.DataFrame(
                [(self.task.name, name, *row) for of, row in found if of is table],
                schema=table.schema,
                orient="row",
            )
            for table in dict.fromkeys(table for table, _ in found)
        }

    def _score_sample(self, sample: str, rows: pl.DataFrame, predicted: Floats) -> Iterator[Row]:
        task = self.task
        losses = task.losses(rows, predicted)
        rival = self._rivals.setdefault(sample, losses)
        everything = np.ones(len(rows), bool)
        current = (rows["state"] == "current").to_numpy() if "state" in rows.columns else everything
        subsets = {"": everything} | (
            {"_current": current} if "state" in rows.columns and current.any() else {}
        )

        def resampler(key: Any, kept: Any) -> Resampler:
            if (sample, key) not in self._resamplers:
                self._resamplers[sample, key] = Resampler(
                    rows[task.unit].filter(kept), rows["weight"].filter(kept), task.settings.seed
                )
            return self._resamplers[sample, key]

        def metrics(key: Any, kept: Any, outcomes: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
            draws = resampler(key, kept)
            found = {
                task.loss_name: draws.ratio(losses[kept]),
                f"{task.loss_name}_gain": 1 - draws.ratio(losses[kept], rival[kept]),
                **task.metrics(rows[task.scored].filter(kept), predicted[kept], draws, outcomes),
            }
            return ((name, *interval(values)) for name, values in found.items() if np.isfinite(values[0]))

        for suffix, kept in subsets.items():
            yield from (
                (t.MODEL_SCORES, (sample, name + suffix, *score))
                for name, *score in metrics(suffix, kept, task.outcomes)
            )
        if sample == "validation":
            return
        # Late rows are easy to tell from current ones, and would flatter every detail.
        suffix, kept = list(subsets.items())[-1]
        years = rows["month"].dt.year().to_numpy()
        for year in np.unique(years[kept]).tolist():
            for name, *score in metrics(year, kept & (years == year), task.watched):
                yield t.MODEL_SCORES_BY_YEAR, (sample, year, name + suffix, *score)
        actual, weights = task.actuals(rows), rows["weight"].to_numpy()
        charted = rows.select(cs.by_name("weight", "month", *task.charted, require_all=False)).filter(kept)
        for index, outcome in enumerate(task.outcomes):
            y, p = actual[:, index], predicted[:, index]
            if outcome in task.watched:
                yield from (
                    (t.MODEL_CALIBRATION, (sample, outcome, *row))
                    for row in _calibration(y[kept], p[kept], resampler(suffix, kept))
                )
            if sample == "test" and outcome in task.watched:
                yield from (
                    (t.MODEL_FIT, (outcome, *row)) for row in _fit(charted, task.charted, y[kept], p[kept])
                )
            for name, among in subsets.items() if sample == "test" and len(task.outcomes) > 1 else ():
                yield from (
                    (t.MODEL_ROC, (outcome, name[1:] or "all", *row))
                    for row in _roc(y[among], p[among], weights[among])
                )


def warn_if_poor_out_of_time(task: Task, scores: pl.DataFrame, tolerance: float) -> None:
    """`scores` are the champion's kind's rows of `model_scores`. They are shown, and decide nothing."""
    rows = (
        scores.filter(sample="out_of_time")
        .drop_nulls(["low", "high"])
        .select("metric", "value", "low", "high")
    )
    found = {metric: rest for metric, *rest in rows.iter_rows()}
    faults = []
    for outcome in (None, *task.watched):
        name = f"actual_over_expected_{outcome}" if outcome else f"{task.loss_name}_gain"
        if score := found.get(f"{name}_current") or found.get(name):
            value, low, high = score
            if outcome and (low > tolerance or high < 1 / tolerance):
                faults.append(f"actual over expected was {value:.2f} for {outcome}")
            elif not outcome and high < 0:
                faults.append("it did worse than its simplest rival")
    if faults:
        note(
            "warning",
            f"The {task.title} champion's kind of model forecast later months poorly: out of time, "
            f"{' and '.join(faults)}. Today's forecasts may be as far out.",
        )


def _calibration(y: Floats, p: Floats, draws: Resampler) -> Iterator[tuple[Any, ...]]:
    bins = weighted_bins(dense_ranks(p), draws.weights, 10)
    mass, events, expected = (draws.by_bin(values, bins) for values in (np.ones(len(y)), y, p))
    with np.errstate(invalid="ignore", divide="ignore"):
        rates = events / mass
    for index in np.unique(bins).tolist():
        yield (
            index + 1,
            int((bins == index).sum()),
            expected[0, index] / mass[0, index],
            *interval(rates[:, index]),
        )


def _roc(y: Floats, p: Floats, weights: Floats) -> Iterator[tuple[Any, ...]]:
    if 0 < y.sum() < len(y):
        # Half of the points follow the events, so that the curve's steep start is drawn too.
        balanced = weights * np.where(y > 0, 1 / (weights @ y), 1 / (weights @ (1 - y)))
        bins = weighted_bins(dense_ranks(-p), balanced, _ROC_POINTS)
        false, true = (
            np.r_[0, np.cumsum(np.bincount(bins, balanced * side))].clip(0, 1) for side in (1 - y, y)
        )
        yield from zip(range(len(true)), false.tolist(), true.tolist(), strict=True)


def _fit(rows: pl.DataFrame, fields: tuple[str, ...], y: Floats, p: Floats) -> Iterator[tuple[Any, ...]]:
    dated = rows.with_columns(month=c("month").dt.year() + (c("month").dt.month() - 1) / 12)
    for field in fields:
        values = numbers(dated, field)
        known = ~np.isnan(values)
        if not known.any():
            continue
        values, weights = values[known], rows["weight"].to_numpy()[known]
        bins = weighted_bins(dense_ranks(values), weights, _FIT_PERIODS if field == "month" else _FIT_GROUPS)
        counts, mass = np.bincount(bins), np.bincount(bins, weights)
        totals = [np.bincount(bins, weights * each) for each in (values, p[known], y[known])]
        for index in np.flatnonzero(mass):
            value, predicted, observed = (float(total[index] / mass[index]) for total in totals)
            yield field, value, int(counts[index]), predicted, observed
