"""Balances against the schedule that a loan's terms imply."""

import random
from datetime import date, timedelta

import pytest

from rollrate.panel.rules import RULES
from rollrate.report.page import headline
from tests.support import remarks
from tests.tapes.books import counts, tape
from tests.tapes.lenders import day_in

TERMS = "rate original_balance origination_month term"


def level(lent, rate, payments):
    return round(lent * rate / (1 - (1 + rate) ** -payments), 2)


def paying(lent, instalment, interest, dates, months=8):
    """Month-end balances from December 2023, when `interest(balance, days)` accrues between the payment dates."""
    balances, balance, last, dates = [], lent, date(2023, 12, 29), list(dates)
    for number in range(-1, months):
        while dates and dates[0] <= day_in(number):
            balance = round(balance - instalment + round(interest(balance, (dates[0] - last).days), 2), 2)
            last = dates.pop(0)
        balances.append(balance)
    return balances


def monthly(lent, rate, instalment, months=8):
    return paying(
        lent, instalment, lambda owed, _: owed * rate / 12, (day_in(n, 15) for n in range(months)), months
    )


def rows(balances, rest, loan="A"):
    return [f"{loan},{day_in(n):%Y-%m},{owed},C,{rest}" for n, owed in enumerate(balances, -1)]


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(
    ("name", "days", "count"), [("weekly", 7, 52), ("biweekly", 14, 26), ("quarterly", 91, 4)]
)
def test_other_frequencies_prepay_nothing(tmp_path, name, days, count, stated):
    due = level(10_000, 0.12 / count, 3 * count)
    dates = (date(2023, 12, 29) + timedelta(days * n) for n in range(1, 60))
    balances = paying(10_000, due, lambda owed, _: owed * 0.12 / count, dates)
    fields = f"{TERMS} instalment" + " payment_frequency" * stated
    book = tape(tmp_path, rows(balances, f"12,10000,2023-12,36,{due}" + f",{name.title()}" * stated), fields)
    panel = book["panel"]
    assert (panel["prepaid"].sum(), book["loans"]["payment_frequency"].item()) == (0, name)
    assert panel["scheduled_principal"].sum() == pytest.approx(10_000 - balances[-1])
    assert panel["instalment"][0] == pytest.approx(due * count / 12)
    assert ("do not pay monthly" in remarks(book, "assumed")) != stated and not remarks(book, "warning")


def test_a_fortnightly_loan_is_projected_to_its_maturity(tmp_path):
    due = level(10_000, 0.12 / 26, 78)
    book = tape(
        tmp_path,
        rows([10_000], f"12,10000,2023-12,36,{due}"),
        f"{TERMS} instalment",
        also={"payment_frequency": "biweekly"},
        assumptions={"cpr": 0, "cdr": 0},
        projection={"paths": 0},
    )
    flows = book["projection"].filter(scenario="baseline")
    assert len(flows) == 36 and flows["interest"].sum() == pytest.approx(78 * due - 10_000, rel=0.03)


@pytest.mark.parametrize("year", [360, 365])
@pytest.mark.parametrize("seed", range(3))
def test_daily_interest_prepays_nothing_whichever_day_it_is_paid(tmp_path, year, seed):
    chance = random.Random(seed)
    dates = [day_in(n, chance.randint(16, 28)) for n in range(8)]
    balances = paying(300_000, 2_500, lambda owed, days: owed * 0.06 * days / year, dates)
    balances[-1] -= 5_000
    prepaid = tape(tmp_path, rows(balances, "6,2500"), "rate instalment")["panel"]["prepaid"]
    # The day of the last payment is not known, and with it some days' interest.
    assert prepaid[:-1].sum() == 0 and prepaid[-1] == pytest.approx(5_000, abs=13 * 50)


