"""The risk steps on whole books."""

import json
import pickle
import re
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rollrate.cashflows.build import project_shard, roll_faults
from rollrate.cashflows.plan import plan_projection
from rollrate.models.learning.rates import Rates
from rollrate.models.learning.training import Training
from rollrate.months import shift_month
from rollrate.notes import collect_notes
from rollrate.panel.states import CHAIN, OUTCOMES
from rollrate.report.blocks import Chart, Text
from rollrate.report.cautions import cautions
from rollrate.report.sections.risk import accounts, allowance, backtest, cash_flows, doubt, losses, scenarios
from rollrate.steps.graph import STEP_OF
from tests.risk.books import NOW, crown, loan, variant, without_models, write_tape
from tests.support import book_in, given, put, remarks, sample, share

pytestmark = pytest.mark.xdist_group("risk")
c = pl.col
SPEEDS = {"cpr": 0.06, "cdr": 0.005, "severity": 0.2}


def by_scenario(book, column):
    return dict(book["projection_summary"].select("scenario", column).rows())


SECTIONS = [each.SECTION for each in (scenarios, cash_flows, backtest, allowance, doubt, accounts, losses)]


def tiles(book):
    return {tile.label: tile for section in SECTIONS for tile in section.headline(book)}


def test_balances_roll_forward_to_the_cent(demo):
    live = demo["loans"].filter(c("standing").is_in(["live", "carried"]))["balance"].sum()
    for flows in demo["projection"].partition_by("scenario"):
        balance = live
        for row in flows.iter_rows(named=True):
            assert abs(row["begin_balance"] - balance) < 0.005
            balance -= row["scheduled_principal"] + row["prepaid"] + row["defaulted"]
            assert abs(row["end_balance"] - balance) < 0.005
        assert abs(balance) < 0.005


def test_the_check_finds_a_cent_that_is_missing(demo):
    flows, month = demo["projection"], shift_month(demo.facts.cut_off, 7)
    spoilt = flows.with_columns(c("prepaid") + 0.01 * ((c("month") == month) & (c("scenario") == "adverse")))
    assert roll_faults(spoilt) == [f"adverse does not roll forward in {month:%Y-%m}"]


def test_the_two_engines_agree_within_simulation_error(demo):
    flows = demo["projection"].with_columns(cumulative_loss=c("loss").cum_sum().over("scenario"))
    for measure in ("end_balance", "cumulative_loss"):
        both = demo["projection_bands"].filter(measure=measure).join(flows, on=["scenario", "month"])
        both = both.filter(c("month").is_in([shift_month(demo.facts.cut_off, n) for n in (12, 36, 120, 240)]))
        assert len(both) == 12
        assert ((both["mean"] - both[measure]).abs() < 4 * both["standard_error"]).all()
        assert both.select(c(measure).is_between("low", "high").all()).item()


def test_adverse_loses_more_and_cheaper_rates_raise_prepayments(demo):
    loss, cpr = by_scenario(demo, "loss"), by_scenario(demo, "cpr_12m")
    assert loss["adverse"] > 1.3 * loss["baseline"]
    assert cpr["cheap"] > 1.1 * cpr["baseline"]
    assert len(demo["capital"])
    lgd = demo["capital_by_product"].row(0, named=True)
    assert lgd["downturn_lgd"] > lgd["lgd"]
    assert "points to that mean" in demo["loss_assumptions"].filter(parameter="lgd")["source"].item()
    assert "less far than the baseline" not in remarks(demo)


def test_the_federal_reserves_files_run_as_they_are(demo):
    book = variant(demo, sample("scenarios"), projection={"paths": 0})
    loss = by_scenario(book, "loss")
    assert loss["severely_adverse"] > loss["adverse"] > loss["baseline"]
    assert "It is no forecast from then" in remarks(book, "warning")
    assert loss["baseline"] == pytest.approx(by_scenario(demo, "loss")["baseline"])
    prices = book["scenario_paths"].filter(
        c("month") >= book.facts.cut_off, scenario="severely_adverse", measure="house_prices"
    )
    falls = prices.group_by("region").agg(fall=c("value").min() / c("value").first() - 1)["fall"]
    assert falls.to_numpy() == pytest.approx(-0.36, abs=0.005)


def test_a_scenario_beyond_the_history_is_named_and_still_bites(demo):
    shocks = {"deep": {"unemployment": 0.1, "months": 6}, "deeper": {"unemployment": 0.15, "months": 6}}
    book = variant(demo, shocks=shocks, projection={"paths": 0})
    loss = by_scenario(book, "loss")
    assert loss["deeper"] > loss["deep"] > loss["baseline"]
    assert re.search(r"leaves the range.*unemployment.*deep \d+%", remarks(book, "warning"))


