"""Choose a kind of model on rolling origins: fit up to a month, and score the validation loans in the months after."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import cache

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.models.learning.model import AnyModel, Data, Floats, Model
from rollrate.models.learning.task import Task
from rollrate.months import shift_month

c = pl.col
_ROUNDING = 1e-6


class Origin(Data):
    """The models that were fitted on what was known in a month."""

    month: date
    models: dict[str, AnyModel]
    chosen: str = ""
    """The kind that would have been chosen then."""


class Comparison(Data):
    """One kind against the best of the simpler ones."""

    model: str
    rival: str
    later: bool
    """Whether it is on later months. Where no origin has both, it is on the months that they were fitted to."""
    gain: float
    """The fall in the loss, as a share."""
    error: float

    @property
    def wins(self) -> bool:
        return self.gain > max(self.error, _ROUNDING)


def fitted_at(task: Task, month: date, names: Iterable[str]) -> Origin:
    """Those of these kinds that could have been fitted in a month."""
    models = {}
    with suppress(TooLittleData):
        split = task.split(month)
        for name in names:
            with suppress(TooLittleData):
                models[name] = task.fitters[name](split)
    return Origin(month=month, models=models)


def with_choice(task: Task, validation: pl.DataFrame, origin: Origin, before: Sequence[Origin]) -> Origin:
    if not origin.models:
        return origin
    comparisons = compare(task, validation, origin.models, before, origin.month)
    return origin.model_copy(update={"chosen": winner(origin.models, comparisons)})


def compare(
    task: Task, validation: pl.DataFrame, models: Mapping[str, Model], origins: Sequence[Origin], until: date
) -> list[Comparison]:
    """Go up from the simplest of `models`, and take a kind only if it gains more than its standard error.

    Only outcomes that were known by `until` count. Each origin is scored up to the next.
    """
    known = task.judged(validation).filter(c("month") <= shift_month(until, -task.horizon))
    ends = [*(origin.month for origin in origins[1:]), until]
    windows = [
        (origin.models, rows)
        for origin, end in zip(origins, ends, strict=False)
        if len(rows := known.filter(c("month") > origin.month, c("month") <= end))
    ]
    windows.append((dict(models), known))

    @cache
    def losses(window: int, name: str) -> Floats:
        fitted, rows = windows[window]
        return task.losses(rows, fitted[name].predict(rows))

    (best, *others), found = models, []
    for name in others if len(known) else ():
        shared = [
            place for place, (fitted, _) in enumerate(windows[:-1]) if name in fitted and best in fitted
        ]
        used = shared or [len(windows) - 1]
        rows = pl.concat(windows[place][1].select(task.unit, "month", "weight") for place in used)
        new, old = (np.concatenate([losses(place, each) for place in used]) for each in (name, best))
        gain, error = gain_and_error(rows, task.unit, new, old)
        found.append(Comparison(model=name, rival=best, later=bool(shared), gain=gain, error=error))
        best = name if found[-1].wins else best
    return found


def winner(models: Mapping[str, Model], comparisons: Sequence[Comparison]) -> str:
    return next((each.model for each in reversed(comparisons) if each.wins), next(iter(models)))


def gain_and_error(rows: pl.DataFrame, unit: str, new: Floats, old: Floats) -> tuple[float, float]:
    """The share by which the loss falls, and its standard error: by loan or by quarter, whichever is greater."""
    weights = rows["weight"].to_numpy()
    total, mean = max(float(weights @ old), 1e-300), np.average(old - new, weights=weights)
    rows = rows.with_columns(c("month").dt.truncate("1q"), excess=pl.Series(weights * (old - new - mean)))
    errors = (
        np.linalg.norm(rows.group_by(by).agg(c("excess").sum()).sort(by)["excess"]) for by in (unit, "month")
    )
    return float(mean * weights.sum() / total), float(max(errors) / total)