@pytest.mark.parametrize("instalment", ["", "1004.62"])
def test_a_rate_for_a_month(tmp_path, instalment):
    lines = rows(monthly(10_000, 0.36, 1004.62), f"3,10000,2023-12,12,{instalment}")
    book = tape(tmp_path, lines, f"{TERMS} instalment")
    assert book["panel"]["scheduled_principal"].count() == 0 and book["allowance"].is_empty()
    assert 'tape.rate_period = "month"' in remarks(book, "warning")
    mended = tape(tmp_path, lines, f"{TERMS} instalment", tape={"rate_period": "month"})
    assert mended["panel"]["rate", "scheduled_principal"].row(1) == (0.36, 704.62) and not remarks(mended)


@pytest.mark.parametrize(("instalment", "months"), [("", 8), ("599.55", 8), ("599.55", 0)])
def test_a_term_in_years(tmp_path, instalment, months):
    lines = rows(monthly(100_000, 0.06, 599.55, months), f"6,100000,2023-12,30,{instalment}")
    book = tape(tmp_path, lines, f"{TERMS} instalment")
    assert book.facts.withheld("schedule") and 'tape.term_unit = "years"' in remarks(book, "warning")
    mended = tape(tmp_path, lines, f"{TERMS} instalment", tape={"term_unit": "years"})
    assert mended["loans"]["term"].item() == 360 and not remarks(mended)


def test_a_balloon_is_sized_from_its_balances(tmp_path):
    options = {
        "assumptions": {"cpr": 0, "cdr": 0},
        "projection": {"paths": 0},
        "also": {"repayment": {"balloon": "B"}},
    }
    lines = rows(monthly(200_000, 0.06, 1199.10, 3), "6,200000,2023-12,120,B")
    flows = tape(tmp_path, lines, f"{TERMS} repayment", **options)["projection"].filter(scenario="baseline")
    # What 120 of 360 level payments leave, before the last of them.
    assert flows["begin_balance"][-1] * 1.005 - 1199.10 == pytest.approx(167_371, abs=2)
    assert (
        "lump sums" in tape(tmp_path, lines[:1], f"{TERMS} repayment", **options).facts.withheld_projections
    )


@pytest.mark.parametrize(
    ("balances", "stated", "principal"),
    [
        (monthly(100_000, 0.06, 599.55), "950", 99.55),
        ([100_000] * 8, "", 0),
        ([round(100_000 * (1 - n / 360), 2) for n in range(8)], "", 277.78),
    ],
    ids=["escrow", "interest only", "linear"],
)
def test_the_schedule_that_the_balances_follow_is_used(tmp_path, balances, stated, principal):
    book = tape(tmp_path, rows(balances, f"6,100000,2023-12,360,{stated}"), f"{TERMS} instalment")
    panel = book["panel"]
    assert panel["instalment"][0] - 500 == pytest.approx(principal, abs=0.011) and panel["prepaid"].sum() == 0
    assert counts(book)["schedule_inferred"] == 1


@pytest.mark.parametrize(("paid", "rule"), [(700, "behind_schedule"), (2_000, "ahead_of_schedule")])
@pytest.mark.parametrize("astray", [2, 25])
def test_only_many_loans_off_their_schedule_put_the_book_in_doubt(tmp_path, paid, rule, astray):
    lines = [
        row
        for n in range(30)
        for row in rows(monthly(100_000, 0.06, paid if n < astray else 1_000), "6,1000", f"L{n}")
    ]
    book = tape(tmp_path, lines, "rate instalment")
    assert counts(book)[rule] == astray
    assert (RULES[rule].description in remarks(book)) == bool(book.facts.withheld_schedule) == (astray == 25)


def test_an_instalment_made_up_within_30_days_is_no_prepayment(tmp_path):
    balances = monthly(100_000, 0.06, 599.55)
    balances[3] = balances[2]
    assert tape(tmp_path, rows(balances, "6,100000,2023-12,360"), TERMS)["panel"]["prepaid"].sum() == 0


def test_lines_of_credit_are_left_out_of_cpr(tmp_path):
    lines = rows([1000, 800], "0,100,,2030-01") + rows([5000, 2000], "15,100,8000,", "card")
    book = tape(tmp_path, lines, "rate instalment max_balance maturity_month")
    tiles = {tile.label: tile.value for tile in headline(book)}
    assert tiles["CPR"] == f"{1 - 0.9**12:.2%}"
