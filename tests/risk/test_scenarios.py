from datetime import date

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from rollrate.errors import InputError
from rollrate.macro.federal_reserve import read_scenarios
from rollrate.macro.market import END, START, Market
from rollrate.macro.scenario import BASELINE, apply_scenario, place_of, shocked
from rollrate.notes import collect_notes
from rollrate.settings import Settings
from rollrate.settings.risk import ProjectionSettings, Shock
from tests.risk.books import loan, write_tape
from tests.support import remarks, sample

pytestmark = pytest.mark.xdist_group("risk")

HEADER = "Scenario Name,Date,Unemployment rate,Prime rate,Mortgage rate,House Price Index (Level)\n"
HISTORY = "Actual,2030 Q3,4.5,9,6.5,190\nActual,2030 Q4,4.0,9,6.0,200\n"
BASE = "Supervisory Baseline,2031 Q1,4.3,9,6.0,206\nSupervisory Baseline,2031 Q2,4.3,9,5.7,212\n"
SEVERE = "Supervisory Severely Adverse,2031 Q1,7.0,9,4.5,170\nSupervisory Severely Adverse,2031 Q2,10.0,9,4.5,140\n"
EVE = date(2030, 12, 1)


def files(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text if text.startswith("!") else HEADER + text)
    return folder


def test_changes_are_measured_from_the_quarter_before(tmp_path):
    found = read_scenarios(files(tmp_path, history=HISTORY, base=BASE, severe=SEVERE), EVE)
    assert list(found) == ["baseline", "severely_adverse"]
    changes = found["severely_adverse"].changes
    assert changes["unemployment"] == pytest.approx([0.01, 0.02, 0.03, 0.04, 0.05, 0.06])
    assert changes["mortgage_rate"] == pytest.approx([-0.005, -0.01, -0.015, -0.015, -0.015, -0.015])
    assert changes["house_prices"] == pytest.approx([-0.05, -0.1, -0.15, -0.2, -0.25, -0.3])


def test_with_no_history_the_baseline_stands_in_with_a_warning(tmp_path):
    with collect_notes() as notes:
        changes = read_scenarios(files(tmp_path, base=BASE, severe=SEVERE), EVE)["severely_adverse"].changes
    assert (changes["unemployment"][-1], changes["house_prices"][-1]) == pytest.approx((0.057, 140 / 206 - 1))
    assert any(n.kind == "warning" and "severe.csv" in n.text for n in notes)


def test_a_baseline_leaves_behind_the_months_that_have_passed(tmp_path):
    found = read_scenarios(files(tmp_path, history=HISTORY, base=BASE, severe=SEVERE), date(2031, 3, 1))
    assert found["baseline"].changes["house_prices"] == pytest.approx([2 / 206, 4 / 206, 6 / 206])
    assert found["baseline"].changes["mortgage_rate"] == pytest.approx([-0.001, -0.002, -0.003])
    assert len(found["severely_adverse"].changes["unemployment"]) == 6


@pytest.mark.parametrize("cut_off", [date(2029, 6, 1), date(2033, 1, 1)])
def test_files_of_another_time_give_no_baseline_and_only_their_stress(tmp_path, cut_off):
    with collect_notes() as notes:
        found = read_scenarios(files(tmp_path, history=HISTORY, base=BASE, severe=SEVERE), cut_off, 0.03)
    assert list(found) == ["severely_adverse"]
    changes = found["severely_adverse"].changes
    assert (changes["unemployment"][-1], changes["house_prices"][-1]) == pytest.approx((0.06, -0.3))
    # 4.5% against the baseline's 5.7%, on a book whose rate is half of the files' 6%.
    assert changes["mortgage_rate"][-1] == pytest.approx(-0.006)
    assert [n.kind for n in notes if "2031 Q1, and the cut-off is" in n.text] == ["warning", "warning"]


def test_the_files_of_the_cut_off_come_before_later_ones(tmp_path):
    later = HISTORY.replace("2030", "2033"), SEVERE.replace("2031", "2034").replace("140", "150")
    with collect_notes():
        found = read_scenarios(files(tmp_path, history=HISTORY, severe=SEVERE, a=later[0], b=later[1]), EVE)
    assert found["severely_adverse"].changes["house_prices"][-1] == pytest.approx(-0.3)
    assert found["severely_adverse_2034"].changes["house_prices"][-1] == pytest.approx(-0.25)


def test_the_federal_reserves_files_move_the_indexes():
    changes = read_scenarios(sample("scenarios-2026"), date(2025, 12, 1))["severely_adverse"].changes
    history, severe = (
        pl.read_csv(sample("scenarios-2026") / f"2026_Final_{name}_Domestic.csv")
        for name in ("Historic", "Supervisory_Severely_Adverse")
    )
    for index, column in (("prime", "Prime rate"), ("treasury_5y", "5-year Treasury yield")):
        assert 100 * changes[index][2::3] == pytest.approx((severe[column] - history[column][-1]).to_list())


