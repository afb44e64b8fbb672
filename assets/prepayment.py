"""The pool prepayment models, and their forecasts."""

from collections.abc import Iterator

from assets.step import step
from assets.training import Training, run_task
from resources.stored_book import StoredBook
from rollrate.errors import TooLittleData
from rollrate.features.pools import POOL_LOANS, POOL_MONTHS
from rollrate.models.prepayment import tables as t
from rollrate.models.prepayment.dependence import dependence
from rollrate.models.prepayment.forecasts import forecasts, warn_of_unseen_inputs
from rollrate.models.prepayment.task import PREPAYMENT
from rollrate.tables import Frames


@step(
    "models",
    [t.POOL_LASSO_PATH, t.POOL_INPUT_NORMS, t.POOL_GRID_SEARCH],
    needs=[POOL_MONTHS, POOL_LOANS],
    title="prepayment models",
)
def prepayment(book: StoredBook) -> Frames:
    return t.describe_fits(run_task(book, PREPAYMENT).models)


@step(
    "models", [t.POOL_FORECASTS, t.POOL_DEPENDENCE], needs=[t.POOL_LASSO_PATH], title="prepayment forecasts"
)
def pool_forecasts(book: StoredBook) -> Iterator[Frames]:
    saved, champion = book.load(f"{PREPAYMENT.name}-training.json"), PREPAYMENT.champion(book)
    if saved is None or champion is None:
        raise TooLittleData("there is no prepayment model")
    training = Training.model_validate_json(saved)
    models = dict(training.models)
    if champion.model.model_dump_json() not in {model.model_dump_json() for model in models.values()}:
        models["champion"] = champion.model
    warn_of_unseen_inputs(champion.model, PREPAYMENT.latest(book))
    yield from (
        {"pool_forecasts": rows} for rows in forecasts(book, models, training.out_of_time, training.cut)
    )
    yield {"pool_dependence": dependence(book, models)}


STEPS = (prepayment, pool_forecasts)
