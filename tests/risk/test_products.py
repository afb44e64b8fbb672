"""Products, lines of credit, resets and downturns, against published figures and the generator's truth."""

import numpy as np
import polars as pl
import pytest

from rollrate import risk_weight
from rollrate.basis import Basis
from rollrate.capital.downturn import conditional_lgd
from rollrate.capital.stratified import StratifiedLosses
from rollrate.capital.vasicek import portfolio_var
from rollrate.cashflows.contracts import UsualTerms, with_contract
from rollrate.cashflows.engine import FLOWS, project
from rollrate.cashflows.habits import balloon_failure, conversion_factor
from rollrate.cashflows.recoveries import completed, recovery_curve
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import from_counts
from rollrate.macro.indexes import index_named
from rollrate.macro.series import INDEXES
from rollrate.models.chains.borrowing import borrowed_counts
from rollrate.months import shift_month
from rollrate.products import lending_class
from rollrate.report.sections.products import SECTION
from rollrate.synthetic import write_book
from tests.risk.books import NOW, contracts, loan, write_tape
from tests.risk.test_engines import MATRIX, PAYS, level_payment
from tests.support import book_in, given, sample

pytestmark = pytest.mark.xdist_group("risk")
c = pl.col
HALF = Severity(mean=0.5, basis=Basis("assumed", "by the test"))


@pytest.fixture(scope="module")
def contract(tmp_path_factory):
    """Gives 1,200 at 12% for a year, with some terms changed."""
    plain = contracts(write_tape(tmp_path_factory.mktemp("one"), [loan("a")]))

    def changed(usual=UsualTerms(12, 0.12), **terms):  # noqa: B008
        return with_contract(plain.with_columns(**{name: pl.lit(v) for name, v in terms.items()}), usual)

    return changed


def regulation_z(contract):
    """Appendix H-14: 10,000 over 360 months, with a margin of 3, and caps of 2 a year and 5 for life."""
    loans = contract(
        UsualTerms(0, 0, index_levels={"treasury_1y": 0.1441}),
        **{"balance": 10_000.0, "rate": 0.1741, "original_rate": 0.1741, "instalment": 145.90},
        **{"rate_index": "1 YR CMT", "margin": 0.03, "periodic_cap": 0.02, "lifetime_cap": 0.05},
        maturity_month=shift_month(NOW, 360),
        next_reset_month=shift_month(NOW, 12),
        reset_months=12,
    )
    index = np.repeat([0.1441, 0.0978, 0.1217, 0.0766, 0.0636], 12)
    return loans, np.repeat(index[:, None] - index[0], len(INDEXES), axis=1)


def test_the_regulation_z_example_matches_to_the_cent(contract):
    loans, moves = regulation_z(contract)
    flows = project(loans, PAYS, None, moves=moves).flows[:60]
    closing = flows["end_balance"].to_numpy()[11::12]
    assert closing == pytest.approx([9_989.37, 9_969.66, 9_945.51, 9_903.70, 9_848.94], abs=1e-6)
    paid = (flows["scheduled_principal"] + flows["interest"]).to_numpy()
    assert paid.round(2) == pytest.approx(np.repeat([145.90, 129.81, 127.91, 112.43, 106.73], 12))
    rates = (1200 * flows["interest"] / flows["begin_balance"]).to_numpy()[::12]
    assert rates == pytest.approx([17.41, 15.41, 15.17, 13.17, 12.41])


def test_an_interest_only_period_ends(contract):
    loans = contract(repayment="interest_only", amortisation_start_month=shift_month(NOW, 4))
    flows = project(loans, PAYS, None).flows[:12]
    paid = (flows["scheduled_principal"] + flows["interest"]).to_numpy()
    assert paid == pytest.approx([12] * 3 + [level_payment(1200, 9)] * 9, abs=0.05)


def test_a_line_runs_off_at_its_payment_rate_and_never_prepays(contract):
    loans = contract(
        UsualTerms(12, 0.12, payment_rate=0.2), revolving=True, maturity_month=shift_month(NOW, -5)
    )
    flows = project(loans, PAYS, None).flows
    assert flows["end_balance"][:24].to_numpy() == pytest.approx(1200 * 0.8 ** np.arange(1, 25))
    assert (flows["prepaid"].sum(), flows["scheduled_principal"].sum()) == pytest.approx((0, 1200))


