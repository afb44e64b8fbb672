import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

from rollrate.models.learning.task import Split
from rollrate.products import lending_class
from rollrate.settings import Settings


def made_up_rows(count, seed):
    """Rows whose 12-month probabilities are known: `p` holds them. `noise` has no effect."""
    random = np.random.default_rng(seed)
    score, rate, noise = random.normal(size=(3, count))
    purpose = random.choice(["car", "house", "other"], count)
    zero = np.zeros(count)
    p = softmax(
        np.c_[zero, -3.5 - 0.3 * score, -2.8 - 0.9 * score + 0.5 * (purpose == "car"), -1.5 + np.abs(rate)],
        axis=1,
    )
    outcome = (random.random((count, 1)) > p.cumsum(axis=1)).sum(axis=1)
    columns = {"score": 700 + 40 * score, "rate": 0.05 + 0.01 * rate, "noise": noise, "purpose": purpose}
    return pl.DataFrame(
        {"loan_id": [f"{seed}-{n}" for n in range(count)], "outcome": outcome, "p": p} | columns
    ).with_columns(state=pl.lit("current"), weight=1.0)


@pytest.fixture(scope="session")
def made_up():
    """Gives a split under some model settings, and fresh rows to score."""
    train, validation, fresh = made_up_rows(20_000, 0), made_up_rows(6_000, 1), made_up_rows(20_000, 2)
    fields = ["score", "rate", "noise", "purpose"]
    return lambda **models: (
        Split(train, validation, fields, Settings(models=models), lending_class("consumer")),
        fresh,
    )
