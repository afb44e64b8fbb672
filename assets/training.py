"""How every forecasting task runs: train or reuse, score, register, and settle the champion."""

import hashlib
import io
from dataclasses import dataclass
from datetime import date

import polars as pl

from resources.registry import Registry
from resources.stored_book import StoredBook
from rollrate.errors import InputError, TooLittleData
from rollrate.macro.series import MACRO
from rollrate.models.learning.drift import input_drift
from rollrate.models.learning.model import AnyModel, Data, Model, Saved
from rollrate.models.learning.promotion import Judge
from rollrate.models.learning.scores import Scorer, warn_if_poor_out_of_time
from rollrate.models.learning.tables import CHAMPIONS, INPUT_DRIFT, VALIDATION
from rollrate.models.learning.task import Split, Task
from rollrate.notes import note
from rollrate.report.images import fit_images
from rollrate.settings.base import flatten
from rollrate.tables import Frames

# A change to any of these makes the stored models the answer to another question.
_DECIDING_SETTINGS = {"as_of", "seed", "models", "pools", "inputs", "mapping"}


class Training(Data):
    """The models of one training. They are kept from run to run, so that a new drop is only scored."""

    models: dict[str, AnyModel]
    out_of_time: dict[str, AnyModel]
    cut: date
    cut_off: date
    skipped: list[str]
    fingerprint: str
    runs: dict[str, str]


@dataclass(frozen=True)
class Fitted:
    models: dict[str, Model]
    """The latest training's, the rival first."""
    champion: Saved
    samples: dict[str, pl.DataFrame]
    """The rows that were scored, by sample."""


def run_task(book: StoredBook, task: Task) -> Fitted:
    """Also saves the champion, and the task's rows of the validation tables, for later steps."""
    split, registry = task.split(book), book.registry(task.name)
    incumbent = registry.champion()
    eligible = incumbent if incumbent and not _objection(book, split, incumbent) else None
    training = _reusable(book, task) if eligible else None
    if training:
        scorer = Scorer(book, task, training.cut)
        scores = [
            scorer.score(name, model, training.out_of_time.get(name))
            for name, model in training.models.items()
        ]
        with book.track(f"{task.name} scoring") as run:
            run.metrics(_metrics(scores, by_model=True))
    else:
        scorer = Scorer(book, task, cut := task.out_of_time_cut(book))
        training, scores = _train(book, task, split, cut, scorer, registry)
    for reason in training.skipped:
        note("skipped", reason)

    judge = Judge(book, task, scorer.samples["validation"])
    champion, decision = _settle(book, task, split, judge, registry, training, incumbent)
    if champion.model.model_dump_json() not in {
        model.model_dump_json() for model in training.models.values()
    }:
        scores.append(scorer.score("champion", champion.model, None))
    own = pl.concat(frames["model_scores"] for frames in scores).filter(model=champion.name)
    warn_if_poor_out_of_time(task, own, book.settings.registry.tolerance)
    calibrated, calibration = judge.calibration(champion.model)
    row = (
        task.name,
        champion.name,
        champion.version,
        champion.cut_off,
        training.cut,
        decision,
        calibrated,
        calibration,
    )
    seen = split.train.filter(pl.col("month").dt.strftime("%Y-%m") <= champion.cut_off)
    drift = input_drift(seen, task.latest(book), champion.model.inputs, book.settings.registry.max_drift)
    scores.append(
        {
            "champions": pl.DataFrame([row], schema=CHAMPIONS.schema, orient="row"),
            "input_drift": INPUT_DRIFT.conform(drift.with_columns(task=pl.lit(task.name))),
        }
    )
    for table in VALIDATION:
        frame = pl.concat([table.empty(), *(frames[table.name] for frames in scores if table.name in frames)])
        book.save(f"{task.name}-{table.name}.arrow", frame.write_ipc(None).getvalue())
    book.save(f"{task.name}-training.json", training.model_dump_json().encode())
    book.save(task.champion_file, champion.model_dump_json().encode())
    return Fitted(training.models, champion, scorer.samples)


def validation_tables(book: StoredBook, task: Task) -> Frames:
    """What `run_task` saved, if the task was not skipped."""
    saved = {table.name: book.load(f"{task.name}-{table.name}.arrow") for table in VALIDATION}
    return {name: pl.read_ipc(io.BytesIO(data)) for name, data in saved.items() if data}


def _fingerprint(book: StoredBook) -> str:
    measures = book.read(MACRO)["measure"].unique().sort().to_list()
    settings = book.settings.model_dump_json(include=_DECIDING_SETTINGS, exclude_defaults=True)
    return hashlib.sha256(f"{settings}{measures}{book.source.folder}".encode()).hexdigest()[:16]


