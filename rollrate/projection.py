"""Project a book's cash flows from Python, under any model and scenario."""

from collections.abc import Sequence

import pandas as pd
import polars as pl

from rollrate.book import Book
from rollrate.cashflows.build import build_projection, roll_faults
from rollrate.cashflows.plan import plan_projection
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.tables import PROJECTION_TABLES
from rollrate.display import Shown, notes_frame, to_pandas, warn_of
from rollrate.errors import InputError, RunFailed, TooLittleData
from rollrate.estimators import TransitionEstimator
from rollrate.macro.market import Market
from rollrate.macro.scenario import Scenario, shocked
from rollrate.macro.scenario_tables import check_shocks
from rollrate.models.learning.model import Saved
from rollrate.notes import Note, collect_notes, note
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.settings.base import suggest
from rollrate.settings.risk import Assumptions, Shock
from rollrate.steps import views
from rollrate.steps.graph import STEP_OF
from rollrate.steps.run import note_skipped
from rollrate.tables import Frames

_SHOCK = "shock"
_SHOWN = ["balance", "prepaid", "defaulted", "loss", "cpr_12m", "cdr_12m", "average_life", "assumed"]


class Projection(Shown):
    """What `project` returns: one scenario's rows of the projection's tables. If it was skipped, they are empty."""

    def __init__(self, title: str, frames: Frames, notes: Sequence[Note]) -> None:
        self._title, self._notes = title, notes
        self.cash_flows = to_pandas(frames["projection"], notes)
        """Expected cash flows by month, as in `projection`."""
        self.summary = to_pandas(frames["projection_summary"], notes)
        """Their totals, as in `projection_summary`."""
        self.bands = to_pandas(frames["projection_bands"], notes)
        """The spread of simulated paths, as in `projection_bands`."""
        self.loans = to_pandas(frames["projection_loans"], notes)
        """Each loan's PD and expected loss, as in `projection_loans`."""
        self.assumptions = to_pandas(frames["projection_assumptions"], notes)
        """Where the parameters came from, as in `projection_assumptions`."""
        self.by_product = to_pandas(frames["projection_by_product"], notes)
        """Each product's cash flows, as in `projection_by_product`."""
        self.notes = notes_frame(notes)
        """The `kind` and `text` of everything that qualifies it."""

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        return self._title, self.summary[_SHOWN].fillna({"assumed": ""}), self._notes


def project(
    book: Book, model: TransitionEstimator | None = None, *, scenario: str | Shock = "baseline"
) -> Projection:
    """Project the loans that are live at the book's cut-off, until they are gone.

    `model` is a fitted `TransitionLogit` or `TransitionNetwork`, and replaces any assumed speeds. Without one, the
    pipeline's own choice is used. `scenario` is a `Shock`, or the name of one of the book's `scenarios`.
    If the book cannot be projected, the result is empty and a warning says why.

    >>> book = rollrate.read_book("tapes", macro="macro")
    >>> model = rollrate.TransitionLogit().fit(book)
    >>> calm = rollrate.project(book, model)
    >>> stressed = rollrate.project(book, model, scenario=rollrate.Shock(house_prices=-0.3))
    >>> bool(stressed.cash_flows["loss"].sum() > calm.cash_flows["loss"].sum())
    True
    """
    if not isinstance(model, TransitionEstimator | None):
        raise TypeError(f"model must be a TransitionLogit or a TransitionNetwork; got {type(model).__name__}")
    if not isinstance(scenario, str | Shock):
        raise TypeError(f"scenario must be a Shock or a scenario's name; got {type(scenario).__name__}")
    name = _SHOCK if isinstance(scenario, Shock) else scenario
    used = ["scenarios", "severity", "transitions"]

    def run(
        panel: Panel,
        market: Market,
        named_scenarios: dict[str, Scenario],
        transitions_by_product: pl.DataFrame,
        severity_model: Severity,
        settings: Settings,
    ) -> list[Frames]:
        scenarios = {"baseline": named_scenarios["baseline"], name: _chosen(scenario, named_scenarios)}
        if model:
            champion: Saved | None = _for_book(model, book)
            kept = settings.assumptions.model_dump(exclude=set(settings.assumptions.speeds))
            settings = settings.model_copy(update={"assumptions": Assumptions(**kept)})
        elif settings.assumptions.speeds:
            champion = None
        else:
            champion = book._call(_champion)
            used.append("monthly_loadings")
        return list(
            build_projection(
                panel,
                plan_projection(
                    panel, market, scenarios, transitions_by_product, champion, severity_model, settings
                ),
            )
        )

    with collect_notes() as notes:
        try:
            parts = book._call(run)
        except TooLittleData as reason:
            note_skipped(STEP_OF["projection"], reason)
            parts = []
    frames = {
        table.name: pl.concat(
            [table.empty(), *(table.conform(part[table.name]) for part in parts if table.name in part)]
        )
        for table in PROJECTION_TABLES
    }
    if faults := roll_faults(frames["projection"]):
        raise RunFailed(f"The projection failed its check: {'; '.join(faults)}")
    warn_of(notes)
    own = {key: f.filter(scenario=name) if "scenario" in f.columns else f for key, f in frames.items()}
    own |= {key: frame.sort("loan_id") for key, frame in own.items() if "loan_id" in frame.columns}
    synthetic = " (synthetic)" if book._results.facts.synthetic else ""
    title = f"Projection of {book.name}{synthetic} from {book.cut_off:%Y-%m}, under the scenario {name}"
    return Projection(title, own, list(dict.fromkeys([*notes, *book._notes(*used)])))


def _champion(monthly_champion: Saved | None) -> Saved | None:
    return monthly_champion


def _chosen(scenario: str | Shock, known: dict[str, Scenario]) -> Scenario:
    if isinstance(scenario, Shock):
        check_shocks({_SHOCK: scenario}, known["baseline"])
        return shocked(known["baseline"], scenario, "Given")
    if scenario not in known:
        raise InputError(f"The book has no scenario {scenario}. {suggest(scenario, known)}")
    return known[scenario]


def _for_book(model: TransitionEstimator, book: Book) -> Saved:
    """The fitted model, once it is known to suit a book that it may not have been fitted to."""
    saved, task = model._fitted(), book._call(views.transition_task)
    if task.facts.step != 1:
        raise InputError(
            f"The book {book.name} is reported every {task.facts.step} months, so a monthly model cannot "
            "project it. Pass no model."
        )
    model._check_inputs(task.latest().collect(), blank=True)
    if saved.cut_off > f"{task.facts.cut_off:%Y-%m}":
        note("warning", f"The model was fitted to {saved.cut_off}, so it has seen months that it projects.")
    if (fitted_to := model._fitted_to.facts.asset_class) != task.facts.asset_class:
        note(
            "warning",
            f"The model was fitted to {fitted_to} loans, and these are {task.facts.asset_class} loans.",
        )
    return saved