def test_an_earlier_years_scenario_keeps_its_year(tmp_path):
    earlier = "Supervisory Severely Adverse,2030 Q4,5.5,9,6.5,114\n"
    found = read_scenarios(files(tmp_path, history=HISTORY, severe=SEVERE, earlier=earlier), EVE)
    assert found["severely_adverse_2030"].changes["house_prices"][-1] == pytest.approx(-0.4)
    assert found["severely_adverse"].changes["house_prices"][-1] == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"bad": SEVERE}, "already shocked.*historic file"),
        ({"history": HISTORY, "bad": SEVERE.replace("Q2", "Q3")}, "skips a quarter"),
        ({"history": HISTORY, "bad": SEVERE.replace("Q2", "Q1")}, "line 3 repeats a quarter"),
        ({"history": HISTORY, "bad": SEVERE.replace("10.0", "")}, "has a blank"),
        ({"history": HISTORY, "bad": SEVERE.replace("10.0", "ten")}, "line 3 cannot be read"),
        (
            {"history": HISTORY, "bad": SEVERE.replace("10.0", "0.10").replace("7.0", "0.07")},
            "not in percent",
        ),
        ({"history": HISTORY, "bad": SEVERE.replace("140", "-30")}, "not an index"),
        ({"history": HISTORY, "bad": SEVERE.replace("140", "1.4").replace("170", "1.7")}, "not an index"),
        ({"history": HISTORY, "bad": SEVERE, "other": SEVERE.replace("140", "141")}, "Keep only one"),
        ({"bad": ""}, "has no rows"),
        ({"bad": "!,b\n1,2\n"}, "is no Federal Reserve scenario file"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, texts, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_scenarios(files(tmp_path, **texts), EVE)
    assert "bad.csv" in str(refusal.value)


def test_the_published_severe_scenario_takes_36_percent_off_house_prices():
    with collect_notes() as notes:
        found = read_scenarios(sample("scenarios"), date(2023, 12, 1))
    changes = found["severely_adverse"].changes
    assert not notes
    assert changes["house_prices"].min() == pytest.approx(-0.36, abs=0.005)
    assert changes["unemployment"].max() == pytest.approx(0.063)


def test_a_shock_starts_at_the_cut_off_replaces_actuals_and_then_reverts():
    cut_off = date(2020, 12, 1)
    now, t = place_of(cut_off), np.arange(END - START)
    # Unemployment averages 5% over the last 13 months and ends at 6.2%. Prices grow by 0.5% a month.
    market = Market(
        {("unemployment", "US"): 0.062 + 0.002 * (t - now), ("house_prices", "US"): 1.005 ** (t - now)}, "USD"
    )
    scenario = shocked(BASELINE, Shock(unemployment=0.02, house_prices=-0.2, months=2, hold=1), "")
    rates = apply_scenario(
        market, scenario, cut_off, ProjectionSettings(reversion_months=2, long_run_months=12)
    ).series
    assert rates["unemployment", "US"][now - 1 : now + 7] == pytest.approx(
        [0.06, 0.062, 0.072, 0.082, 0.082, 0.066, 0.05, 0.05]
    )
    prices = apply_scenario(market, scenario, cut_off, ProjectionSettings()).series["house_prices", "US"]
    assert prices[now : now + 6] == pytest.approx([1, 0.9, 0.8, 0.8, 0.804, 0.80802])


def test_files_and_shocks_replace_the_built_in_scenarios(tmp_path_factory):
    folder = files(
        tmp_path_factory.mktemp("scenarios"),
        history=HISTORY.replace("2030 Q3", "2024 Q1").replace("2030 Q4", "2024 Q2"),
        base=BASE.replace("2031 Q1", "2024 Q3").replace("2031 Q2", "2024 Q4"),
    )
    settings = {"shocks": {"adverse": {"house_prices": -0.4}}, "ecl": {"weights": {"adverse": 1}}}
    book = write_tape(tmp_path_factory.mktemp("book"), [loan("a")], scenarios=folder, **settings)
    rows = book["scenarios"].select("weight", pl.col("unemployment", "house_prices").round(9)).rows()
    assert rows == [(0, 0.003, 0.06), (1, 0.003, -0.4)]
    assert "describe the US, but the book is in EUR" in remarks(book, "warning")


def test_a_weight_on_an_unknown_scenario_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"book.toml.*no scenario advers\. Did you mean adverse"):
        write_tape(tmp_path, [loan("a")], ecl={"weights": {"advers": 1}})["scenarios"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shocks": {"bust": {"house_prices": -20}}}, "greater than -1"),
        ({"shocks": {"slump": {"unemployment": 3}}}, "less than or equal to 0.25"),
        ({"ecl": {"weights": {"baseline": 0.5}}}, "add up to 1"),
        ({"assumptions": {"cpr": 0.06}}, "one of cdr and sda"),
        ({"assumptions": {"psa": 1.5, "sda": 100}}, "write 150"),
    ],
)
def test_settings_in_the_wrong_units_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Settings(**settings)


@pytest.mark.parametrize(
    ("shock", "worse"),
    [
        ({"unemployment": 0.02}, True),
        ({"house_prices": -0.1, "mortgage_rate": -0.01}, True),
        ({"mortgage_rate": 0.02}, False),
        ({"unemployment": -0.01}, False),
    ],
)
def test_a_stress_is_known_by_what_it_does_and_not_by_its_name(shock, worse):
    assert shocked(BASELINE, Shock(**shock), "").is_worse_than(BASELINE) == worse