def _reusable(book: StoredBook, task: Task) -> Training | None:
    saved = None if book.retrain else book.load_published(f"{task.name}-training.json")
    training = Training.model_validate_json(saved) if saved else None
    fits = training and training.fingerprint == _fingerprint(book) and training.cut_off <= book.facts.cut_off
    # Its runs are dropped, so that nothing is put up as a challenger again.
    return training.model_copy(update={"runs": {}}) if training and fits else None


def _objection(book: StoredBook, split: Split, saved: Saved) -> str | None:
    """Why a registered model cannot serve this run."""
    if saved.cut_off > f"{book.facts.cut_off:%Y-%m}":
        return f"version {saved.version} was trained on months after the cut-off"
    available = {"state", *(field for field in split.fields if split.train[field].count())}
    if lacking := [field for field in saved.model.inputs if field not in available]:
        return f"version {saved.version} needs {', '.join(lacking)}, which the book no longer gives"
    return None


def _train(
    book: StoredBook, task: Task, split: Split, cut: date, scorer: Scorer, registry: Registry
) -> tuple[Training, list[Frames]]:
    """Fit each model twice: on all the training loans, and on what was known at the out-of-time cut."""
    models, out_of_time, runs, scores, skipped, reasons = {}, {}, {}, [], [], []
    earlier: Split | None = None
    for name, fit in task.fitters.items():
        try:
            with book.track(f"{task.name} {name}") as run:
                run.params(
                    {
                        "task": task.name,
                        "model": name,
                        "training_rows": len(split.train),
                        "out_of_time_cut": cut,
                    }
                )
                run.params(dict(flatten(book.settings.model_dump(include={"models", "pools"}))))
                models[name], runs[name] = fit(split), run.id
                try:
                    earlier = earlier or task.split(book, cut)
                    out_of_time[name] = fit(earlier)
                except TooLittleData as reason:
                    skipped.append(
                        f"The {task.title} {_spoken(name)} has no out-of-time score: up to {cut:%Y-%m}, {reason}."
                    )
                scores.append(scorer.score(name, models[name], out_of_time.get(name)))
                run.metrics(_metrics(scores[-1:]) | models[name].history)
                for file, image in fit_images(scores[-1]):
                    run.text(file, image)
                registry.log(run, _saved(book, task, name, models[name]), split.train.schema)
        except TooLittleData as reason:
            reasons.append(reason)
            skipped.append(f"The {task.title} {_spoken(name)} was skipped: {reason}.")
    if len(models) < 2:
        raise reasons[0]
    training = Training(
        models=models,
        out_of_time=out_of_time,
        cut=cut,
        cut_off=book.facts.cut_off,
        skipped=skipped,
        fingerprint=_fingerprint(book),
        runs=runs,
    )
    return training, scores


def _settle(
    book: StoredBook,
    task: Task,
    split: Split,
    judge: Judge,
    registry: Registry,
    training: Training,
    incumbent: Saved | None,
) -> tuple[Saved, str]:
    """The champion, and why it is."""
    challenger = None
    if training.runs:
        name = judge.best(training.models)
        challenger = registry.register(training.runs[name], _saved(book, task, name, training.models[name]))
    if pin := next(
        (version for name, version in book.settings.registry.pin.items() if name == task.name), None
    ):
        pinned = registry.version(pin)
        if objection := _objection(book, split, pinned):
            raise InputError(
                f"book.toml pins the {task.name} model, but {objection}. Change or remove registry.pin."
            )
        registry.promote(pinned, decision := "Pinned in book.toml.")
        return pinned, decision
    if challenger is None:
        assert incumbent is not None
        return incumbent, "The standing champion scored this run, without retraining."
    if incumbent is None:
        registry.promote(challenger, decision := "The first champion: it has the least validation loss.")
        return challenger, decision
    if objection := _objection(book, split, incumbent):
        # A look back at an earlier month must not unseat the model that the present rests on.
        settle = registry.record if incumbent.cut_off > challenger.cut_off else registry.promote
        settle(challenger, decision := f"Used because {objection}.")
        return challenger, decision
    promoted, reason = judge.challenge(challenger.model, incumbent.model)
    if promoted:
        registry.promote(challenger, decision := f"Replaced version {incumbent.version}: {reason}.")
        return challenger, decision
    registry.record(challenger, decision := f"Version {challenger.version} was refused: {reason}.")
    return incumbent, decision


def _saved(book: StoredBook, task: Task, name: str, model: Model) -> Saved:
    return Saved(task=task.name, name=name, model=model, cut_off=f"{book.facts.cut_off:%Y-%m}")


def _spoken(name: str) -> str:
    return name.replace("_", " ")


def _metrics(scores: list[Frames], by_model: bool = False) -> dict[str, float]:
    rows = pl.concat(frames["model_scores"] for frames in scores).select("model", "sample", "metric", "value")
    return {
        f"{model + ' ' if by_model else ''}{sample} {metric}": value
        for model, sample, metric, value in rows.iter_rows()
    }
