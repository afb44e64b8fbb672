"""Expected credit loss against worked examples, the projection's own cash flows, and books that once went wrong."""

import numpy as np
import pytest

from rollrate.allowance.ecl import order_faults
from rollrate.basis import Basis
from rollrate.cashflows.contracts import BALANCE, DUE, FORGONE, LANES, TERMS
from rollrate.cashflows.engine import FLOWS, RISKS, project
from rollrate.cashflows.flow_kernels import expect
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import EVEN, NEVER, from_counts
from rollrate.synthetic import write_book
from tests.allowance.books import SPEEDS, book_of, each_loan, history
from tests.risk.books import contracts, loan, without_models, write_tape
from tests.support import book_in

pytestmark = pytest.mark.xdist_group("risk")


@pytest.mark.parametrize(("forgone", "expected"), [(1, 0.795), (0, 0.749)])
def test_a_loan_at_13_percent_that_last_pays_in_month_12_and_loses_nine_tenths_in_month_17(forgone, expected):
    terms = np.zeros((len(TERMS), LANES))
    terms[BALANCE, 0], terms[DUE], terms[FORGONE] = 1, 60, forgone
    rate, owed, severity = (np.full((17, LANES), value) for value in (0.13 / 12, 1.0, 0.9))
    rows, odds = np.full((4, 6), NEVER), np.zeros((2, 17, LANES), np.float32)
    rows[0, :2], rows[1, [1, 5]], odds[0, 12], odds[1, 16] = (EVEN, 0), (EVEN, 1), 1e30, 1e30
    found = expect(
        terms, rate, owed, severity, (np.zeros((4, 6)), rows, odds, 1), 0.0, np.zeros((17, len(FLOWS)))
    )
    risks = dict(zip(RISKS, found[:, 0], strict=True))
    assert (risks["ecl_lifetime"], risks["ecl_undiscounted"]) == pytest.approx((expected, 0.9), abs=5e-4)
    assert (risks["ecl_12m"], risks["pd_12m"], risks["pd_lifetime"]) == pytest.approx((0, 0, 1))


def test_ifrs_9s_example_8(tmp_path):
    speeds = {"cpr": 0, "cdr": 0.005, "severity": 0.25}
    book = book_of(tmp_path, history("a", [0], balance=1e6, rate=0.0), assumptions=speeds)
    assert book["allowance"]["allowance"].item() == pytest.approx(1250)


@pytest.mark.parametrize("cures", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["annuity", "linear", "interest_only"])
def test_lifetime_ecl_is_the_balance_less_the_present_value_of_the_cash_flows(tmp_path, kind, cures):
    counts = np.array(
        [
            [0.95, 0.03, 0, 0, 0.019, 0.001],
            [cures, 0, 1 - cures, 0, 0, 0],
            [0, 0, 0, 1, 0, 0],
            [0, 0, 0, 0.7, 0, 0.3],
        ]
    )
    loans = contracts(write_tape(tmp_path, [loan("a", 10_000.0, left=48, kind=kind)]))
    result = project(
        loans, from_counts(counts), None, Severity(mean=0.6, basis=Basis("assumed", "")), partial=0.01
    )
    flows = result.flows
    cash = (
        flows["scheduled_principal"]
        + flows["prepaid"]
        + flows["interest"]
        + flows["defaulted"]
        - flows["loss"]
    )
    shortfall = 10_000 - cash.to_numpy() @ 1.01 ** -np.arange(1, len(flows) + 1)
    # A cure pays one instalment a month late, with no interest on its interest of at most 100.
    late_instalments = 48 * 0.03 * cures * 100 * 0.01
    assert -1e-8 < shortfall - result.loans["ecl_lifetime"].item() < late_instalments + 1e-8


def test_lost_interest_counts_once(tmp_path):
    """One liquidation, 13 months after the last payment: as principal alone, and with the interest lost."""
    stuck = [0, 1, 2, *[3] * 10]
    found = {}
    for includes, loss in ((False, 3000.0), (True, 3000.0 + 13 * 100)):
        past = [history(f"gone {n}", stuck, end=-1, loss=loss) for n in range(10)]
        book = book_of(tmp_path, *past, history("a", [0]), ecl={"loss_includes_interest": includes})
        found[includes] = each_loan(book, "ecl_lifetime")["a"]
    assert found[True] == pytest.approx(found[False], rel=0.05)


@pytest.mark.parametrize(("layout", "includes"), [("freddie", True), ("ecb", True), ("lendingclub", False)])
def test_a_publishers_losses_are_known_to_hold_lost_interest_or_not(tmp_path, layout, includes):
    write_book(tmp_path, layout, loans=30, seed=1, months=24)
    default, stated, other = (
        without_models(book_in(tmp_path / "tapes", assumptions=SPEEDS, ecl=ecl))["allowance"][
            "ecl_lifetime"
        ].sum()
        for ecl in ({}, {"loss_includes_interest": includes}, {"loss_includes_interest": not includes})
    )
    assert default == stated != other


def test_a_loan_that_will_never_pay_is_reserved_in_full(tmp_path):
    past = [history(f"gone {n}", [0, 1, 2, *[3] * 24], end=-1, balance=1e5, loss=1e5) for n in range(12)]
    book = book_of(tmp_path, *past, history("bad", [0, 1, 2, 3], balance=1e5, left=360))
    assert book["allowance"].select("allowance", "allowance_cecl").row(0) == pytest.approx((1e5, 1e5))


def test_a_default_carries_no_less_than_arrears_where_loans_are_charged_off_before_it(tmp_path):
    past = [history(f"gone {n}", [0, 1, 2], end=-3, loss=9000.0, rate=0.24) for n in range(24)]
    book = book_of(
        tmp_path, *past, history("90", [0, 1, 2, 3, 4], rate=0.24), history("60", [0, 1, 2], rate=0.24)
    )
    found = each_loan(book, "allowance")
    assert found["60"] == pytest.approx(10_000 - 1000 / 1.02, rel=0.01)
    assert found["60"] <= found["90"] < 9600


def test_a_later_recovery_comes_off_a_loss(tmp_path):
    past = [history(f"gone {n}", [0, 1, 2, 3], end=-6, loss=10_000.0) for n in range(10)]
    later = [history(f"gone {n}", [3], end=-3, loss=-500.0, age=9)[1:] for n in range(5)]
    assert book_of(tmp_path, *past, *later, history("a", [0]))["severity"][
        "severity"
    ].item() == pytest.approx(0.975)


def test_severity_is_over_the_balance_before_a_write_down(tmp_path):
    past = [history(f"gone {n}", [0, 1, 2, 3, 4], end=-2, loss=4510.0) for n in range(10)]
    for rows in past:
        rows[4] |= {"balance": 6000.0, "charged_off": 4000.0}
    assert book_of(tmp_path, *past, history("a", [0]))["severity"]["severity"].item() == pytest.approx(0.451)


def test_cecl_may_be_undiscounted_and_either_standard_may_lead(tmp_path):
    from rollrate.report.sections.risk.allowance import SECTION

    book = book_of(
        tmp_path, history("a", [0]), assumptions=SPEEDS, ecl={"discounted": False, "standard": "cecl"}
    )
    lost = book["projection"].filter(scenario="baseline")["loss"].sum()
    assert book["allowance_summary"].filter(standard="cecl")["allowance"].item() == pytest.approx(lost)
    assert [tile.label for tile in SECTION.headline(book)] == ["Allowance, CECL"]
    assert not order_faults(book["ecl"])
    assert "1 loans" in order_faults(book["ecl"].with_columns(ecl_lifetime=5.0))[0]