def test_the_range_holds_the_allowance_and_widens_with_doubt(demo):
    found = demo["allowance_range"].filter(standard="cecl").row(0, named=True)
    assert found["allowance"] == pytest.approx(demo["allowance"]["allowance_cecl"].sum())
    known = variant(demo, assumptions={"severity": 0.1}, projection={"paths": 0})
    surer = known["allowance_range"].filter(standard="cecl").row(0, named=True)
    assert found["low"] < found["allowance"] < found["high"]
    assert 1.05 < surer["high"] / surer["low"] < found["high"] / found["low"]


def test_12_month_ecl_is_part_of_lifetime_ecl_and_all_of_it_in_default(demo):
    ecl = demo["ecl"]
    assert (ecl["ecl_12m"] <= ecl["ecl_lifetime"]).all() and (ecl["ecl_12m"] >= 0).all()
    defaulted = ecl.join(demo["allowance"].filter(reason="default"), on="loan_id", how="semi")
    assert len(defaulted) and defaulted["ecl_12m"].equals(defaulted["ecl_lifetime"])
    assert set(demo["allowance"]["reason"]) > {"performing", "risen_pd", "late", "default"}
    totals = dict(ecl.group_by("scenario").agg(c("allowance").sum()).rows())
    assert demo["allowance"]["allowance"].sum() == pytest.approx(
        0.7 * totals["baseline"] + 0.3 * totals["adverse"]
    )


def test_contributions_add_up_to_the_books_figures(demo):
    parts, simulated = demo["loss_contributions"], demo["loss_summary"].filter(method="simulation")
    assert len(parts) > 1
    for measure, level in (("expected_loss", 0), ("var", 0.999), ("es", 0.999)):
        assert parts[measure].sum() == pytest.approx(
            simulated.filter(measure=measure, level=level)["amount"].item()
        )
    assert parts["capital"].sum() == pytest.approx(
        demo["capital"].filter(method="simulation")["capital"].item()
    )


def test_lgd_allows_for_cures_and_a_loan_has_one_pd(demo):
    book = variant(
        demo, assumptions={"severity": 0.5}, projection={"paths": 0}, shocks={}, reference={"levels": False}
    )
    table = np.array([[1 - pd, 0, pd, 0] for pd in (0.01, 0.2, 0.4, 0.6)])
    crown(book, "state", "base_rates", Rates(outcomes=OUTCOMES, table=table))
    inputs = book["loss_inputs"]
    assert inputs["pd"].to_numpy() == pytest.approx(book["allowance"]["pd_12m"].to_numpy())
    assert set(inputs.select("state", "twelve_month_pd").rows()) == {
        ("current", 0.01),
        ("dpd30", 0.2),
        ("dpd60", 0.4),
        ("dpd90", 1),
    }
    chain = np.diag([0.0, 0, 0, 0, 1, 1])
    for start, end, p in (
        book["transitions"].filter(segment="all")["from_state", "to_state", "probability"].rows()
    ):
        chain[CHAIN.index(start), CHAIN.index(end)] = p
    assert inputs["lgd"].to_numpy() == pytest.approx(0.5 * np.linalg.matrix_power(chain, 4096)[3, 5])


def test_several_factors_lower_capital_and_are_marked(demo):
    book = variant(demo, loss={"factors": "region", "factor_correlation": 0.2, "simulations": 20_000})
    share(demo, book, "projection")
    one, several = (each["capital"].filter(method="simulation") for each in (demo, book))
    assert several["capital"].item() < 0.8 * one["capital"].item()
    assert "factors" in several["assumed"].item()


def test_the_report_has_its_tiles_and_charts(demo):
    assert {"Allowance, IFRS 9", "Capital at 99.9%"} <= set(tiles(demo))
    charts = {b.title: b.figure for section in SECTIONS for b in section.blocks(demo) if isinstance(b, Chart)}
    assert {"House prices", "Prepayments", "Balance liquidated", "Loss distribution"} <= set(charts)
    assert all(figure["data"] for figure in json.loads(json.dumps(charts, allow_nan=False)).values())


