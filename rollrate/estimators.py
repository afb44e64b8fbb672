"""The forecasting models, for Python: each has `fit`, `predict` and `summary`."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, Self

import pandas as pd
import polars as pl

from rollrate.book import Book
from rollrate.display import Shown, notes_frame, to_pandas
from rollrate.errors import InputError
from rollrate.models.learning.model import Saved
from rollrate.models.learning.scores import Scorer
from rollrate.models.learning.serving import output_names
from rollrate.models.learning.task import Task
from rollrate.models.learning.training import as_saved
from rollrate.models.prepayment.task import PrepaymentTask
from rollrate.models.transition.tables import describe_logit
from rollrate.models.transition.task import TransitionTask
from rollrate.models.twelve_month.task import TwelveMonthTask
from rollrate.notes import Note, collect_notes
from rollrate.steps import views

_KEYS = ("loan_id", "pool", "month", "state")


class Estimator(Shown):
    _task: ClassVar[type[Task]]
    _view: ClassVar[Callable[..., Task]]
    _tables: ClassVar[tuple[str, ...]]
    """What it learns from."""

    def __init__(self, kind: str) -> None:
        if kind not in self._task.fitters:
            raise ValueError(f"kind must be one of {', '.join(self._task.fitters)}; got {kind!r}")
        self._kind = kind
        self._saved: Saved | None = None
        self._scores: pl.DataFrame | None = None
        self._notes: list[Note] = []

    def fit(self, book: Book) -> Self:
        """Fit to the book's training loans, under its settings, just as the pipeline does.

        Raises `TooLittleData`, with the reason, if the book cannot support the model.
        """
        task = book._call(type(self)._view)
        with collect_notes() as notes:
            model = task.fitters[self._kind](task.split())
        self._saved, self._fitted_to, self._scores = as_saved(task, self._kind, model), task, None
        self._notes = [*book._notes(*self._tables), *notes]
        return self

    def predict(self, rows: Book | pd.DataFrame | pl.DataFrame) -> pd.DataFrame:
        """Forecast from a book's cut-off, or from each row of a frame that has the model's inputs."""
        model, notes = self._fitted().model, self._notes
        if isinstance(rows, Book):
            frame = rows._call(type(self)._view).latest().collect()
            notes = list(dict.fromkeys([*notes, *rows._notes(*self._tables)]))
        elif isinstance(rows, pd.DataFrame):
            frame = pl.from_pandas(
                rows[[name for name in rows if name in (*_KEYS, *model.inputs)]].infer_objects()
            )
        else:
            frame = rows
        self._check_inputs(frame, blank=isinstance(rows, Book))
        forecasts = pl.DataFrame(model.predict(frame), schema=output_names(model), orient="row")
        table = to_pandas(
            forecasts.select(*(frame[key] for key in _KEYS if key in frame.columns), pl.all()), notes
        )
        return table.set_axis(rows.index) if isinstance(rows, pd.DataFrame) else table

    def summary(self) -> pd.DataFrame:
        """Its scores on validation and test loans beside its simplest rival's, as in `model_scores`."""
        model, task = self._fitted().model, self._fitted_to
        if self._scores is None:
            rival, scorer = next(iter(task.fitters)), Scorer(task, None)
            models = {rival: task.fitters[rival](task.split()), self._kind: model}
            self._scores = pl.concat(
                scorer.score(name, each, None)["model_scores"] for name, each in models.items()
            )
        return to_pandas(self._scores, self._notes)

    @property
    def notes(self) -> pd.DataFrame:
        """The `kind` and `text` of everything that qualifies the fit."""
        return notes_frame(self._notes)

    def _fitted(self) -> Saved:
        if self._saved is None:
            raise ValueError(f"This {type(self).__name__} has not been fitted. Call fit(book) first.")
        return self._saved

    def _check_inputs(self, rows: pl.DataFrame, blank: bool) -> None:
        """Refuse rows that lack an input, or if `blank`, that have no value of one."""
        inputs = self._fitted().model.inputs
        if lacking := [
            n for n in inputs if n not in rows.columns or (blank and len(rows) and not rows[n].count())
        ]:
            raise InputError(
                f"The model needs {', '.join(lacking)}, which these loans lack. Supply the same fields and macro "
                "series that it was fitted with, or fit it with those under models.exclude."
            )

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        name = f"{type(self).__name__}: the {self._task.title} {self._kind.replace('_', ' ')}"
        if self._saved is None:
            return f"{name}, not fitted", pd.DataFrame(), []
        scores, loss = self.summary(), self._task.loss_name
        main = scores["metric"].isin([loss, f"{loss}_gain"]) | scores["metric"].isin(
            [
                f"{metric}_{outcome}"
                for outcome in self._task.watched
                for metric in ("auc", "actual_over_expected")
            ]
        )
        shown = scores[main & (scores["model"] == self._kind) & (scores["sample"] == "test")]
        synthetic = " on synthetic loans" if self._fitted_to.facts.synthetic else ""
        title = (
            f"{name}, fitted{synthetic} to {self._saved.cut_off}, on {', '.join(self._saved.model.inputs)}"
        )
        return title, shown[["sample", "metric", "value", "low", "high"]], self._notes