def test_a_balloon_can_fail_and_late_recoveries_cost_their_interest(contract):
    usual = UsualTerms(12, 0.12, balloon_failure=0.25, recovery_timing=[0, 0, 1])
    result = project(
        contract(usual, repayment="interest_only"), from_counts(np.eye(6)[[0, 0, 0, 5]]), None, HALF
    )
    assert result.flows["defaulted"][12] == pytest.approx(300)
    assert result.loans["ecl_lifetime"][0] == pytest.approx(300 / 1.01**11 - 150 / 1.01**15)


def test_with_resets_and_lines_balances_roll_forward_and_the_engines_agree(contract):
    floating, moves = regulation_z(contract)
    usual = UsualTerms(12, 0.12, payment_rate=0.05, balloon_failure=0.3)
    others = (
        contract(usual, revolving=True, loan_id="b"),
        contract(usual, repayment="interest_only", loan_id="c"),
    )
    loans = pl.concat([floating, *others], how="vertical_relaxed")
    result = project(loans, from_counts(MATRIX), None, HALF, moves=moves, paths=4000)
    for flows in (result.expected, result.simulated):
        begin, scheduled, prepaid, defaulted, end = np.moveaxis(flows, -1, 0)[:5]
        assert begin - scheduled - prepaid - defaulted == pytest.approx(end, abs=1e-6)
        assert begin[1:] == pytest.approx(end[:-1], abs=1e-6)
    totals = result.simulated.sum(axis=0)
    errors = (totals.mean(axis=0) - result.expected.sum(axis=0)) / (totals.std(axis=0) / 4000**0.5)
    assert dict(zip(FLOWS, np.abs(errors) < 4, strict=True)) == dict.fromkeys(FLOWS, True)


def test_indexes_are_known_by_their_usual_names():
    names = {
        "WSJ Prime": "prime",
        "1 Yr CMT": "treasury_1y",
        "10-year Treasury": "treasury_10y",
        "LIBOR 1Y": None,
    }
    assert pl.select(index_named(pl.lit(pl.Series(list(names))))).to_series().to_list() == list(
        names.values()
    )


def test_the_conversion_factor_is_what_defaulters_drew_over_what_they_could_have(tmp_path):
    """Ten lines go from 400 to 700 of 1,000, and two from 0 to 2,000 of 2,000."""
    rows = [
        loan(f"n{number}", then if back > 3 else now, left=None, age=30, month=shift_month(NOW, -back))
        | {"months_late": max(3 - back, 0), "max_balance": limit}
        for number, (then, now, limit) in enumerate(
            [(400.0, 700.0, 1000.0)] * 10 + [(0.0, 2000.0, 2000.0)] * 2
        )
        for back in range(14)
    ]
    book = write_tape(tmp_path, rows, products={"cards": {"class": "card"}})
    found = conversion_factor(given(book, "panel"), "cards", book.settings)
    assert (found.value, found.basis.kind) == (pytest.approx(7_000 / 10_000), "observed")


def test_the_chance_that_a_balloon_fails_is_the_share_that_went_unpaid(tmp_path):
    rows = []
    for number in range(25):
        months = [
            loan(f"n{number}", kind="interest_only", left=-4, age=30, month=shift_month(NOW, -back))
            for back in range(6, -1, -1)
        ]
        rows += months if number < 5 else [*months[:2], months[2] | {"balance": 0.0, "exit": "prepaid"}]
    book = write_tape(tmp_path, rows)
    found = balloon_failure(given(book, "panel"), "mortgage", NOW, book.settings)
    assert (found.value, found.basis.kind) == (0.2, "observed")


def test_frye_and_jacobs_give_the_values_in_matlabs_manual():
    q, pd, lgd = np.array([[0.05, 0.08, 0.40], [0.10, 0.09, 0.45], [0.15, 0.10, 0.50]]).T
    assert conditional_lgd(q, pd, lgd, np.full(3, 0.2)) == pytest.approx([0.3197, 0.4151, 0.4971], abs=5e-5)


def test_simulated_downturns_keep_the_expected_loss_and_reach_the_closed_form():
    ones = np.ones(5000)
    drawn = StratifiedLosses(ones, 0.03 * ones, 0.3 * ones, 0.15 * ones, 40_000, 0, [0.99], downturns=True)
    assert drawn.mean() == pytest.approx(45, abs=4 * drawn.standard_error("expected_loss"))
    closed = portfolio_var(ones, 0.009 * ones, ones, 0.15 * ones, 0.99)
    assert drawn.quantile(0.99) == pytest.approx(closed, abs=4 * drawn.standard_error("var", 0.99))


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ("corporate_lgd45", "commercial"),
        ("mortgage_lgd25", "home_equity"),
        ("other_retail_lgd85", "auto"),
        ("qrre_lgd85", "card"),
    ],
)
def test_each_class_has_basels_risk_weights(column, kind):
    table = pl.read_csv(sample("reference") / "basel_annex5.csv")
    weights = risk_weight(table["pd_pct"].to_numpy() / 100, int(column[-2:]) / 100, kind)
    assert 100 * weights == pytest.approx(table[column].to_numpy(), abs=0.01)


