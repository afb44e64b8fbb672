"""Whether a challenger replaces the champion. Only validation loans are consulted."""

from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.book import Book
from rollrate.models.learning.model import Model
from rollrate.models.learning.resample import Resampler, interval
from rollrate.models.learning.task import Task
from rollrate.months import shift_month

c = pl.col


class Verdict(NamedTuple):
    passed: bool
    reason: str


class Judge:
    """Compares models on the validation rows, and on the latest of them: a year, or a fifth if that is more."""

    def __init__(self, book: Book, task: Task, validation: pl.DataFrame) -> None:
        self.task, self.tolerance = task, book.settings.registry.tolerance
        self.rows = task.judged(book, validation)
        months = self.rows.group_by("month").agg(c("weight").sum()).sort("month")
        last_fifth = months.filter(c("weight").cum_sum() >= 0.8 * c("weight").sum())["month"][0]
        self.since = max(months["month"][0], min(last_fifth, shift_month(months["month"][-1], -11)))
        self.latest = self.rows.filter(c("month") >= self.since)
        self.draws = Resampler(self.latest[task.unit], self.latest["weight"], book.settings.seed)

    def _loss(self, model: Model, rows: pl.DataFrame) -> float:
        return float(np.average(self.task.losses(rows, model.predict(rows)), weights=rows["weight"]))

    def best(self, models: dict[str, Model]) -> str:
        return min(models, key=lambda name: self._loss(models[name], self.rows))

    def calibration(self, model: Model) -> Verdict:
        actual, predicted = self.task.actuals(self.latest), model.predict(self.latest)
        passed, parts = True, []
        for outcome in self.task.watched:
            index = self.task.outcomes.index(outcome)
            ratio, low, high = interval(self.draws.ratio(actual[:, index], predicted[:, index]))
            # Resampling says nothing where there was no event, and none in under three expected is no surprise.
            unsurprising = ratio == 0 and self.draws.total(predicted[:, index])[0] < 3
            covered = low is not None and high is not None and low <= 1 <= high
            passed &= bool(1 / self.tolerance <= ratio <= self.tolerance or covered or unsurprising)
            span = f" ({low:.2f} to {high:.2f})" if low is not None and high is not None else ""
            parts.append(f"{ratio:.2f}{span} for {outcome}")
        return Verdict(
            passed,
            f"actual over expected is {' and '.join(parts)} on validation rows since {self.since:%Y-%m}",
        )

    def challenge(self, challenger: Model, champion: Model) -> Verdict:
        new, old = self._loss(challenger, self.latest), self._loss(champion, self.latest)
        losses = f"loss {new:.5g} against {old:.5g} on validation rows since {self.since:%Y-%m}"
        if not new < old:
            return Verdict(False, f"it is no better ({losses})")
        calibration = self.calibration(challenger)
        if not calibration.passed:
            return Verdict(False, f"it fails calibration ({calibration.reason})")
        return Verdict(True, f"it is better ({losses}) and passes calibration")