class TransitionEstimator(Estimator):
    """A model of each loan's state a month ahead, which `project` takes."""

    _task, _view, _tables = TransitionTask, views.transition_task, ("features",)


class TransitionLogit(TransitionEstimator):
    """A sparse multinomial logit of next month's state, for each live state.

    Each common transition gets its own inputs by adaptive lasso. Rare ones keep their observed rate.

    >>> book = rollrate.read_book("tapes", macro="macro")
    >>> model = rollrate.TransitionLogit().fit(book)
    >>> list(model.predict(book))[:5]
    ['loan_id', 'month', 'state', 'p_current', 'p_dpd30']
    >>> list(model.coefficients)
    ['from_state', 'to_state', 'term', 'field', 'loading']
    """

    def __init__(self) -> None:
        super().__init__("logit")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The change in each transition's log odds for one standard deviation of a term, as in `monthly_loadings`."""
        return to_pandas(describe_logit(self._fitted().model)["monthly_loadings"], self._notes)


class TransitionNetwork(TransitionEstimator):
    """A neural network for next month's state, shaped by the book's `models.monthly_network`.

    >>> book = rollrate.read_book("tapes", settings={"models.monthly_network.epochs": 2})
    >>> rollrate.TransitionNetwork().fit(book).summary()["model"].unique().tolist()
    ['matrix', 'network']
    """

    def __init__(self) -> None:
        super().__init__("network")


class TwelveMonthModel(Estimator):
    """A model of whether a loan will be performing, in arrears, in default or prepaid within 12 months.

    >>> book = rollrate.read_book("tapes", macro="macro", settings={"models.min_events": 10})
    >>> list(rollrate.TwelveMonthModel("logit").fit(book).predict(book))[3:]
    ['p_performing', 'p_arrears', 'p_default', 'p_prepaid']
    """

    _task, _view, _tables = TwelveMonthTask, views.twelve_month_task, ("features", "labels")

    def __init__(self, kind: Literal["logit", "boosting", "network"] = "logit") -> None:
        super().__init__(kind)


class PrepaymentModel(Estimator):
    """A model of each pool's single monthly mortality a month ahead. The `baseline` has no hidden layer.

    >>> book = rollrate.read_book("tapes", macro="macro", settings={"pools.select": False})
    >>> list(rollrate.PrepaymentModel("baseline").fit(book).predict(book))
    ['pool', 'month', 'smm']
    """

    _task, _view, _tables = PrepaymentTask, views.prepayment_task, ("pool_months",)

    def __init__(self, kind: Literal["baseline", "regression", "two_factor"] = "regression") -> None:
        super().__init__(kind)
