"""The monthly and 12-month models."""

from collections.abc import Iterator

from assets.step import step
from assets.training import run_task
from resources.stored_book import StoredBook
from rollrate.features.build import FEATURES
from rollrate.models.transition.tables import MONTHLY_LASSO_PATH, MONTHLY_LOADINGS, describe_logit
from rollrate.models.transition.task import MONTHLY
from rollrate.models.twelve_month.explain import STATE_FIELDS, explain
from rollrate.models.twelve_month.forecasts import PD_GRADES, STATE_FORECASTS, forecasts, pd_grades
from rollrate.models.twelve_month.task import STATE
from rollrate.panel.tables import LABELS
from rollrate.tables import Frames


@step("models", [MONTHLY_LOADINGS, MONTHLY_LASSO_PATH], needs=[FEATURES], title="monthly models")
def monthly(book: StoredBook) -> Frames:
    return describe_logit(run_task(book, MONTHLY).models.get("logit"))


@step("models", [STATE_FORECASTS, STATE_FIELDS, PD_GRADES], needs=[FEATURES, LABELS], title="12-month models")
def state(book: StoredBook) -> Iterator[Frames]:
    fitted = run_task(book, STATE)
    models = dict(list(fitted.models.items())[1:])
    yield from ({"state_forecasts": frame} for frame in forecasts(book, models))
    if "test" in fitted.samples:
        rows = STATE.judged(book, fitted.samples["test"])
        yield {"pd_grades": pd_grades(book, fitted.champion.model)}
        yield from (
            {"state_fields": explain(name, model, rows, book.settings.seed)} for name, model in models.items()
        )


STEPS = (monthly, state)
