import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

from rollrate.cashflows.standard import standard_cashflows

TOTALS = ["defaulted", "prepaid", "scheduled_principal", "recovery", "loss"]


@pytest.mark.parametrize(
    ("speeds", "totals"),
    [
        ({"smm": 0.01, "mdr": 0.01}, [47_576_640, 47_527_662, 4_895_697, 37_446_547, 9_515_314]),
        ({"psa": 150, "sda": 100}, [2_776_019, 76_052_023, 21_171_958, 2_184_008, 555_201]),
    ],
)
def test_sifma_totals_to_the_dollar(speeds, totals):
    flows = standard_cashflows(100_000_000, 0.08, 360, severity=0.2, lag=12, **speeds)
    assert list(flows[TOTALS].sum().round()) == totals


def test_with_no_exits_it_is_an_annuity():
    flows = standard_cashflows(200_000, 0.06, 360)
    assert (flows.interest + flows.scheduled_principal).to_numpy() == approx(1199.10, abs=0.005)
    assert list(flows.month) == list(range(1, 361))


def test_three_months_at_zero_interest_by_hand():
    flows = standard_cashflows(300, 0, 3, smm=[0.5, 0, 0], mdr=0.1, severity=0.6, lag=1)
    assert flows.defaulted.to_numpy() == approx([30, 8, 0])
    assert flows.prepaid.to_numpy() == approx([100, 0, 0])
    assert flows.scheduled_principal.to_numpy() == approx([90, 36, 36])
    assert flows.advanced_principal.to_numpy() == approx([10, 4, 0])
    assert flows.loss.to_numpy() == approx([0, 18, 4])
    assert flows.recovery.to_numpy() == approx([0, 2, 0])


@pytest.mark.parametrize("seed", range(20))
def test_every_unit_of_balance_is_accounted_for(seed):
    rng = np.random.default_rng(seed)
    term, rate = rng.choice([1, 2, 36, 480]), rng.choice([-0.005, 0, 1e-12, 0.05, 0.36])
    smm, mdr = rng.uniform(0, 0.05, (2, term))
    flows = standard_cashflows(1e9, rate, term, smm, mdr, rng.random(), rng.integers(term))
    left = flows.begin_balance - flows.defaulted - flows.prepaid - flows.scheduled_principal
    assert left.to_numpy() == approx(flows.end_balance.to_numpy(), abs=1e-4)
    assert flows.end_balance.iloc[-1] == 0
    assert flows[["recovery", "loss", "advanced_principal"]].sum().sum() == approx(flows.defaulted.sum())
    assert (flows.drop(columns="interest") >= 0).all().all()


def test_yearly_rates_compound_from_monthly_ones():
    yearly = standard_cashflows(100, 0.05, 60, cpr=1 - 0.99**12, cdr=np.full(60, 1 - 0.998**12))
    assert_frame_equal(yearly, standard_cashflows(100, 0.05, 60, smm=0.01, mdr=0.002))


def test_a_seasoned_pool_continues_a_new_one():
    new = standard_cashflows(100, 0.05, 360, psa=200, sda=300)
    seasoned = standard_cashflows(new.begin_balance[20], 0.05, 340, psa=200, sda=300, age=20)
    assert seasoned[TOTALS].to_numpy() == approx(new[TOTALS][20:].to_numpy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"smm": 1, "mdr": 0.1}, "cut to fit"),
        ({"psa": 1.5}, "give 150, not 1.5"),
        ({"mdr": 0.1, "lag": 20}, "No defaults"),
        ({"mdr": 0.1, "severity": 1.2}, "cap a loss"),
    ],
)
def test_doubtful_input_warns(change, message):
    with pytest.warns(UserWarning, match=message):
        flows = standard_cashflows(100, 0.05, 12, **change)
    assert flows[["defaulted", "prepaid", "scheduled_principal"]].sum().sum() == approx(100)
    assert (flows >= 0).all().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"smm": 0.01, "cpr": 0.1}, "got smm and cpr"),
        ({"cdr": 0, "sda": 100}, "got cdr and sda"),
        ({"rate": 8}, "rate must be a fraction"),
        ({"cpr": 6}, "cpr must be a fraction"),
        ({"severity": 20}, "severity must be a fraction"),
        ({"mdr": np.nan}, "mdr must be a finite"),
        ({"smm": [0.01] * 11}, "each of the 12 months"),
        ({"psa": -100}, "psa must be 0 or more"),
        ({"term": 12.5}, "term must be a whole"),
        ({"lag": -1}, "lag must be a whole"),
        ({"balance": [1, 2]}, "balance must be one number"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        standard_cashflows(**{"balance": 100, "rate": 0.05, "term": 12, **change})
