"""The committee's summary, on loans written by hand."""

import re

import polars as pl
import pytest
from pydantic import TypeAdapter

from rollrate.notes import A_WHOLE_FIGURE, Note
from rollrate.report.blocks import Chart
from rollrate.report.cautions import cautions, plainly, ranked
from rollrate.report.charts import Axis, plot
from rollrate.report.sections.vintages import loss_curves
from rollrate.report.summary import summary_grids
from tests.allowance.books import SPEEDS, book_of, closed, history
from tests.support import browser_page


def figures(book):
    return {
        grid.title.split(" (")[0]: [dict(zip(grid.headings, row, strict=True)) for row in grid.values]
        for grid in summary_grids(book)
    }


def loans(end):
    """Twelve products of three loans each. In the last month one loan is lost, and one is missing."""
    months = 15 + end
    return [
        *(
            history(f"p{p}-{n}", [0] * (months - 1) + [n], end, 1_000.0 * (p + 1), product=f"product {p}")
            for p in range(12)
            for n in range(3)
        ),
        history("missing", [0] * 14, -1, 700.0, product="product 0"),
        history("lost", [0] * 11 + [1, 2, 3], -1, 5_000.0, None if end else 2_000.0, product="product 0"),
    ]


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    root = tmp_path_factory.mktemp("summary")
    settings = {"assumptions": SPEEDS, "loss": {"simulations": 10_000}}
    closes = closed(book_of(root / "then", *loans(-1), **settings), root / "closes")
    return book_of(root / "now", *loans(0), closes=closes, **settings)


def test_the_tables_add_up_to_the_loans(book):
    shown = figures(book)
    *products, whole = shown["CECL allowance"]
    assert [row["Product"] for row in products[-2:]] == ["PRODUCT 5", "5 others"]
    assert sum(row["Balance"] for row in products) == whole["Balance"] == 3 * 78_000 + 700
    assert sum(row["Allowance"] for row in products) == pytest.approx(
        book["allowance"]["allowance_cecl"].sum()
    )
    stages = shown["IFRS 9 by stage, before management's adjustments"]
    assert [row["Balance"] for row in stages] == [78_700, 2 * 78_000]
    assert sum(row["Allowance"] for row in stages) == pytest.approx(
        shown["IFRS 9 allowance"][-1]["Allowance"]
    )
    arrears = shown["By product"][-1]
    assert (arrears["30 days late"], arrears["60 days late"], arrears["Net charge-offs"]) == (
        78_000,
        78_000,
        2_000,
    )
    assert [row["Balance"] for row in shown["From the tape to these figures"]] == [234_000, 700, 0, 234_700]
    assert [row["Loan"] for row in shown["Largest late loans"][:3]] == ["p11-1", "p11-2", "p10-1"]
    assert [row["Move in unemployment, points"] for row in shown["If each scenario were certain"]] == [0, 4]
    [lines] = (rows for title, rows in shown.items() if title.startswith("Since the close"))
    assert sum(row["CECL"] for row in lines[:-1]) == pytest.approx(whole["Allowance"], abs=0.05)


def test_a_book_of_many_products_prints_on_five_pages(book, tmp_path):
    (path := tmp_path / "summary.html").write_bytes(book.file("report", "summary.html"))
    with browser_page() as page:
        page.goto(path.as_uri())
        pdf = page.pdf(prefer_css_page_size=True)
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", pdf)) <= 5


def test_a_loss_curve_is_over_the_amount_lent_and_names_the_years_left_out(tmp_path):
    lent = {"original_balance": 10_000.0}
    book = book_of(
        tmp_path,
        *(history(f"a{n}", [0] * 15, **lent) for n in range(24)),
        history("lost", [0] * 11 + [1, 2, 3], -1, loss=2_000.0, **lent),
        history("old", [0] * 15, age=60, **lent),
        *(history(f"b{n}", [0] * 15, product="boats", **lent) for n in range(20)),
    )
    chart, boats = loss_curves(book)
    assert isinstance(chart, Chart)
    assert set(boats.figure["data"][0]["y"]) == {0}
    assert list(loss_curves(book, most=1))[-1].text.endswith("not drawn here: 1.")
    [curve] = chart.figure["data"]
    assert curve["y"][-2:] == [0, 2_000 / 250_000]
    assert "(made before the tapes follow them)" in chart.caption


def test_warnings_come_in_order_of_the_money_at_stake():
    expected = [
        Note("warning", "Withheld.", A_WHOLE_FIGURE),
        Note("warning", "Of the whole book."),
        Note("warning", "Of 1.00.", 90_000.0),
        Note("warning", "Of cards.", ("card",)),
        Note("warning", "Of 999,000.00.", 1_000.0),
        Note("assumed", "Of the whole book."),
        Note("assumed", "Of mortgages.", ("mortgage",)),
        Note("warning", "Of a trifle.", 392.0),
        Note("warning", "Of no money.", 0.0),
    ]
    assert ranked(expected[::-1], {"card": 10_000, "mortgage": 900_000}) == expected


def test_a_note_is_stored_with_its_stake_and_one_without_is_still_read():
    notes = [Note("warning", "a", stake, "b") for stake in (A_WHOLE_FIGURE, 1.5, ("card",), None)]
    stored = TypeAdapter(list[Note])
    assert stored.validate_json(stored.dump_json(notes)) == notes
    assert stored.validate_json('[["info", "a"]]') == [Note("info", "a")]


def test_a_fault_in_the_tapes_carries_the_balance_that_it_affects(book):
    assert [note.stake for note in cautions(book)[0] if "loan missing: 700.00" in note.text] == [700]


def test_a_committee_is_told_of_no_table_setting_or_code(book):
    note = Note("assumed", "Moves of used_auto from dpd90 in used_auto.csv are assumed.")
    assert (
        plainly(note, ["used_auto"]).text
        == "Moves of used auto from 90+ days late in used_auto.csv are assumed."
    )
    assumed = " ".join(plainly(note, []).text for note in cautions(book)[0] if note.plain)
    assert "scenario weights" in assumed and not re.search(r"book\.toml|reference_effects", assumed)


def test_a_small_drift_does_not_fill_its_chart_and_what_was_observed_is_always_black():
    rows = pl.DataFrame({"x": [0.012, 0.01], "line": ["observed", "logit"]})
    chart = plot("", rows, Axis("x", ""), Axis("line", "", "text"), "line", threshold=0.25)
    assert chart.figure["layout"]["xaxis"]["range"][1] > 0.25
    assert [trace["line"]["color"] for trace in chart.figure["data"]] == ["#1c2530", "#2563a8"]