def test_recent_charge_offs_are_completed_from_older_ones():
    rows = pl.DataFrame(
        {
            "followed": [5, 1],
            "lags": [[1, 3], [1]],
            "amounts": [[10.0, 20.0], [30.0]],
            "net_loss": [70.0, 270.0],
        }
    ).with_columns(charged_off=pl.Series([100.0, 300.0]), exit_balance=pl.Series([100.0, 300.0]))
    curve = recovery_curve(rows, 1)
    assert curve == pytest.approx([0, 0.1, 0, 0.2])
    assert completed(rows, curve)["severity"].to_list() == pytest.approx([0.7, 0.7])


def test_a_product_borrows_from_its_nearest_peers_and_a_line_borrows_no_prepayment():
    cars, homes = 1000 * MATRIX, 1000 * MATRIX[::-1]
    counts = {"new": cars, "used": 0 * cars, "homes": homes, "cards": 0 * cars}
    classes = dict(zip(counts, map(lending_class, ("auto", "auto", "mortgage", "card")), strict=True))
    added = borrowed_counts(counts, classes)
    assert added["used"] / added["used"].sum(axis=1, keepdims=True) == pytest.approx(MATRIX)
    assert added["used"][0, 1:].sum() == pytest.approx(5)
    assert (added["cards"][:, 4].sum(), added["cards"][3].sum(), added["homes"][3].sum()) == (0, 0, 0)


@pytest.mark.slow
def test_a_synthetic_lender_matches_its_truth_and_its_products_add_up(tmp_path):
    write_book(tmp_path, "lender", 1500, months=30)
    book = book_in(tmp_path / "tapes", macro=tmp_path / "macro")
    truth = pl.read_parquet(tmp_path / "truth" / "products.parquet").sort("product")
    months = (
        book["product_months"]
        .group_by("product")
        .agg(c("prepaid").sum(), net_loss=(c("charged_off") - c("recovered")).sum())
    )
    found = book["products"].join(months, on="product").sort("product")
    for name in ("balance", "net_loss"):
        assert found[name].to_list() == pytest.approx(truth[name].to_list(), abs=0.01)
    assert found["prepaid"].to_list() == pytest.approx(truth["prepaid"].to_list(), rel=0.01)
    # The truth is for months in which a line is not late. The projection's rate counts the late ones too.
    lines = book["panel"].join(book["loans"].filter("revolving").select("loan_id", "product"), on="loan_id")
    paid = c("scheduled_principal").sum() / c("begin_balance").sum()
    rates = lines.group_by("product").agg(
        every=paid,
        paying=c("scheduled_principal").sum()
        / c("begin_balance").filter(c("state").is_in(["current", "matured"])).sum(),
    )
    rates = rates.join(truth, on="product").join(
        book["product_assumptions"].filter(parameter="payment rate"), on="product"
    )
    assert rates["paying"].to_list() == pytest.approx(rates["payment_rate"].to_list(), rel=0.1)
    assert rates["value"].to_list() == pytest.approx(rates["every"].to_list())

    chosen = book["monthly_lasso_path"].filter("chosen", from_state="current", to_state="dpd30")["product"]
    assert chosen.is_unique().all() and set() < set(chosen) <= set(truth["product"])

    for name in ("loss", "interest", "recovered"):
        assert book["projection_by_product"][name].sum() == pytest.approx(book["projection"][name].sum())
    summary, capital = book["allowance_summary"], dict(book["capital"]["method", "capital"].rows())
    assert summary.filter(standard="ifrs9")["allowance"].sum() == pytest.approx(
        book["allowance"]["allowance"].sum()
    )
    undrawn = dict(summary.filter(product="credit_card")["standard", "undrawn"].rows())
    assert undrawn["cecl"] == 0 < undrawn["ifrs9"]
    assert book["capital_by_product"].select(c("capital", "basel").sum()).row(0) == pytest.approx(
        (capital["simulation"], capital["basel"])
    )

    shown = next(block for block in SECTION.blocks(book) if block.title.startswith("Losses and allowance"))
    lost = book["projection"].filter(scenario="baseline")["loss"].sum()
    assert (len(shown.rows), shown.rows[-1][3]) == (len(truth) + 1, f"{lost:,.0f}")