def test_the_back_test_sees_nothing_after_its_start(tmp_path):
    """Two books are alike for three months. Then one of them loses every loan that is left."""
    months, found = [shift_month(NOW, ahead) for ahead in range(5)], []
    for fate in ({}, {"exit": "liquidated", "balance": 0.0, "exit_balance": 1200.0}):
        rows = []
        for number in range(30):
            history = [loan(f"n{number}", kind="interest_only", left=99, month=month) for month in months]
            if number < 6:
                history = [history[0], history[1] | {"exit": "prepaid", "balance": 0.0}]
            rows += history[:4] + [row | fate for row in history[4:]]
        book = write_tape(tmp_path, rows, backtest={"month": months[2]}, reference={"levels": False})
        found.append({row["series"]: row for row in book["backtest_summary"].to_dicts()})
    # Of 54 moves seen, 6 were prepayments.
    assert found[0]["forecast"]["prepaid"] == pytest.approx(24 * 1200 * (1 - (8 / 9) ** 2), rel=0.02)
    assert [each["actual"]["defaulted"] for each in found] == [0, 24 * 1200]
    assert "The back-test missed" in remarks(book, "warning")
    for name in ("prepaid", "defaulted", "end_balance"):
        assert found[0]["forecast"][name] == found[1]["forecast"][name]


def test_the_back_test_on_lending_club(lending_club):
    book = without_models(variant(lending_club, backtest={"month": "2013-01"}, models={"max_rows": 60_000}))
    # With a training but no fit of that month, the back-test fits and chooses its own.
    cut = book.facts.cut_off
    training = Training(models={}, out_of_time={}, cut=cut, cut_off=cut, skipped=[], fingerprint="", runs={})
    put(book, monthly_training=training)
    rows = {row["series"]: row for row in book["backtest_summary"].to_dicts()}
    current = book["panel"].filter(c("balance") > 0, month=date(2013, 1, 1), state="current")
    ended = book["loans"].join(current, on="loan_id", how="semi").filter(c("exit_month") <= date(2015, 1, 1))
    actual = ended.filter(state="liquidated")["exit_balance"].sum()
    assert rows["actual"]["defaulted"] == pytest.approx(actual)
    assert rows["actual"]["loss"] == pytest.approx(ended["net_loss"].sum())
    for name in ("defaulted", "loss"):
        assert rows["forecast"][name] == pytest.approx(rows["actual"][name], rel=0.15)
    assert book["backtest_origins"]["start"].unique(maintain_order=True).dt.year().to_list() == [
        2011,
        2012,
        2013,
    ]
    text = " ".join(block.text for block in backtest.SECTION.blocks(book) if isinstance(block, Text))
    assert "rebuilt from outcomes" in text and "prepayments at" in text


