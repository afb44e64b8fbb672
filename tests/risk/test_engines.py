"""The two engines, against schedules worked by hand, matrix powers, and a walk through every path."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest

from rollrate import standard_cashflows
from rollrate.basis import Basis
from rollrate.cashflows.contracts import BALANCE, DUE, FORGONE, LANES, TERMS
from rollrate.cashflows.engine import FLOWS, project
from rollrate.cashflows.flow_kernels import expect
from rollrate.cashflows.path_kernel import simulate
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import EVEN, NEVER, from_counts, from_speeds
from rollrate.months import shift_month
from rollrate.settings.risk import Assumptions
from tests.risk.books import NOW, contracts, loan, write_tape

pytestmark = pytest.mark.xdist_group("risk")

MATRIX = np.array(
    [
        [0.93, 0.04, 0.004, 0.001, 0.024, 0.001],
        [0.35, 0.33, 0.28, 0.01, 0.02, 0.01],
        [0.15, 0.10, 0.25, 0.47, 0.01, 0.02],
        [0.02, 0.005, 0.005, 0.94, 0.005, 0.025],
    ]
)
PAYS = from_counts(np.eye(6)[[0, 0, 0, 0]])
SEVERITY = Severity(mean=0.4, basis=Basis("assumed", "by the test"))


def level_payment(balance, months, rate=0.01):
    return balance * rate / (1 - (1 + rate) ** -months)


def run_down(balance, payment, months, rate=0.01):
    """The balance after each payment."""
    return [balance := balance * (1 + rate) - payment for _ in range(months)]


# Each loan, and what it owes after each month if it is then current. All pay 1% a month unless they say otherwise.
CASES = [
    (loan("annuity", left=18), [*run_down(1200, level_payment(1200, 18), 17), 0]),
    (loan("linear", kind="linear"), list(range(1100, -1, -100))),
    (loan("interest only", kind="interest_only", left=15), [1200] * 14 + [0]),
    (
        loan("balloon", kind="balloon", left=14, amortisation_term=120),
        [*run_down(1200, level_payment(1200, 120), 13), 0],
    ),
    (loan("free", rate=0.0, left=4), [900, 600, 300, 0]),
    (loan("paid ahead", instalment=500.0), [712, 219.12, 0]),
    (loan("deferred", left=3, deferred_balance=200.0, instalment=340.02), [869.98, 536.6598, 0]),
    (
        loan("holiday", kind="linear", left=5, first_payment_month=shift_month(NOW, 3)),
        [1200, 1200, 800, 400, 0],
    ),
    (loan("two behind", kind="linear", left=10, late=2, age=2), list(range(900, -1, -100))),
    (loan("in default", kind="interest_only", left=20, late=5, age=9), [1200] * 19 + [0]),
    (loan("past maturity", left=-2, age=30), [0]),
    (loan("in default by its maturity", left=-3, age=30), [0]),
    (loan("late and past maturity", left=-10, late=1, age=30), [0]),
    (loan("long past maturity", left=-70, late=9, age=99), [0]),
]
NAMES = [row["loan_id"] for row, _ in CASES]


@pytest.fixture(scope="module")
def loans(tmp_path_factory):
    return contracts(write_tape(tmp_path_factory.mktemp("kinds"), [row for row, _ in CASES]))


def walk(row, schedule, partial):
    """Flows, PD and ECLs, from the chance of every different position that the loan can reach."""
    rate, deferred, due = row["rate"] / 1200, row.get("deferred_balance", 0), len(schedule)
    if row["maturity_month"] < NOW:
        due = (row["maturity_month"].year - NOW.year) * 12 + row["maturity_month"].month - NOW.month
    state = 3 if due <= -3 else min(row["months_late"], 3)
    # Its state, when it first defaulted, its balance, share and unpaid interest, and the month that it last paid.
    start = (
        state,
        "early" * (state == 3),
        row["balance"],
        1.0,
        row["months_late"] * row["balance"] * rate,
        0,
    )
    chances, flows, v = {start: 1.0}, [], 1 / (1 + rate)
    pds, early_loss, loss = defaultdict(float, early=float(state == 3)), 0, 0
    while chances:
        month, now, then = len(flows) + 1, dict.fromkeys(FLOWS, 0.0), defaultdict(float)
        for (state, since, balance, share, unpaid, paid), chance in chances.items():
            moves = MATRIX[state]
            if month >= due + (60 if state else 0):
                moves = np.eye(6)[5 if state else 0]
            interest = unpaid + (balance - share * deferred) * rate
            left = share * schedule[min(month, len(schedule)) - 1]
            now["begin_balance"] += chance * balance
            for to in np.flatnonzero(moves):
                p, defaults = chance * moves[to], ("early" if month <= 12 else "later") * (to in (3, 5))
                pds[defaults] += p * (not since)
                if to == 5:
                    now["defaulted"] += p * balance
                    now["loss"] += p * balance * 0.4
                    lost = p * balance * (v**paid - 0.6 * v**month)
                    loss, early_loss = loss + lost, early_loss + lost * ((since or defaults) == "early")
                elif to in (0, 4):
                    kept = 1 - partial if to == 0 else 0
                    now["scheduled_principal"] += p * (balance - left)
                    now["prepaid"] += p * left * (1 - kept)
                    now["interest"] += p * interest
                    if left * kept:
                        then[0, since, left * kept, share * kept, 0, month] += p
                else:
                    then[to, since or defaults, balance, share, interest, paid] += p
        now["end_balance"] = sum(position[2] * chance for position, chance in then.items())
        flows.append(list(now.values()))
        chances = then
    undiscounted = sum(month[-1] for month in flows)
    return np.array(flows), (pds["early"], early_loss, loss, undiscounted, pds["early"] + pds["later"])


@pytest.mark.parametrize(("row", "schedule"), CASES[:-1], ids=NAMES[:-1])
def test_a_loan_that_pays_follows_its_schedule(loans, row, schedule):
    flows = project(loans.filter(loan_id=row["loan_id"]), PAYS, None).flows.filter(
        pl.col("begin_balance") > 0
    )
    assert flows["end_balance"].to_list() == pytest.approx(schedule, abs=0.1)
    assert flows["scheduled_principal"].sum() == pytest.approx(1200)
    assert flows["month"][0] == shift_month(NOW, 1)


def test_a_cure_pays_the_missed_interest_and_a_deferred_balance_bears_none(loans):
    for name, interest in (("two behind", [36, 9]), ("deferred", [10, 6.6998])):
        assert project(loans.filter(loan_id=name), PAYS, None).flows["interest"][
            :2
        ].to_list() == pytest.approx(interest)


@pytest.mark.parametrize(("row", "schedule"), CASES, ids=NAMES)
def test_expected_values_equal_a_walk_through_every_path(loans, row, schedule):
    result = project(loans.filter(loan_id=row["loan_id"]), from_counts(MATRIX), None, SEVERITY, partial=0.02)
    flows, risks = walk(row, schedule, partial=0.02)
    # The panel rounds an instalment to the cent.
    assert result.expected[: len(flows)] == pytest.approx(flows, rel=1e-3, abs=1e-9)
    assert not result.expected[len(flows) :].any()
    assert result.loans.row(0)[1:] == pytest.approx(risks, rel=1e-4)


def test_constant_chances_give_the_powers_of_the_matrix(loans):
    chain = np.vstack([MATRIX, np.eye(6)[4:]])
    stopped = np.vstack([MATRIX[:3], np.eye(6)[3:]])
    for state in range(4):
        one = loans.filter(loan_id="interest only").with_columns(state_code=state, due=400)
        result = project(one, from_counts(MATRIX), None, horizon=120)
        ends = 1200 * np.array([np.linalg.matrix_power(chain, n)[state] for n in range(1, 121)])
        found = result.flows.select("end_balance", pl.col("prepaid", "defaulted").cum_sum()).to_numpy()
        assert found == pytest.approx(np.c_[ends[:, :4].sum(axis=1), ends[:, 4:]], rel=1e-11)
        assert result.loans["pd_12m"][0] == pytest.approx(
            np.linalg.matrix_power(stopped, 12)[state, [3, 5]].sum()
        )


def test_a_quarterly_matrix_is_applied_once_a_quarter(loans):
    one = loans.filter(loan_id="interest only")
    flows = project(one, from_counts(MATRIX, step=3), None, horizon=6).flows
    assert flows["prepaid"].to_list() == pytest.approx(
        [0, 0, 1200 * 0.024, 0, 0, 1200 * MATRIX[0, :4] @ MATRIX[:, 4]]
    )


def test_simulated_paths_agree_with_expected_values_and_roll_forward(loans):
    result = project(loans, from_counts(MATRIX), None, SEVERITY, partial=0.02, paths=4_000)
    totals = result.simulated.cumsum(axis=0)[[0, 5, 11, 30, -1]]
    errors = totals.std(axis=1) / np.sqrt(4_000)
    gaps = totals.mean(axis=1) - result.expected.cumsum(axis=0)[[0, 5, 11, 30, -1]]
    assert np.all(np.abs(gaps) <= 4 * errors + 1e-6)
    assert np.all(errors[-1] < 0.02 * totals[-1].mean(axis=0))
    begin, scheduled, prepaid, defaulted, end, *_ = result.simulated.T
    assert np.abs(begin - scheduled - prepaid - defaulted - end).max() < 1e-6
    assert np.abs(begin[:, 1:] - end[:, :-1]).max() < 1e-6


def test_simulated_loans_are_independent_and_prepay_as_a_binomial_does(loans):
    many = pl.concat([loans.head(1)] * 100).with_columns(loan_id=pl.int_range(pl.len()).cast(pl.String))
    counts = np.zeros((4, 6))
    counts[:, 0], counts[:, 4] = 9, 1
    left = project(many, from_counts(counts), None, SEVERITY, paths=4_000).simulated[
        2, :, FLOWS.index("end_balance")
    ]
    stays = 0.9**3
    assert left.var() / left.mean() ** 2 == pytest.approx((1 - stays) / (100 * stays), rel=0.1)


def test_one_seed_gives_one_result_on_any_number_of_threads(loans):
    many = pl.concat([loans] * 130).with_columns(loan_id=pl.int_range(pl.len()).cast(pl.String))
    one, three, reseeded = (
        project(many, from_counts(MATRIX), None, SEVERITY, paths=5, seed=seed, threads=threads)
        for seed, threads in ((0, 1), (0, 3), (1, 1))
    )
    assert np.array_equal(one.expected, three.expected)
    assert np.array_equal(one.simulated, three.simulated)
    assert not np.array_equal(one.simulated, reseeded.simulated)
    assert one.expected == pytest.approx(130 * project(loans, from_counts(MATRIX), None, SEVERITY).expected)


@pytest.mark.parametrize("speeds", [{"cpr": 0.08, "cdr": 0.02}, {"psa": 150, "sda": 200}])
def test_assumed_speeds_give_the_standard_cash_flows(tmp_path, speeds):
    row = loan("pool", 1e6, 0.08, left=200, age=7, instalment=level_payment(1e6, 200, 0.08 / 12))
    flows = project(
        contracts(write_tape(tmp_path, [row])), from_speeds(Assumptions(**speeds)), None, SEVERITY
    ).flows
    standard = standard_cashflows(1e6, 0.08, 200, severity=0.4, age=7, **speeds)
    # They part only in the last month, when a current loan here always pays.
    assert flows.select(FLOWS)[:199].to_numpy() == pytest.approx(
        standard[list(FLOWS)][:199].to_numpy(), abs=0.01
    )


def test_the_kernels_follow_a_rate_and_a_schedule_that_change_by_month():
    """1,000 is owed at 1%, then 600 at 2%. Half the paths end in liquidation then, and the rest pay 400 at 5%."""
    terms = np.zeros((len(TERMS), LANES))
    terms[BALANCE, 0], terms[DUE], terms[FORGONE] = 1000, 3, 1
    rate, owed = np.zeros((2, 3, LANES))
    rate[:, 0], owed[:, 0] = (0.01, 0.02, 0.05), (600, 400, 0)
    rows, odds = np.full((4, 6), NEVER), np.zeros((1, 3, LANES), np.float32)
    rows[:, 0], rows[0, 5], odds[0, 1] = EVEN, 0, 1
    arguments = terms, rate, owed, np.full((3, LANES), 0.4), (np.zeros((4, 6)), rows, odds, 1), 0.0
    expected, simulated = np.zeros((3, len(FLOWS))), np.zeros((3, 4000, len(FLOWS)))
    risks = expect(*arguments, expected)
    simulate(*arguments, np.array([1], np.uint64), simulated)
    assert expected[:, FLOWS.index("interest")] == pytest.approx([10, 0.5 * 12, 0.5 * 20])
    assert expected[:, FLOWS.index("scheduled_principal")] == pytest.approx([400, 0.5 * 200, 0.5 * 400])
    assert risks[1, 0] == pytest.approx(0.5 * 600 * (1 - 0.6 / 1.02) / 1.01)
    assert simulated.mean(axis=1) == pytest.approx(expected, rel=0.05)
