from datetime import date

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit

from rollrate.errors import TooLittleData
from rollrate.models.survival.incidence import observed_incidence
from rollrate.models.survival.logits import IntervalLogit, cumulative, design, equality_test
from rollrate.models.survival.spells import INTERVALS, SIX_YEARS, at_risk, loan_spells, price_column
from rollrate.models.survival.study import build_intervals, fit_logits
from rollrate.notes import collect_notes
from rollrate.report.blocks import Chart, Grid
from rollrate.report.sections.intervals import SECTION
from rollrate.settings.models import ModelSettings
from rollrate.synthetic import write_book
from tests.support import book_in, given, remarks

pytestmark = pytest.mark.xdist_group("intervals and pools")

c = pl.col
FIRST, SECOND, THIRD = INTERVALS


def spells_of(book):
    return loan_spells(given(book, "panel"), book.parts("features"), given(book, "market"))


def lives_of(*loans):
    return pl.DataFrame(loans, schema=["loan_id", "entry", "end", "event", "reach"], orient="row")


def test_an_interval_holds_the_loans_alive_at_its_start_and_watched_to_its_end():
    spells = lives_of(
        ("defaults on the last day", 0, 48, "default", 60),
        ("defaults later", 0, 49, "default", 60),
        ("pays off", 0, 25, "payoff", 48),
        ("survives", 24, 48, None, 48),
        ("gone before", 0, 24, "payoff", 60),
        ("removed", 0, 47, None, 60),
        ("enters late", 25, 60, None, 60),
        ("too young, though it defaulted", 0, 30, "default", 47),
    )
    assert at_risk(spells, SECOND)["loan_id", "default", "payoff"].rows() == [
        ("defaults on the last day", True, False),
        ("defaults later", False, False),
        ("pays off", False, True),
        ("survives", False, False),
    ]


def test_a_life_ends_at_the_first_default_even_if_the_loan_cures(mortgages):
    truth = pl.read_parquet(mortgages.truth / "months.parquet")
    defaults = (
        truth.filter(c("state").is_in(["dpd90", "liquidated"])).group_by("loan_id").agg(c("month").min())
    )
    found = spells_of(mortgages).filter(event="default")
    number = c("month").dt.year() * 12 + c("month").dt.month().cast(int) - 1
    assert dict(found.select("loan_id", c("made") + c("end")).rows()) == dict(
        defaults.select("loan_id", number).rows()
    )
    assert len(found.join(mortgages["loans"].filter(state="prepaid"), on="loan_id"))


def test_survival_is_floored_loan_by_loan():
    defaults, payoffs = np.array([[0.1, 0.6], [0.2, 0.5]]), np.array([[0.3, 0.7], [0.5, 0.5]])
    defaulted, paid = cumulative(defaults, payoffs)
    assert defaulted == pytest.approx([0.1 + 0.6 * 0.2, 0.6])
    assert paid == pytest.approx([0.3 + 0.6 * 0.5, 0.4])


def simulated_lives(count, late=0.0, censored=0.0):
    """Each month 0.4% default and 1.6% pay off."""
    random = np.random.default_rng(0)
    exit_age = random.geometric(0.02, count)
    entry = np.where(random.random(count) < late, random.integers(0, 60, count), 0)
    stop = np.where(random.random(count) < censored, random.integers(1, 72, count), 500)
    event = pl.Series(np.where(random.random(count) < 0.2, "default", "payoff"))
    return (
        pl.DataFrame({"entry": entry, "end": np.minimum(exit_age, stop)})
        .with_columns(event=pl.when(pl.Series(exit_age <= stop)).then(event))
        .filter(c("end") > c("entry"))
    )


def test_incidence_allows_for_censoring_and_late_entry():
    curves = observed_incidence(simulated_lives(200_000, late=0.6, censored=0.6), 72)
    for event, share in (("default", 0.2), ("payoff", 0.8)):
        curve = curves.filter(event=event)
        assert curve["observed"].to_numpy() == pytest.approx(
            share * (1 - 0.98 ** np.arange(1, 73)), abs=0.004
        )


def test_without_censoring_incidence_is_a_share_with_a_binomial_interval():
    spells = simulated_lives(2_000)
    share = len(spells.filter(c("end") <= 48, event="default")) / len(spells)
    row = observed_incidence(spells, 72).filter(event="default", age=48).row(0, named=True)
    assert row["observed"] == pytest.approx(share)
    assert row["high"] - share == pytest.approx(1.959964 * np.sqrt(share * (1 - share) / len(spells)))


def test_incidence_stops_where_too_few_loans_were_watched():
    spells = simulated_lives(2_000)
    assert observed_incidence(spells.filter(c("end") > 12).with_columns(entry=12), 72).is_empty()
    young = spells.with_columns(c("end").clip(upper_bound=30), event=pl.when(c("end") <= 30).then("event"))
    assert observed_incidence(young, 72)["age"].max() == 30


