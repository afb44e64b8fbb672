import pytest

from rollrate.models.transition.task import MONTHLY
from tests.risk.books import crown, variant, without_models


@pytest.fixture(scope="session")
def demo(mortgages):
    """The synthetic mortgages, with a monthly logit as champion and a scenario in which rates fall."""
    for table in ("features", "transitions", "labels"):
        mortgages[table]
    settings = {"models": {"max_rows": 30_000}, "loss": {"simulations": 20_000}}
    book = without_models(variant(mortgages, shocks={"cheap": {"mortgage_rate": -0.015}}, **settings))
    for task_file in [name for name in book.saved if name.startswith(("monthly", "state"))]:
        del book.saved[task_file]
    crown(book, MONTHLY, "logit", MONTHLY.fitters["logit"](MONTHLY.split(book)))
    return book