def test_shards_change_nothing_and_can_go_to_other_processes(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for number in range(150):
        late, terms = 0, {"left": int(rng.integers(9, 90)), "age": 9}
        for ahead in range(4):
            rows.append(
                loan(f"n{number}", 1000.0 + number, late=late, month=shift_month(NOW, ahead), **terms)
            )
            late = int(rng.choice([0, late + 1]))
    whole, split = (write_tape(tmp_path, rows, shard_rows=size) for size in (10_000, 300))
    steps = ("projection", "allowance", "loss_summary", "backtest", "segments", "reference_effects")
    for table in (table for name in (*steps, "allowance_range") for table in STEP_OF[name].tables):
        key = [column.name for column in table.key]
        assert_frame_equal(
            *(book[table.name].sort(key) for book in (whole, split)), rel_tol=1e-9, abs_tol=1e-7
        )
    for table in ("projection_loans", "allowance", "ecl", "segments"):
        for part, loans in zip(split.parts(table), split.parts("loans"), strict=True):
            assert set(part.collect()["loan_id"]) == set(loans.collect()["loan_id"])
    assert (len(whole.parts("panel")), len(split.parts("panel")) > 1) == (1, True)
    with collect_notes():
        inputs = (
            "panel",
            "market",
            "named_scenarios",
            "transitions_by_product",
            "monthly_champion",
            "severity_model",
        )
        plan = plan_projection(
            *(split[name] if name.startswith("transitions") else given(split, name) for name in inputs),
            split.settings,
        )
    here, there = (
        project_shard(given(split, "panel").shards[1], each).popitem()[1]
        for each in (plan, pickle.loads(pickle.dumps(plan)))
    )
    assert np.array_equal(
        here.results["baseline"].simulated, pickle.loads(pickle.dumps(there)).results["baseline"].simulated
    )


def test_a_history_with_no_default_still_has_a_marked_loss(tmp_path):
    rows = [loan(f"n{n}", left=60, month=shift_month(NOW, ahead)) for n in range(20) for ahead in range(3)]
    book = write_tape(tmp_path, rows)
    assert (book["ecl"]["ecl_12m"] > 0).all()
    assert set(book["ecl"]["assumed"]) == {"speeds, rolls, liquidations, responses, severity"}
    for warning in ("so few moves into default", "only 2 months of history"):
        assert warning in remarks(book, "warning")


def test_an_expected_loss_far_from_the_ecl_is_explained(tmp_path):
    rows = [loan(f"n{n}", left=200, rate=0.01) for n in range(3)]
    near, far = (write_tape(tmp_path, rows, assumptions=SPEEDS, loss={"pd": pd}) for pd in (0.005, 0.05))
    assert near["loss_summary"]["amount"][0] == pytest.approx(3600 * 0.005 * 0.2)
    assert far["loss_summary"]["amount"][0] == pytest.approx(3600 * 0.05 * 0.2)
    assert "a PD of 5.00% and an LGD of 20.0%" in remarks(far, "warning")
    assert "far from" not in remarks(near)


def test_lump_sums_at_maturity_bring_a_warning(tmp_path):
    rows = [loan("a", kind="interest_only"), loan("b", kind="linear"), loan("c", 2400.0)]
    book = write_tape(tmp_path, rows, assumptions=SPEEDS)
    book["projection"]
    assert "25% of the balance falls due in lump sums" in remarks(book, "warning")


def test_missing_terms_are_filled_and_marked(tmp_path):
    rows = [loan("a", left=10, rate=0.04), loan("b", left=20, rate=0.06), loan("c", left=None, rate=None)]
    book = write_tape(tmp_path, [*rows, loan("d", left=15, rate=0.05)], assumptions=SPEEDS)
    ecl = dict(book["allowance"].select("loan_id", "ecl_lifetime").rows())
    assert ecl["c"] == pytest.approx(ecl["d"], rel=1e-4)
    assert "no maturity date, and are given 15 months" in remarks(book, "assumed")
    assert "terms" in book["projection"]["assumed"][0]


def test_with_no_maturity_the_instalment_says_how_long_a_loan_runs(tmp_path):
    # 1,200 at 12% over 60 months costs 26.6933 a month.
    rows = [loan(name, left=left, instalment=26.70) for name, left in (("dated", 60), ("undated", None))]
    book = write_tape(tmp_path, [*rows, loan("a", left=6), loan("b", left=6)], assumptions=SPEEDS)
    ecl = dict(book["allowance"].select("loan_id", "ecl_lifetime").rows())
    assert ecl["undated"] == pytest.approx(ecl["dated"], rel=1e-6)
    assert "run until their instalments repay them" in remarks(book, "assumed")
    assert "lump sums" not in remarks(book, "warning")


def test_a_single_cut_off_gets_a_marked_estimate(tmp_path):
    book = write_tape(tmp_path, [loan("a", left=300, age=60), loan("b", left=300, age=60, late=1)])
    current, late = book["allowance"]["allowance"]
    assert 0 < current < late
    assert set(book["ecl"]["assumed"]) == {"speeds, rolls, liquidations, responses, severity"}
    assert set(book["reference_weights"]["weight"]) == {0}
    assert all("Assumed" in tile.detail for tile in tiles(book).values())


def test_esma_gets_cash_flows_and_losses_from_marked_assumptions():
    book = book_in(sample("esma-2025-09"), assumptions=SPEEDS, ecl={"weights": {"baseline": 1}})
    flows, balance = book["projection"].filter(scenario="baseline"), book["panel"]["balance"].sum()
    assert flows["begin_balance"][0] == pytest.approx(balance)
    assert flows.select("cpr", "cdr").row(0) == pytest.approx((0.06, 0.005), rel=0.02)
    expected = book["loss_summary"].filter(method="vasicek", measure="expected_loss")["amount"].item()
    assert expected == pytest.approx(balance * 0.005 * 0.2, rel=0.05)
    assert set(flows["assumed"]) == {"speeds, responses, severity, terms"}
    assert set(book["loss_summary"]["assumed"]) == {"pd, lgd, correlation"}
    assert len(tiles(book)) == 4 and all("Assumed" in tile.detail for tile in tiles(book).values())


def test_a_monthly_champion_that_misses_the_latest_months_qualifies_the_allowance(tmp_path):
    """Half of the loans fall behind in each of the last months, and hardly any did before."""
    random = np.random.default_rng(0)
    rows = [
        loan(f"n{number}", kind="interest_only", left=99, late=int(late), month=shift_month(NOW, -back))
        for number in range(300)
        for back in range(30, -1, -1)
        for late in [random.random() < (0.5 if back < 6 else 0.02)]
    ]
    write_tape(tmp_path, rows)
    book = book_in(tmp_path, models={"exclude": ["age", "months_to_maturity", "months_in_state"]})
    assert book["monthly_model"]["calibrated"].to_list() == [False] and len(book["allowance"])
    assert any("monthly champion is poorly calibrated" in note.text for note in cautions(book)[0])
