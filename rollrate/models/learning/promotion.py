"""Whether a challenger replaces the champion. Only validation loans are consulted."""

from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.errors import InputError
from rollrate.features.catalogue import reference_features, revisions
from rollrate.models.learning.model import Model, Saved
from rollrate.models.learning.resample import Resampler, interval
from rollrate.models.learning.task import Split, Task
from rollrate.models.learning.tracking import Registry
from rollrate.months import shift_month
from rollrate.notes import note

c = pl.col


class Verdict(NamedTuple):
    passed: bool
    reason: str


class Judge:
    """Compares models on the validation rows, and on the latest of them: a year, or a fifth if that is more."""

    def __init__(self, task: Task, validation: pl.DataFrame) -> None:
        self.task, self.tolerance = task, task.settings.registry.tolerance
        self.rows = task.judged(validation)
        months = self.rows.group_by("month").agg(c("weight").sum()).sort("month")
        last_fifth = months.filter(c("weight").cum_sum() >= 0.8 * c("weight").sum())["month"][0]
        self.since = max(months["month"][0], min(last_fifth, shift_month(months["month"][-1], -11)))
        self.latest = self.rows.filter(c("month") >= self.since)
        self.draws = Resampler(self.latest[task.unit], self.latest["weight"], task.settings.seed)

    def _loss(self, model: Model, rows: pl.DataFrame) -> float:
        return float(np.average(self.task.losses(rows, model.predict(rows)), weights=rows["weight"]))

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


def objection(task: Task, split: Split, saved: Saved) -> str | None:
    """Say why a registered model cannot serve this book, if it cannot."""
    if saved.cut_off > f"{task.facts.cut_off:%Y-%m}":
        return f"version {saved.version} was trained on months after the cut-off"
    offered = (*split.fields, *(field for field in reference_features() if field in split.train))
    available = {"state", *(field for field in offered if split.train[field].count())}
    if lacking := [field for field in saved.model.inputs if field not in available]:
        return f"version {saved.version} needs {', '.join(lacking)}, which the book no longer gives"
    if revised := [f for f in saved.model.inputs if saved.revisions.get(f) != revisions().get(f)]:
        return f"version {saved.version} was trained on another definition of {', '.join(revised)}"
    if saved.method != task.method() and task.name not in task.settings.registry.pin:
        return f"version {saved.version} was fitted under another reference or method"
    return None


class Settlement(NamedTuple):
    champion: Saved
    decision: str
    waiting: Saved | None = None
    """A challenger that would have replaced the champion, but needs approval."""


def settle(
    judge: Judge, split: Split, registry: Registry, challenger: Saved | None, incumbent: Saved | None
) -> Settlement:
    """Choose the champion, and say why. The registry keeps the decision."""
    task = judge.task
    if pin := next(
        (number for name, number in task.settings.registry.pin.items() if name == task.name), None
    ):
        pinned = registry.version(pin)
        if fault := objection(task, split, pinned):
            raise InputError(
                f"book.toml pins the {task.name} model, but {fault}. Change or remove registry.pin."
            )
        registry.promote(pinned, decision := "Pinned in book.toml.")
        return Settlement(pinned, decision)
    if incumbent and (approved := _approved(task, split, registry, incumbent)):
        registry.promote(
            approved, decision := f"Approved in book.toml, in place of version {incumbent.version}."
        )
        return Settlement(approved, decision)
    needs_approval = task.settings.registry.needs_approval
    if challenger is None:
        assert incumbent is not None
        return Settlement(incumbent, "The standing champion scored this run, without retraining.")
    if incumbent is None:
        registry.promote(
            challenger, decision := "The first champion: no other kind did clearly better on later months."
        )
        return Settlement(challenger, decision)
    if fault := objection(task, split, incumbent):
        # A look back at an earlier month must not unseat the model that the present rests on.
        looks_back = incumbent.cut_off > challenger.cut_off
        if needs_approval and not looks_back:
            raise InputError(
                f"The {task.name} model must be replaced, because {fault}. {approval(challenger)}"
            )
        if needs_approval:
            note("warning", f"This look back uses a {task.name} model that nobody approved, because {fault}.")
        keep = registry.record if looks_back else registry.promote
        keep(challenger, decision := f"Used because {fault}.")
        return Settlement(challenger, decision)
    promoted, reason = judge.challenge(challenger.model, incumbent.model)
    if promoted and needs_approval:
        registry.record(challenger, decision := f"Version {challenger.version} waits for approval: {reason}.")
        return Settlement(incumbent, decision, challenger)
    if promoted:
        registry.promote(challenger, decision := f"Replaced version {incumbent.version}: {reason}.")
        return Settlement(challenger, decision)
    registry.record(challenger, decision := f"Version {challenger.version} was refused: {reason}.")
    return Settlement(incumbent, decision)


def approval(challenger: Saved) -> str:
    """How to approve a challenger."""
    return (
        f"To approve version {challenger.version}, set registry.approved.{challenger.task} = {challenger.version} "
        "in book.toml and run the book again."
    )


def _approved(task: Task, split: Split, registry: Registry, incumbent: Saved) -> Saved | None:
    """The version that book.toml approves, if it is newer than the champion and knows no later month."""
    number = next((n for name, n in task.settings.registry.approved.items() if name == task.name), 0)
    if number <= (incumbent.version or 0):
        return None
    approved = registry.version(number)
    if approved.cut_off > f"{task.facts.cut_off:%Y-%m}":
        return None
    if fault := objection(task, split, approved):
        raise InputError(
            f"book.toml approves a {task.name} model, but {fault}. Change or remove registry.approved."
        )
    return approved
