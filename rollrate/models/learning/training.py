"""How every forecasting task runs: train or reuse, score, register, and settle the champion."""

import hashlib
from dataclasses import dataclass
from datetime import date
from functools import partial

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.features.catalogue import revisions
from rollrate.models.learning.drift import input_drift
from rollrate.models.learning.model import AnyModel, Data, Model, Saved
from rollrate.models.learning.origins import Comparison, Origin, compare, winner, with_choice
from rollrate.models.learning.promotion import Judge, approval, objection, settle
from rollrate.models.learning.scores import Scorer, warn_if_poor_out_of_time
from rollrate.models.learning.tables import CHAMPIONS, INPUT_DRIFT, MODEL_CHOICE, VALIDATION
from rollrate.models.learning.task import Split, Task
from rollrate.models.learning.tracking import Registry, Tracker
from rollrate.notes import note
from rollrate.settings import Settings
from rollrate.settings.base import flatten
from rollrate.tables import Frames
from rollrate.threads import in_threads

# A change to any of these makes the stored models the answer to another question.
_DECIDING_SETTINGS = {"as_of", "seed", "models", "pools", "inputs", "mapping", "products", "reference"}
# Each fit holds a design matrix of its own.
_FITS_AT_ONCE = 2


class Training(Data):
    """The models of one training. They are kept from run to run, so that a new drop is only scored."""

    models: dict[str, AnyModel]
    out_of_time: dict[str, AnyModel]
    cut: date
    cut_off: date
    skipped: list[str]
    waiting: Saved | None = None
    """Its challenger, while that needs approval."""
    fingerprint: str
    runs: dict[str, str]
    """The id of each model's logged fit. It is empty once the training is reused, so that none challenges twice."""
    earlier: list[Origin] = []
    """The fits at the origins before the out-of-time cut."""
    chosen_at_cut: str = ""
    comparisons: list[Comparison] = []

    @property
    def origins(self) -> list[Origin]:
        last = Origin(month=self.cut, models=self.out_of_time, chosen=self.chosen_at_cut)
        return [origin for origin in (*self.earlier, last) if origin.chosen]

    def with_waiting(self, challenger: Saved | None, champion: Saved) -> "Training":
        """A challenger waits from run to run, until it or a later version is the champion."""
        waits = challenger if challenger and (challenger.version or 0) > (champion.version or 0) else None
        if waits:
            note("warning", f"A better {waits.task} model waits for approval. {approval(waits)}")
        return self.model_copy(update={"waiting": waits})

    def holds(self, model: Model) -> bool:
        return model.model_dump_json() in {each.model_dump_json() for each in self.models.values()}


@dataclass(frozen=True)
class Trained:
    training: Training
    champion: Saved
    validation: Frames
    """The task's rows of the validation tables."""
    samples: dict[str, pl.DataFrame]
    """The rows that were scored, by sample."""


def fingerprint(settings: Settings, macro: pl.DataFrame, origin: str) -> str:
    """Hash what a training is the answer to: the settings, the macro measures, the tapes' folder and the features."""
    measures = macro["measure"].unique().sort().to_list()
    chosen = settings.model_dump_json(include=_DECIDING_SETTINGS, exclude_defaults=True)
    return hashlib.sha256(f"{chosen}{measures}{origin}{revisions() or ''}".encode()).hexdigest()[:16]


