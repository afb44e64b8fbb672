"""What is borrowed from the reference, against its sources and cases worked by hand."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import rollrate
from rollrate.errors import InputError
from rollrate.macro.market import END, START, Market
from rollrate.macro.scenario import place_of
from rollrate.models.chains.probabilities import transition_probabilities
from rollrate.models.reference.levels import Levels, blend, loss_chances, reference_matrix
from rollrate.models.reference.response import Response, default_chance, shares
from rollrate.models.transition.logit import levelled
from rollrate.months import shift_month
from rollrate.panel.states import CHAIN, LIVE
from rollrate.products import CLASSES, lending_class
from rollrate.settings import Settings, load_settings
from tests.risk.books import NOW, loan, without_models, write_tape
from tests.support import book_in, remarks, sample

pytestmark = pytest.mark.xdist_group("risk")
c = pl.col
MORTGAGE, CONSUMER = lending_class("mortgage"), lending_class("consumer")
USUAL = {
    "estimated_unemployment": 0.05,
    "unemployment_change": 0.0,
    "house_price_growth": 0.03,
    "estimated_ltv": 0.7,
    "estimated_incentive": 0.0,
    "score": 600.0,
}


def reference(name):
    return Settings().reference.of(lending_class(name))


def losses(book):
    return dict(book["projection_summary"]["scenario", "loss"].rows())


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        (
            "mortgage",
            {"unemployment_change": 0.03, "house_price_growth": -0.07},
            (0.3513 + 0.21231, -0.17611, 0),
        ),
        # The LTV of 70% lies midway between two bands.
        ("mortgage", {"estimated_ltv": 1.05}, (-0.7902 + 1.55555, 1.782 - 2.64935, 0.154)),
        ("mortgage", {"estimated_incentive": 0.02}, (0, 2 * 0.9265 - 0.7694, 0)),
        ("auto", {"unemployment_change": 0.02, "estimated_unemployment": 0.08}, (0.0798 + 0.0951, 0, 0.0336)),
        ("auto", {"unemployment_change": 0.02, "score": 720.0}, (0.0798 + 0.106, 0, 0.0336)),
        ("auto", {"unemployment_change": 0.02, "score": 721.0}, (0.0798 + 0.1228, 0, 0.0336)),
        ("auto", {"score": 800.0}, (0, 0, 0)),
        ("card", {"unemployment_change": 0.02, "estimated_unemployment": 0.08}, (0.2284 + 0.0333, 0, 0)),
    ],
)
def test_responses_match_the_federal_reserves_tables(name, changes, expected):
    own = reference(name)
    found = Response.of(own.default, own.prepayment, own.loss).at(pl.DataFrame([USUAL | changes]))
    assert found[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "column"), [("consumer", "OtherConsumerLoans"), ("commercial", "CommercialAndIndustrial")]
)
def test_the_regressions_refit_from_the_national_rates(name, column):
    rates = pl.read_csv(sample("reference") / "fed_chargeoff_rates_nsa_1991_2015.csv")[column].to_numpy()
    series = pl.read_csv(sample("macro") / "UNRATE.csv", new_columns=["month", "rate"], try_parse_dates=True)
    quarters = (
        series.filter(c("month").dt.year().is_between(1990, 2015))["rate"].to_numpy().reshape(-1, 3).mean(1)
        / 100
    )
    x = np.c_[np.ones(100), quarters[4:], quarters[4:] - quarters[:-4]]
    own = reference(name)
    assert [effect.slope for effect in own.default] == pytest.approx(
        np.linalg.lstsq(x, np.log(rates))[0][1:], abs=0.01
    )
    assert own.charge_off_rate == pytest.approx(np.median(rates) / 100, abs=1e-4)


def test_the_mortgage_rows_are_freddie_macs():
    moves = pl.read_csv(sample("reference") / "freddie_transition_counts.csv").filter(
        c("window").str.starts_with("Calm")
    )
    cells = {(start, end): n for _, start, end, n in moves.rows()}
    names = ("current", "30", "60", "90+", "prepaid", "default_terminal")
    counts = [[cells[start, end] for end in names] for start in names[:4]]
    assert reference_matrix(reference("mortgage")) == pytest.approx(
        transition_probabilities(counts), abs=0.002
    )


@pytest.mark.parametrize("name", ["auto", "card", "consumer", "home_equity"])
def test_a_reference_chain_charges_off_at_the_national_rate(name):
    own = reference(name)
    matrix, shares_of_book = reference_matrix(own), np.eye(4)[0]
    # Loans that leave are replaced by current ones.
    renewed = matrix[:, :4] + np.outer(matrix[:, 4:].sum(axis=1), shares_of_book)
    steady = shares_of_book @ np.linalg.matrix_power(renewed, 500)
    assert 12 * steady @ matrix[:, 5] * own.severity == pytest.approx(own.charge_off_rate, rel=0.08)


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("lending", CLASSES, ids=lambda each: each.name)
def test_the_12_month_chance_of_default_moves_by_the_references_factor(lending, step):
    levels, own = blend(np.zeros((4, 6)), lending, Settings(), step), reference(lending.name)
    response, calm = Response.of(own.default, []), transition_probabilities(levels.counts)
    rows = pl.DataFrame([USUAL | {"state": state, "weight": 1.0} for state in LIVE])
    model = levelled(rows, levels, response, shares(calm, step))
    assert model.predict(rows) == pytest.approx(calm)
    stressed = rows.with_columns(unemployment_change=0.025)
    factor = default_chance(model.predict(stressed), step) / default_chance(calm, step)
    assert factor == pytest.approx(np.exp(response.at(stressed)[0, 0]), rel=0.1)


def test_a_matrix_keeps_its_rates_under_the_conditions_that_it_saw():
    random, own = np.random.default_rng(0), reference("mortgage")
    rows = pl.DataFrame([USUAL] * 400).with_columns(
        state=pl.Series(LIVE * 100), weight=1.0, estimated_ltv=pl.Series(random.uniform(0.8, 1.4, 400))
    )
    counts = random.integers(1, 50, (4, 6)) + 200.0 * np.eye(4, 6)
    matrix = transition_probabilities(counts)
    model = levelled(
        rows, Levels(counts, 0 * counts), Response.of(own.default, own.prepayment), shares(matrix)
    )
    assert model.predict(rows).reshape(100, 4, 6).mean(axis=0) == pytest.approx(matrix, rel=1e-5)


def test_a_row_is_blended_by_the_number_of_its_moves():
    counts = np.zeros((4, 6))
    counts[1, :3] = 30, 0, 30
    levels = blend(counts, CONSUMER, Settings())
    assert levels.weights.tolist() == [0, 0.75, 0, 0]
    assert transition_probabilities(levels.counts)[1, 2] == pytest.approx((30 + 20 * 0.3) / 80)
    assert blend(counts, CONSUMER, Settings(reference={"levels": False})).weights.tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("liquidations", "borrows", "rate"),
    [
        (0, True, 0.3),
        (0, False, 0.3),
        (6, True, (0.003 + 0.3) / 2),
        (6, False, 0.003),
        (1_000, True, 1_006 / 2_020),
    ],
)
def test_a_tape_that_shows_few_liquidations_does_not_make_defaults_free(liquidations, borrows, rate):
    counts = np.zeros((4, 6))
    counts[3, [0, 3, 5]] = 500, 1_500 - liquidations, liquidations
    levels = blend(counts, CONSUMER, Settings(reference={"levels": borrows}))
    assert transition_probabilities(levels.counts)[3, 5] == pytest.approx(rate)


@pytest.mark.parametrize("borrows", [True, False])
def test_every_late_state_can_be_liquidated_and_none_is_safer_than_an_earlier_one(borrows):
    random = np.random.default_rng(0)
    for _ in range(200):
        counts = random.integers(0, 200, (4, 6)) * (random.random((4, 6)) < 0.4)
        chances = loss_chances(blend(counts, CONSUMER, Settings(reference={"levels": borrows})).counts)
        assert chances[1] > 0 and np.diff(chances).min() > -1e-6


def test_a_lockdown_is_bridged_and_a_recession_is_not():
    rates, start = np.full(END - START, 0.04), place_of(date(2020, 3, 1))
    rates[start + 1 : start + 7] = 0.14, 0.12, 0.1, 0.08, 0.06, 0.044
    rates[start - 140 : start - 120] = np.linspace(0.04, 0.1, 20)
    bridged = (
        Market({("unemployment", "US"): rates}, "USD")
        .with_completion(0.05)
        .completed.series["unemployment", "US"]
    )
    assert bridged[start : start + 7].tolist() == [0.04] * 6 + [0.044]
    assert np.array_equal(bridged[:start], rates[:start])


def test_assumed_speeds_and_severity_hold_under_the_baseline_and_move_under_a_shock(tmp_path):
    rows = [loan("a", 90_000.0, left=300, age=60, valuation=100_000.0, kind="interest_only")]
    shocks = {"jobs": {"unemployment": 0.03, "months": 1}, "homes": {"house_prices": -0.25, "months": 1}}
    settings = {"assumptions": {"cpr": 0.06, "cdr": 0.005, "severity": 0.2}, "shocks": shocks}
    flows = write_tape(tmp_path, rows, **settings)["projection"].filter(month=shift_month(NOW, 6))
    found = {row["scenario"]: (row["cdr"], row["loss"] / row["defaulted"]) for row in flows.to_dicts()}
    assert found["baseline"] == pytest.approx((0.005, 0.2), rel=1e-4)
    assert found["jobs"] == pytest.approx((0.005 * np.exp(3 * 0.1171), 0.2), rel=0.005)
    # The LTV goes from 90% to 120%.
    assert found["homes"] == pytest.approx(
        (0.005 * np.exp(0.25 * 2.1231 - 0.4879 + 1.10515), 0.2 + 0.132), rel=0.01
    )
    book = write_tape(tmp_path, rows, reference={"slopes": False}, **settings)
    assert len(set(losses(book).values())) == 1 and "so it equals the baseline" in remarks(book, "warning")


def test_the_references_effect_is_what_a_scenario_adds_to_assumed_speeds(tmp_path):
    book = write_tape(
        tmp_path, [loan("a", left=300)], assumptions={"cpr": 0.06, "cdr": 0.005, "severity": 0.2}
    )
    effects, loss = dict(book["reference_effects"]["scenario", "effect"].rows()), losses(book)
    assert effects == pytest.approx({"baseline": 0, "adverse": loss["adverse"] - loss["baseline"]}, abs=1e-4)
    assert book["allowance_range"].is_empty()


@pytest.mark.parametrize("name", ["fannie-2007q3", "fannie-2017q1"])
@pytest.mark.parametrize("macro", [True, False])
def test_adverse_loses_more_on_the_real_books(name, macro):
    book = without_models(book_in(sample(name), sample("macro") if macro else None, projection={"paths": 0}))
    assert losses(book)["adverse"] > 1.4 * losses(book)["baseline"]


def test_months_in_forbearance_are_not_learnt_as_defaults(tmp_path):
    months = [shift_month(NOW, ahead) for ahead in range(-5, 1)]
    rows = [
        loan(
            name,
            left=99,
            age=20,
            month=month,
            late=late,
            forbearance="Y" if name == "excused" and late else "N",
        )
        for name in ("excused", "late")
        for month, late in zip(months, (0, 0, 1, 2, 3, 4), strict=True)
    ]
    book = write_tape(tmp_path, rows)
    counted = book["transitions_by_product"].filter(c("n") > 0)["from_state", "to_state", "n"].rows()
    assert counted == [
        ("current", "current", 2),
        *((a, b, 1) for a, b in zip(LIVE, (*CHAIN[1:4], "dpd90"), strict=True)),
    ]
    assert "4 months of 1 loans" in remarks(book)


def test_a_file_of_peers_rates_replaces_the_shipped_ones(tmp_path):
    write_tape(tmp_path, [loan("a", left=300, age=60)])
    (tmp_path / "peers.toml").write_text(
        "[mortgage]\nseverity = 0.4\nloss = []\nrolls.current = { dpd30 = 0.02 }\n"
    )
    book = rollrate.read_book(tmp_path, settings={"reference.file": "peers.toml"})
    own = load_settings(tmp_path, **{"reference.file": "peers.toml"}).reference.of(MORTGAGE)
    assert own.rolls["current"] == {"dpd30": 0.02, "prepaid": 0.01} and own.source.startswith("peers.toml")
    with pytest.warns(UserWarning):
        flows = book.table("projection_summary")
    assert (flows["loss"] / flows["defaulted"]).tolist() == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("[morgage]", "Did you mean mortgage"),
        ("[auto]\nrolls.dpd30 = { current = 50, dpd60 = 30 }", "less than or equal to 1"),
        ("[auto]\nrolls.dpd90 = { current = 0.5 }", "above 0 of liquidated"),
        ("[auto]\ndefault = [{ input = 'estimated_ltv', at = [1, 0], values = [0, 1] }]", "rising points"),
    ],
)
def test_a_bad_reference_file_is_refused_by_name(tmp_path, text, message):
    if text:
        (tmp_path / "peers.toml").write_text(text)
    with pytest.raises(InputError, match=f"peers.toml.*{message}"):
        load_settings(tmp_path, **{"reference.file": "peers.toml"})
