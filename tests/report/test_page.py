"""The report of a book that exercises every section, in a real browser."""

import re

import polars as pl
import pytest

from rollrate.report.charts import Axis, plot
from rollrate.report.formats import short_money, show
from rollrate.report.page import render_blocks
from rollrate.report.sections import SECTIONS
from rollrate.synthetic import write_book
from tests.support import book_in, browser_page, sample

HOSTILE = '<script>alert(1)</script><img src=http://127.0.0.1:9/x><a href="x">=1+1</a>'


def page_of(book):
    return book.file("report", "index.html").decode()


def text_of(html):
    return re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", html, flags=re.DOTALL)


def test_every_section_is_drawn_offline_and_tape_text_stays_text(tmp_path):
    write_book(tmp_path, "freddie", loans=3_000, seed=0)
    for tape in (tmp_path / "tapes").glob("*orig*.txt"):
        rows = [line.split("|") for line in tape.read_text().splitlines()]
        tape.write_text("".join("|".join([*row[:23], HOSTILE, *row[24:]]) + "\n" for row in rows))
    book = book_in(tmp_path / "tapes", tmp_path / "macro", models={"max_rows": 20_000})
    path = tmp_path / "index.html"
    chart = plot(
        "Sellers",
        pl.DataFrame({"seller": [HOSTILE], "n": [1]}),
        Axis("n", HOSTILE),
        Axis("seller", "", "text"),
        "seller",
        style="across",
    )
    with browser_page() as page:
        problems = []
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: (problems.append("dialog"), dialog.dismiss()))
        page.on("request", lambda request: request.url != path.as_uri() and problems.append(request.url))

        path.write_text(render_blocks(book, "One chart", [chart]))
        page.goto(path.as_uri())
        assert page.locator(".ytick").text_content() == HOSTILE

        path.write_text(page_of(book))
        page.goto(path.as_uri())
        assert path.stat().st_size < 10e6
        for section in SECTIONS:
            assert page.locator(f"section:has(h2:text-matches('^{section.title}')) figure").count(), (
                section.title
            )
        assert page.locator(".chart:has(svg)").count() < 10
        folded = page.locator("details:has(.chart)").last
        assert not folded.locator(".chart").first.is_visible()
        folded.locator("summary").click()
        folded.locator(".chart svg").first.wait_for()
        assert page.locator("nav").bounding_box()["y"] == 0
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator(".chart").count() == page.locator(".chart:has(.trace, .hm image)").count() > 40
        assert page.get_by_role("cell", name=HOSTILE, exact=True).count() == 1

        path.write_bytes(book.file("report", "summary.html"))
        page.goto(path.as_uri())
        assert page.locator(".chart:has(.trace)").count() == 3
        assert problems == []


def test_a_book_of_one_month_gets_a_portfolio_and_says_why_it_has_no_models():
    text = text_of(page_of(book_in(sample("esma-2025-09"))))
    assert "€279m" in text
    assert "1,126 live loans" in text
    assert "There are no fitted models" in text
    assert "The roll rates were skipped" in text


@pytest.mark.parametrize("name", ["fannie-2007q3", "fannie-2017q1", "fannie-sample", "freddie-2016"])
def test_thin_real_books_get_a_report_that_gives_the_reasons(name):
    book = book_in(sample(name), sample("macro"))
    text = text_of(page_of(book))
    assert re.search(r"The 12-month models were skipped: \d+ .*needs", text)
    assert not re.search(r"\b(nan|None|inf)\b", text)
    assert ("The LGD is assumed" in text) == (name != "fannie-2007q3")
    assert book["loss_summary"]["amount"].max() > 0


def test_figures_are_shown_as_a_reader_expects():
    assert [
        show(0.06375, "percent"),
        show(1e-6, "percent"),
        show(1234567.8, "money"),
        show(float("nan")),
    ] == ["6.38%", "<0.01%", "1,234,568", "–"]
    assert [short_money(2.6854e9, "USD"), short_money(-45_300, "EUR"), short_money(12, "SEK")] == [
        "$2.69bn",
        "−€45.3k",
        "SEK 12",
    ]