def run_task(
    task: Task, registry: Registry, track: Tracker, key: str, earlier: Training | None = None
) -> Trained:
    """Train the task's models or score the `earlier` ones, and settle the champion.

    An earlier training is reused if it has the fingerprint `key`, saw no later month, and the champion still serves.
    """
    split, incumbent = task.split(), registry.champion()
    serves = incumbent and not objection(task, split, incumbent)
    if earlier and serves and earlier.fingerprint == key and earlier.cut_off <= task.facts.cut_off:
        training, scorer = earlier.model_copy(update={"runs": {}}), Scorer(task, earlier.cut)
        scores = [
            scorer.score(name, model, training.out_of_time.get(name))
            for name, model in training.models.items()
        ]
        with track(f"{task.name} scoring") as log:
            log.metrics(_metrics(scores, by_model=True))
    else:
        months = task.origin_months()
        scorer = Scorer(task, months[-1])
        training, scores = _train(task, split, months, scorer, track, key)
    for reason in training.skipped:
        note("skipped", reason)

    judge, challenger = Judge(task, scorer.samples["validation"]), None
    if training.runs:
        name = winner(training.models, training.comparisons)
        challenger = registry.register(training.runs[name], as_saved(task, name, training.models[name]))
    champion, decision, waiting = settle(judge, split, registry, challenger, incumbent)
    training = training.with_waiting(waiting or training.waiting, champion)
    if not training.holds(champion.model):
        scores.append(scorer.score("champion", champion.model, None))
    own = pl.concat(frames["model_scores"] for frames in scores).filter(model=champion.name)
    warn_if_poor_out_of_time(task, own, task.settings.registry.tolerance)

    row = (task.name, champion.name, champion.version, champion.cut_off, training.cut, decision)
    seen = split.train.filter(pl.col("month").dt.strftime("%Y-%m") <= champion.cut_off)
    drift = input_drift(seen, task.latest(), champion.model.inputs, task.settings.registry.max_drift)
    scores.append(
        {
            "champions": pl.DataFrame(
                [row + judge.calibration(champion.model)], schema=CHAMPIONS.schema, orient="row"
            ),
            "model_choice": pl.DataFrame(
                [
                    {"task": task.name, "taken": each.wins, "standard_error": each.error} | each.model_dump()
                    for each in training.comparisons
                ],
                schema=MODEL_CHOICE.schema,
            ),
            "input_drift": INPUT_DRIFT.conform(drift.with_columns(task=pl.lit(task.name))),
        }
    )
    validation = {
        table.name: pl.concat(
            [table.empty(), *(frames[table.name] for frames in scores if table.name in frames)]
        )
        for table in VALIDATION
    }
    return Trained(training, champion, validation, scorer.samples)


def _train(
    task: Task, split: Split, months: list[date], scorer: Scorer, track: Tracker, key: str
) -> tuple[Training, list[Frames]]:
    """Fit each model on all the training loans, and as of each origin. The last is the out-of-time cut."""
    cut, splits = months[-1], task.splits(months)
    models, runs, scores, skipped, reasons = {}, {}, [], [], []
    fitted: list[dict[str, Model]] = [{} for _ in months]
    for name in task.fitters:
        subject = f"The {task.title} {name.replace('_', ' ')}"
        try:
            with track(f"{task.name} {name}") as log:
                log.params(
                    {
                        "task": task.name,
                        "model": name,
                        "training_rows": len(split.train),
                        "out_of_time_cut": cut,
                    }
                )
                log.params(dict(flatten(task.settings.model_dump(include={"models", "pools"}))))
                # The largest first, so that the threads end together.
                whole, *earlier = in_threads(
                    partial(_attempt, task, name), [split, *splits[::-1]], _FITS_AT_ONCE
                )
                if isinstance(whole, TooLittleData):
                    raise whole
                models[name], runs[name] = whole, log.id
                for own, model in zip(fitted[::-1], earlier, strict=True):
                    if isinstance(model, Model):
                        own[name] = model
                if name not in fitted[-1]:
                    skipped.append(f"{subject} has no out-of-time score: up to {cut:%Y-%m}, {earlier[0]}.")
                scores.append(scorer.score(name, whole, fitted[-1].get(name)))
                log.metrics(_metrics(scores[-1:]) | whole.history)
                log.charts(scores[-1])
                log.model(as_saved(task, name, whole), split.train.schema)
        except TooLittleData as reason:
            reasons.append(reason)
            skipped.append(f"{subject} was skipped: {reason}.")
    if len(models) < 2:
        raise reasons[0]
    origins = [Origin(month=month, models=own) for month, own in zip(months, fitted, strict=True)]
    validation = scorer.samples["validation"]
    for place, origin in enumerate(origins):
        origins[place] = with_choice(task, validation, origin, origins[:place])
    training = Training(
        earlier=origins[:-1],
        chosen_at_cut=origins[-1].chosen,
        comparisons=compare(task, validation, models, origins, task.facts.cut_off),
        models=models,
        out_of_time=fitted[-1],
        cut=cut,
        cut_off=task.facts.cut_off,
        skipped=skipped,
        fingerprint=key,
        runs=runs,
    )
    return training, scores


def _attempt(task: Task, name: str, split: Split) -> Model | TooLittleData:
    try:
        return task.fitters[name](task.checked(split))
    except TooLittleData as reason:
        return reason


def as_saved(task: Task, name: str, model: Model) -> Saved:
    """A model just fitted to the task, with what must be known to use it later."""
    return Saved(
        task=task.name,
        name=name,
        model=model,
        cut_off=f"{task.facts.cut_off:%Y-%m}",
        revisions=revisions(),
        method=task.method(),
    )


def _metrics(scores: list[Frames], by_model: bool = False) -> dict[str, float]:
    rows = pl.concat(frames["model_scores"] for frames in scores).select("model", "sample", "metric", "value")
    return {
        f"{model + ' ' if by_model else ''}{sample} {metric}": value
        for model, sample, metric, value in rows.iter_rows()
    }
