import json
import re
from pathlib import Path

import polars as pl
import pytest

from rollrate.report.blocks import Chart, Text
from rollrate.report.page import render_blocks
from rollrate.report.sections.chains import SECTIONS, modifications
from rollrate.report.sections.chains.map_charts import Plane, segment_map, small_maps
from tests.support import book_in, remarks, sample


def test_the_sections_have_their_charts_and_stay_small(mortgages):
    blocks = [block for section in SECTIONS for block in section.blocks(mortgages)]
    charts = {block.title: block.figure for block in blocks if isinstance(block, Chart)}
    assert {
        "Segments on the map",
        "Training of the map",
        "Map of modified loans",
        "State after 12 months",
    } < set(charts)
    assert (
        len(charts["What lies where on the map"]["data"])
        == 2 + mortgages["segment_profiles"]["field"].n_unique()
    )
    curves = charts["Redefault, by kind of modification"]["data"]
    assert [curve["name"] for curve in curves] == ["All kinds", "Principal", "Rate", "Term"]
    assert len(json.dumps(charts, allow_nan=False)) < 200_000


def test_the_study_opens_by_saying_that_it_is_not_causal(mortgages):
    first = next(iter(modifications.SECTION.blocks(mortgages)))
    assert isinstance(first, Text)
    assert "not the causal effect" in first.text


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("fannie-sample", ["Roll rates", "Where loans end up"]),
        ("fannie-2017q1", ["Segments", "Roll rates", "Where loans end up"]),
        ("esma-2025-09", ["Segments"]),
    ],
)
def test_thin_real_books_show_what_they_can(name, shown):
    book = book_in(sample(name))
    blocks = {section.title: list(section.blocks(book)) for section in SECTIONS}
    assert [title for title, own in blocks.items() if own] == shown
    assert all(title in render_blocks(book, title, blocks[title]) for title in shown)
    assert remarks(book, "skipped")


def test_tape_text_cannot_become_markup_on_a_map():
    name = "<b>bold</b>"
    nodes = pl.DataFrame({"row": [0, 1], "column": 0, "value": 1.0, "segment": name})
    for chart in (segment_map("", nodes, [name]), small_maps("", [Plane(name, nodes, "number")])):
        assert "<b>" not in json.dumps(chart.figure)
        assert "&lt;b&gt;" in json.dumps(chart.figure)


def test_the_manuals_examples_print_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "segments-and-chains.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 2
    for example in examples:
        exec(example, {})
        assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)$", example, re.MULTILINE)
