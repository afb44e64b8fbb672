from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from rollrate.models.learning.task import log_losses
from rollrate.models.transition.task import TransitionTask
from rollrate.panel.states import CHAIN
from rollrate.settings import Settings
from rollrate.synthetic import NOISE_FIELDS, write_book
from tests.support import book_in, given

pytestmark = pytest.mark.xdist_group("monthly")


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    """A split, the test loans' rows, and the true probabilities of those rows."""
    out = tmp_path_factory.mktemp("monthly")
    write_book(out, "freddie", loans=10_000, seed=7)
    book = book_in(out / "tapes", out / "macro")
    rows = given(book, "transition_task").draw(pl.col("sample") == "test")
    truth = rows.join(
        pl.read_parquet(out / "truth" / "months.parquet"), on=["loan_id", "month"], maintain_order="left"
    )
    return (
        given(book, "transition_task").split(),
        rows,
        truth.select(f"p_{state}" for state in CHAIN).to_numpy(),
    )


@pytest.fixture(scope="module")
def logit(synthetic):
    return TransitionTask.fitters["logit"](synthetic[0])


def gap_closed(model, synthetic):
    """In expected log loss, which is free of the test rows' own luck."""
    split, rows, truth = synthetic
    best, fitted, matrix = (
        -(truth * np.log(p.clip(1e-6))).sum(axis=1).mean()
        for p in (truth, model.predict(rows), TransitionTask.fitters["matrix"](split).predict(rows))
    )
    return (matrix - fitted) / (matrix - best)


def test_the_logit_closes_the_gap_and_drops_noise(synthetic, logit):
    assert gap_closed(logit, synthetic) > 0.8
    assert not set(NOISE_FIELDS) & set(logit.inputs)
    assert {"score", "incentive", "modified", "unemployment"} <= set(logit.inputs)


def test_the_network_closes_the_gap(synthetic):
    assert gap_closed(TransitionTask.fitters["network"](synthetic[0]), synthetic) > 0.85


def test_rows_sum_to_one_and_rare_moves_keep_their_rate(synthetic, logit):
    split, rows, _ = synthetic
    predicted = logit.predict(rows)
    assert predicted.sum(axis=1) == pytest.approx(1)
    current = pl.concat([split.train, split.validation]).filter(state="current")
    moves, seen = current["weight"].sum(), current.filter(outcome=CHAIN.index("dpd60"))["weight"].sum()
    expected = logit.predict(current)[:, CHAIN.index("dpd60")] @ current["weight"].to_numpy()
    assert seen > 0
    # The reference has no such move, and counts for 1,000.
    assert expected == pytest.approx(seen * moves / (moves + 1000), rel=0.005)


def test_unseen_values_take_the_nearest_seen_effect(synthetic, logit):
    rows = synthetic[1].head(500)
    latest, unseen = (
        logit.predict(rows.with_columns(vintage=year, unemployment=rate))
        for year, rate in ((2026, 0.5), (2040, 0.9))
    )
    assert np.array_equal(latest, unseen)


def test_the_penalty_can_be_chosen_by_auc(synthetic):
    split = replace(
        synthetic[0], settings=Settings(models={"select_by": "auc"}), fields=["score", "incentive", "age"]
    )
    fitted = [move for move in TransitionTask.fitters["logit"](split).moves if move.path]
    assert fitted
    for move in fitted:
        assert (
            {penalty: score for penalty, _, score in move.path}[move.penalty]
            == max(s for *_, s in move.path)
            >= 0.5
        )


def test_the_logit_beats_the_matrix_on_lending_club(lending_club):
    split = given(lending_club, "transition_task").split()
    rows = given(lending_club, "transition_task").draw(
        (pl.col("sample") == "test") & (pl.col("state") == "current")
    )
    matrix, logit = (
        log_losses(rows, TransitionTask.fitters[name](split).predict(rows)).mean()
        for name in ("matrix", "logit")
    )
    assert logit < 0.99 * matrix
