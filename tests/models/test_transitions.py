import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import chi2_contingency

from rollrate.models.chains.chi_squared import holm, order_test
from rollrate.models.chains.homogeneity import CHAIN_TESTS
from rollrate.models.chains.transitions import TRANSITIONS, book_matrix, counts_of
from rollrate.panel.states import LIVE
from rollrate.steps.graph import STEPS
from rollrate.synthetic import write_book
from tests.models.histories import histories, history, moves
from tests.support import book_in, remarks, sample

c = pl.col


def test_real_counts():
    book = book_in(sample("fannie-2007q3"))
    assert counts_of(book_matrix(book["transitions"])).tolist() == [
        [8702, 118, 0, 0, 133, 0],
        [73, 134, 58, 1, 2, 0],
        [6, 16, 48, 43, 0, 0],
        [19, 2, 7, 443, 1, 12],
    ]


def test_gaps_and_censoring_counted_by_hand():
    book = histories("00123L", "00.10P", "0?00M", "01R", ".0", segments="aabbc")
    assert moves(book_matrix(book["transitions"])) == {
        "00": 3,
        "01": 2,
        "0P": 1,
        "10": 1,
        "12": 1,
        "23": 1,
        "3L": 1,
    }
    assert moves(book["transitions"].filter(segment="b")) == {"00": 1, "01": 1}
    assert moves(book["transitions_by_year"].filter(year=2020)) == {"00": 2, "01": 1}
    past = book["transitions_by_past"]
    assert moves(past.filter(past_state="current")) == {"01": 1, "12": 1}
    assert moves(past.filter(past_state="dpd30")) == {"0P": 1, "23": 1}


def test_a_state_that_a_segment_never_left_takes_the_books_row():
    book = histories("00123L", "00P", "0", segments="abc")
    for segment, state in (("b", "dpd30"), ("c", "current")):
        row = book["transitions"].filter(segment=segment, from_state=state)
        assert set(row["basis"]) == {"book"}
        assert row["n"].sum() == 0
        assert row["probability"].equals(
            book_matrix(book["transitions"]).filter(from_state=state)["probability"]
        )
    ends = book["absorption"]
    assert set(ends.filter("borrowed")["segment"]) == {"b", "c"}


def test_rates_by_balance():
    book = histories(history("01", balance=(0, 300.0)), "00")
    late = book_matrix(book["transitions"]).filter(from_state="current", to_state="dpd30")
    assert late.select("probability", "balance_probability").row(0) == (0.5, 0.75)


@pytest.mark.parametrize("step", [1, 3])
def test_absorption_and_n_steps_are_in_months(step):
    # A current loan stays with probability 1/2, and prepays or defaults with 1/4 each.
    book = histories("00P", "003L", step=step, chains={"horizons": [6, 4]})
    book["absorption"]
    current = book["absorption"].filter(from_state="current").row(0, named=True)
    assert (current["p_prepaid"], current["p_liquidated"]) == pytest.approx((0.5, 0.5))
    assert current["mean_months"] == pytest.approx(2.5 * step)
    stays = book["n_step_transitions"].filter(months=6, from_state="current", to_state="current")
    assert stays["probability"].item() == pytest.approx(0.5 ** (6 // step))
    assert ("4 months ahead was skipped" in remarks(book)) == (step == 3)
    assert "too few exits (1 prepaid and 1 liquidated)" in remarks(book)


def test_trapped_and_unseen_states_get_no_invented_figures():
    book = histories("0P", "0333")
    book["absorption"]
    ends = book["absorption"].select("p_prepaid", "p_trapped", "mean_months").rows()
    assert ends == [(0.5, 0.5, None), (None, None, None), (None, None, None), (0, 1, None)]
    assert book["n_step_transitions"].filter(from_state="dpd30")["probability"].count() == 0
    assert "No route to an exit was seen from dpd90" in remarks(book)


def test_the_books_tests_agree_with_direct_ones(mortgages):
    pairs, transitions = mortgages["homogeneity_tests"], mortgages["transitions"]
    assert len(pairs) == 6
    assert pairs["p_holm"].to_list() == pytest.approx(holm(pairs["p_value"]))
    assert pairs["p_holm"].max() < 0.05
    a, b, statistic = pairs.row(0)[:3]
    tables = np.stack([counts_of(transitions.filter(segment=name)) for name in (a, b)], axis=1)
    assert statistic == pytest.approx(sum(chi2_contingency(t[:, t.any(axis=0)])[0] for t in tables))

    past = mortgages["transitions_by_past"]
    order = order_test(
        np.stack([counts_of(past.filter(past_state=s)) for s in LIVE], axis=1), simulations=9999
    )
    results = {test: tuple(rest) for test, *rest in mortgages["chain_tests"].rows()}
    assert results["order"] == pytest.approx((order.statistic, order.dof, order.p_value))
    assert results["stationarity"][2] < 0.001


def test_every_cut_adds_up_to_the_book(mortgages):
    whole = moves(book_matrix(mortgages["transitions"]))
    for cut in (
        mortgages["transitions"].filter(c("segment") != "all"),
        mortgages["transitions_by_year"],
        mortgages["transitions_by_modification"].filter(segment="all"),
        mortgages["transitions_by_modification"].filter(c("segment") != "all"),
    ):
        assert moves(cut.group_by("from_state", "to_state").agg(c("n").sum())) == whole


def test_a_quarterly_book_gives_the_same_tables_in_any_number_of_shards(tmp_path):
    write_book(tmp_path, "ecb-quarterly", loans=600, seed=1, months=84)
    whole, split = book_in(tmp_path / "tapes"), book_in(tmp_path / "tapes", shard_rows=5000)
    assert len(split.parts("segments")) == len(split.parts("panel")) > 1
    assert whole.facts.step == 3
    assert set(whole["redefault_curves"]["months"] % 3) == {0}
    for table in (
        table for step in STEPS if step.group in ("segments", "transitions") for table in step.tables
    ):
        key = [column.name for column in table.key]
        assert_frame_equal(whole[table.name].sort(key), split[table.name].sort(key), check_exact=True)


def test_tests_with_nothing_to_compare_are_skipped():
    book = histories("0010", "000P")
    book["chain_tests"]
    assert book["homogeneity_tests"].is_empty()
    assert "The homogeneity test was skipped: no two segments have moves to compare." in remarks(book)
    assert "two groups of moves" in histories("00").skipped(CHAIN_TESTS)
    assert "0 loans are reported in two consecutive periods" in histories("0.0").skipped(TRANSITIONS)


def test_rebuilt_histories_are_tested_on_current_loans_only(tmp_path):
    write_book(tmp_path, "loanstats", loans=400)
    book = book_in(tmp_path / "tapes")
    assert set(book["chain_tests"]["test"]) == {"homogeneity", "stationarity"}
    assert book["homogeneity_tests"]["dof"].max() == 2
    assert len(book["absorption"])
    assert "ran to maturity" in remarks(book, "warning")
