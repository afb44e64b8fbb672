import numpy as np
import polars as pl
import pytest

from rollrate.months import shift_month
from tests.risk.books import NOW, loan, write_tape
from tests.support import given, put, remarks

pytestmark = pytest.mark.xdist_group("risk")


def liquidated(folder, balances, losses, ltvs=None, **settings):
    """A book of loans that went from default to liquidation, beside two that are current."""
    rows, before = [], shift_month(NOW, -1)
    for number, (balance, loss) in enumerate(zip(balances, losses, strict=True)):
        terms = {"age": 20, "left": 99, "valuation": balance / (1 if ltvs is None else ltvs[number])}
        closing = {
            "exit": "liquidated",
            "exit_balance": balance,
            "net_loss": loss,
            "original_balance": balance,
        }
        rows += [
            loan(f"n{number}", balance, late=6, month=before, **terms),
            loan(f"n{number}", 0.0, **terms, **closing),
        ]
    rows += [loan(name, left=99, age=20, month=month) for name in "ab" for month in (before, NOW)]
    return write_tape(folder, rows, **settings)


def test_the_mean_is_weighted_by_balance_and_keeps_gains_and_losses_above_the_balance(tmp_path):
    book = liquidated(tmp_path, [1000.0] * 9 + [11_000.0, 500.0], [-100.0] + [1200.0] * 8 + [500.0, None])
    assert book["severity"].select("liquidations", "severity", "basis").row(0) == (
        10,
        pytest.approx(0.5),
        "observed",
    )


def test_too_few_liquidations_give_a_marked_assumption(tmp_path):
    book = liquidated(tmp_path, [1000.0] * 9, [0.0] * 9)
    assert book["severity"].select("severity", "basis").row(0) == (0.25, "assumed")
    assert book["loss_assumptions"].filter(parameter="lgd").select("value", "basis").row(0) == (
        0.25,
        "assumed",
    )
    assert "severity" in book["ecl"]["assumed"][0]
    assert "9 of the 10 liquidations" in remarks(book, "assumed")


def test_liquidations_that_lost_nothing_never_give_an_lgd_of_0(tmp_path):
    book = liquidated(tmp_path, [1000.0] * 12, [-10.0] * 12)
    assert book["loss_assumptions"].filter(parameter="lgd").select("value", "basis").row(0) == (
        0.25,
        "assumed",
    )
    assert "show no net loss" in remarks(book, "warning")


@pytest.mark.parametrize(("slope", "basis"), [(0.6, "modelled"), (0, "observed")])
def test_a_regression_is_used_only_where_it_finds_something(tmp_path, slope, basis):
    rng = np.random.default_rng(0)
    balances, ltvs = rng.uniform(5e4, 3e5, 600).round(), rng.uniform(0.6, 1.5, 600)
    losses = (balances * (0.45 + slope * (ltvs - 1) + rng.normal(0, 0.1, 600))).round(2)
    book = liquidated(tmp_path, balances, losses, ltvs)
    # With no house price index, the LTV is that of the valuation.
    put(book, features=book["features"].with_columns(indexed_ltv="valuation_ltv"))
    assert book["severity"]["basis"].item() == basis
    rows = pl.DataFrame({"indexed_ltv": ltvs, "original_balance": balances})
    fitted = given(book, "severity_model").predict(rows)
    assert np.abs(fitted - 0.45 - slope * (ltvs - 1)).mean() < 0.015
    assert fitted @ balances == pytest.approx(losses.sum())