def logit_on(random, slope, interval=FIRST, count=1_500, **columns):
    score = random.normal(size=count)
    rows = pl.DataFrame({"score": score, "default": random.random(count) < expit(-2 + slope * score)})
    return IntervalLogit.fitted(rows.with_columns(**columns), interval, "default", ["score", *columns], 40)


def test_the_equality_test_keeps_its_size_and_finds_a_difference():
    random = np.random.default_rng(0)

    def p_value(*slopes):
        return equality_test([logit_on(random, slope) for slope in slopes], ["score"])[2]

    assert 0.02 <= np.mean([p_value(0.5, 0.5, 0.5) < 0.05 for _ in range(300)]) <= 0.09
    assert p_value(0.5, 0.5, 1.2) < 0.001


def test_an_input_that_cannot_be_fitted_is_left_out_with_the_reason():
    logit = logit_on(np.random.default_rng(0), 1, term=pl.lit(36.0), dti=c("default").cast(float))
    assert logit.terms == ["intercept", "score"]
    assert "no variation" in logit.dropped["term"]
    assert "without error" in logit.dropped["dti"]


@pytest.mark.parametrize("name", ["mortgages", "lending_club"])
def test_coefficients_and_standard_errors_match_statsmodels(name, request):
    book = request.getfixturevalue(name)
    table, spells = book["interval_logits"], spells_of(book)
    logits, _ = fit_logits(spells, book.settings.models)
    assert len(logits) == 8
    for (event, interval), logit in logits.items():
        rows = at_risk(spells, interval).filter(c("sample") != "test")
        x = sm.add_constant(design(rows, interval, logit.medians))
        reference = sm.Logit(rows[event].cast(float).to_numpy(), x).fit(disp=False)
        ours = table.filter(event=event, interval=interval.name)
        assert ours["coefficient"].to_numpy() == pytest.approx(reference.params, rel=1e-6)
        assert ours["standard_error"].to_numpy() == pytest.approx(reference.bse, rel=1e-6)


def test_test_loans_do_not_move_the_fit(mortgages):
    spells = spells_of(mortgages)
    spoilt = spells.with_columns(
        event=pl.when(c("sample") == "test").then(pl.lit("default")).otherwise("event")
    )
    before, after = (
        fit_logits(each, mortgages.settings.models)[0]["default", SIX_YEARS] for each in (spells, spoilt)
    )
    assert after.fit.parameters.tolist() == before.fit.parameters.tolist()


def test_lending_club_cumulative_default_is_within_a_tenth_of_what_test_loans_did(lending_club):
    rows = lending_club["interval_backtest"].filter(model="intervals", event="default")
    assert rows["age"].to_list() == [24, 48, 72]
    assert rows["predicted"].to_list() == pytest.approx(rows["observed"].to_list(), rel=0.1)
    assert "term" in lending_club["interval_logits"]["term"]


def test_an_early_price_fall_hurts_more_than_a_late_one(mortgages):
    rows = mortgages["price_timing"].filter(model="intervals")
    means = dict(rows.group_by("fall").agg(c("default").mean()).rows())
    assert means[FIRST.name] > means[THIRD.name] > means["none"]
    assert rows.filter(fall="none")["default"].is_sorted(descending=True)
    ratios = spells_of(mortgages)[price_column(48)]
    assert ratios.min() < ratios.max() == 1


def test_the_section_shows_the_curves_the_backtest_and_the_coefficients(mortgages):
    titles = " ".join(block.title for block in SECTION.blocks(mortgages) if isinstance(block, Chart | Grid))
    for words in ("cumulative default", "on test loans", "house prices fall 30%", "drives default"):
        assert words in titles


def test_a_young_book_fits_the_intervals_that_it_can_and_says_so(mortgages):
    first = mortgages.facts.first_month
    as_of = date(first.year + 4, first.month, 1)
    book = book_in(mortgages.folders.tapes, mortgages.folders.macro, as_of=f"{as_of:%Y-%m}")
    assert book["interval_logits"].select("event", "interval").unique().rows() == [("payoff", FIRST.name)]
    assert book["interval_backtest"].is_empty()
    assert "default in months 25-48 (" in remarks(book, "skipped")
    assert any(isinstance(block, Grid) for block in SECTION.blocks(book))


def test_a_tiny_book_is_skipped(tmp_path):
    write_book(tmp_path, "freddie", loans=12)
    with collect_notes(), pytest.raises(TooLittleData, match="needs 40"):
        build_intervals(spells_of(book_in(tmp_path / "tapes", tmp_path / "macro")), 1, ModelSettings())
