import numpy as np
import polars as pl
import pytest
from polars import col
from scipy.stats import chi2, chi2_contingency

from rollrate.synthetic import NOISE_FIELDS, refinancing_curve

OUTCOMES = ["current", "dpd30", "dpd60", "dpd90", "prepaid", "liquidated"]
BOOKS = [("freddie-17", 10_000), ("ecb-quarterly", 3000), ("loanstats", 3000)]


def moves(book):
    """Rows whose next month is one of the true model's outcomes."""
    following = {name: col(name).shift(-1).over("loan_id") for name in ("state", "modified")}
    rows = book.months.with_columns(to=following["state"], modified_next=following["modified"])
    return rows.filter(col("to").is_in(OUTCOMES))


def modification_p_value(book):
    rows = moves(book).filter(col("modified") == col("modified_next"))
    tests = [
        chi2_contingency(
            start.group_by("modified", "to").len().pivot("to", index="modified").fill_null(0).drop("modified")
        )
        for start in rows.partition_by("state")
    ]
    return chi2.sf(sum(test.statistic for test in tests), sum(test.dof for test in tests))


@pytest.fixture
def mortgages(synthetic_book):
    return synthetic_book(*BOOKS[0])


@pytest.mark.parametrize(("layout", "loans"), BOOKS)
def test_moves_happen_as_often_as_their_true_probabilities_say(synthetic_book, layout, loans):
    rows = moves(synthetic_book(layout, loans))
    assert np.allclose(rows.select(pl.sum_horizontal("^p_.*$")), 1)
    for outcome in OUTCOMES:
        p, happened = col(f"p_{outcome}"), col("to") == outcome
        assert rows.filter(happened & (p == 0)).is_empty()
        cells = rows.group_by("state", likely=p > p.median().over("state")).agg(
            error=(happened - p).sum().abs(), spread=(p * (1 - p)).sum().sqrt()
        )
        assert (cells["error"] <= 4 * cells["spread"] + 1).all()


@pytest.mark.parametrize(("layout", "loans"), BOOKS)
def test_a_loan_closes_once_and_owes_its_last_balance(synthetic_book, layout, loans):
    book = synthetic_book(layout, loans)
    rows = book.months.with_columns(owed=col("balance").shift().over("loan_id"))
    is_open = col("state").is_in(OUTCOMES[:4])
    assert rows.select((is_open == (col("balance") > 0)).all()).item()
    exits = book.loans.drop_nulls("exit_month").select("loan_id", "exit_month", "exit_state", "exit_balance")
    assert rows.filter(~is_open).select("loan_id", "month", "state", "owed").rows() == exits.rows()
    assert {"prepaid", "matured", "liquidated"} <= set(exits["exit_state"])
    assert book.loans["exit_month"].null_count() > loans / 10
    assert (rows["partial_prepayment"] > 0).any()


def test_mortgages_resemble_the_agencies_real_history(mortgages):
    shares = [(mortgages.months["state"] == state).mean() for state in OUTCOMES[:4]]
    assert shares == pytest.approx([0.963, 0.0115, 0.0031, 0.0098], rel=0.2)

    age = ((col("month") - col("origination_month")).dt.total_days() / 30.44).round()
    current = mortgages.months.filter(state="current").join(mortgages.loans, on="loan_id")
    for outcome, rows, real in [
        ("prepaid", pl.lit(True), 0.0127),
        ("dpd30", pl.lit(True), 0.0064),
        ("prepaid", col("incentive").is_between(0.013, 0.017), 0.027),
        ("prepaid", age == 0, 0.0027),
        ("prepaid", age == 17, 0.0156),
        ("prepaid", age == 52, 0.0111),
        ("dpd30", col("score").is_between(615, 631), 0.0306),
    ]:
        assert current.filter(rows)[f"p_{outcome}"].mean() == pytest.approx(real, rel=0.25)


def test_losses_follow_the_bust_and_insurance(mortgages):
    lost = mortgages.loans.drop_nulls("net_loss").with_columns(severity=col("net_loss") / col("exit_balance"))
    in_bust = col("origination_month").dt.year().is_in([2017, 2018])
    assert lost.filter(in_bust)["severity"].mean() == pytest.approx(0.43, abs=0.08)
    assert lost.filter(~in_bust)["severity"].mean() < 0.35
    insured = dict(lost.group_by(col("insurance") > 0).agg(col("severity").mean()).rows())
    assert insured[True] < insured[False]
    assert (lost["severity"] < 0).any()


def test_the_refinancing_curve_rises_then_falls_back():
    below, steep, peak, beyond = refinancing_curve([-0.01, 0.0065, 0.018, 0.03])
    assert below < 0.01 < steep < beyond < peak


def test_the_modification_effect_is_found_only_when_it_is_on(synthetic_book):
    on, off = (synthetic_book("freddie-17", 3000, modification_effect=effect) for effect in (1, 0))
    assert on.loans["net_loss"].count() > 70
    assert on.loans["modification_month"].count() > 60
    assert set(on.loans["modification_kind"]) == {None, "rate", "term", "principal"}
    assert modification_p_value(on) < 1e-6
    assert modification_p_value(off) > 0.01


def test_a_modification_takes_a_late_loan_to_current(mortgages):
    causing = moves(mortgages).filter(~col("modified") & col("modified_next"))
    assert set(causing["state"]) == {"dpd30", "dpd60", "dpd90"}
    assert set(causing["to"]) == {"current"}


@pytest.mark.parametrize("field", NOISE_FIELDS)
@pytest.mark.parametrize("other", ["cluster", "exit_state"])
def test_noise_fields_are_unrelated(mortgages, field, other):
    counts = mortgages.loans.group_by(field, other).len().pivot(other, index=field).fill_null(0)
    assert chi2_contingency(counts.drop(field)).pvalue > 0.001


def test_clusters_are_well_apart(mortgages):
    loans = mortgages.loans.drop_nulls(["score", "dti"])
    fields = loans.select("score", "ltv", "dti", "original_balance").to_numpy()
    fields = fields / fields.std(axis=0)
    cluster = loans["cluster"].to_numpy()
    centres = np.array([fields[cluster == each].mean(axis=0) for each in range(4)])
    nearest = np.linalg.norm(fields[:, None] - centres, axis=2).argmin(axis=1)
    assert (nearest == cluster).mean() > 0.98


def test_market_inputs_can_be_rebuilt_from_the_macro_files(mortgages):
    weeks = pl.read_csv(mortgages.macro / "MORTGAGE30US.csv", try_parse_dates=True)
    rates = weeks.group_by(month=col("observation_date").dt.month_start()).agg(col("MORTGAGE30US").mean())
    prices = pl.read_csv(mortgages.macro / "fmhpi_master_file.csv").select(
        month=pl.date("Year", "Month", 1), region="GEO_Name", now="Index_SA"
    )
    rows = (
        mortgages.months.join(mortgages.loans.drop("rate"), on="loan_id")
        .join(rates, on="month")
        .join(prices, on=["month", "region"])
        .join(
            prices.rename({"month": "origination_month", "now": "then"}), on=["origination_month", "region"]
        )
    )
    assert rows.height == mortgages.months.height
    assert np.allclose(rows["incentive"], rows["rate"] - rows["MORTGAGE30US"] / 100)
    value = rows["original_balance"] / rows["ltv"] * rows["now"] / rows["then"]
    assert np.allclose(rows["indexed_ltv"], rows["balance"] / value)
    assert (rows["month"].min() - prices["month"].min()).days > 3 * 365
