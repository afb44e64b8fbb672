import pytest

from rollrate.models.transition.task import TransitionTask
from tests.risk.books import crown, variant, without_models
from tests.support import given


@pytest.fixture(scope="session")
def demo(mortgages):
    """The synthetic mortgages, with a monthly logit as champion and a scenario in which rates fall."""
    settings = {"models": {"max_rows": 30_000}, "loss": {"simulations": 20_000}}
    book = without_models(variant(mortgages, shocks={"cheap": {"mortgage_rate": -0.015}}, **settings))
    crown(book, "monthly", "logit", TransitionTask.fitters["logit"](given(book, "transition_task").split()))
    return book
