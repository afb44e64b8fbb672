import numpy as np
import polars as pl
import pytest

from rollrate.months import shift_month
from tests.risk.books import NOW, loan, write_tape
from tests.support import given, put, remarks

pytestmark = pytest.mark.xdist_group("risk")
OWN = {"levels": False, "slopes": False}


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
    book = liquidated(
        tmp_path, [1000.0] * 9 + [11_000.0, 500.0], [-100.0] + [1200.0] * 8 + [500.0, None], reference=OWN
    )
    assert book["severity"].select("liquidations", "severity", "basis").row(0) == (
        10,
        pytest.approx(0.5),
        "observed",
    )
    fit = book["severity_fit"].filter(field="original_balance")["value", "liquidations", "actual", "fitted"]
    assert fit.rows() == [
        pytest.approx((1000, 9, 9500 / 9000, 0.5)),
        pytest.approx((11_000, 1, 500 / 11_000, 0.5)),
    ]


@pytest.mark.parametrize(("count", "basis"), [(5, "assumed"), (30, "observed")])
def test_the_reference_counts_for_ten_liquidations(tmp_path, count, basis):
    book = liquidated(tmp_path, [1000.0] * count, [700.0] * count, [0.9] * count)
    # At an LTV of 90%, the reference's 25% becomes 25% + 20 × 0.44%.
    blended = (count * 0.7 + 10 * 0.338) / (count + 10)
    assert book["severity"].select("severity", "basis").row(0) == (pytest.approx(blended, abs=1e-3), basis)
    assert ("severity" in book["ecl"]["assumed"][0]) == (basis == "assumed")
    assert book["reference_weights"].filter(level="severity")["own", "weight"].row(0) == (
        count,
        count / (count + 10),
    )


def test_more_ltv_never_lowers_severity_whatever_the_book_shows(tmp_path):
    ltvs = np.random.default_rng(0).uniform(0.6, 1.5, 300)
    book = liquidated(tmp_path, [1000.0] * 300, (1000 * (1.2 - 0.5 * ltvs)).round(2), ltvs)
    put(book, features=book["features"].with_columns(indexed_ltv="valuation_ltv"))
    grid = np.linspace(0.1, 1.9, 50)
    rows = pl.DataFrame({"indexed_ltv": grid, "estimated_ltv": grid, "original_balance": 1000.0})
    assert np.diff(given(book, "severity_model").predict(rows)).min() > -1e-6


def test_liquidations_that_lost_nothing_never_give_an_lgd_of_0(tmp_path):
    book = liquidated(tmp_path, [1000.0] * 12, [-10.0] * 12, reference=OWN)
    assert book["loss_assumptions"].filter(parameter="lgd").select("value", "basis").row(0) == (
        0.25,
        "assumed",
    )
    assert "show no net loss" in remarks(book, "warning")


@pytest.mark.parametrize(("slope", "basis"), [(0.8, "modelled"), (0.44, "observed"), (0, "modelled")])
def test_a_regression_is_used_only_where_the_book_differs_from_the_reference(tmp_path, slope, basis):
    rng = np.random.default_rng(0)
    balances, ltvs = rng.uniform(5e4, 3e5, 600).round(), rng.uniform(0.6, 1.5, 600)
    losses = (balances * (0.45 + slope * (ltvs - 1) + rng.normal(0, 0.1, 600))).round(2)
    book = liquidated(tmp_path, balances, losses, ltvs, reference={"levels": False})
    # With no house price index, the LTV is that of the valuation.
    put(book, features=book["features"].with_columns(indexed_ltv="valuation_ltv"))
    assert book["severity"]["basis"].item() == basis
    rows = pl.DataFrame({"indexed_ltv": ltvs, "estimated_ltv": ltvs, "original_balance": balances})
    fitted = given(book, "severity_model").predict(rows)
    assert np.abs(fitted - 0.45 - slope * (ltvs - 1)).mean() < 0.015
    assert fitted @ balances == pytest.approx(losses.sum())
