"""The compiled scanner, against plain string splitting."""

import random

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from rollrate.tapes.formats.coded import Coded, count_lines, split

# Long cells that the scanner's key cannot tell apart: it folds every eighth byte onto one.
CLASHING = ["a-------b", "b-------a", "aaaaaaaa" * 2, "bbbbbbbb" * 2, "\0", "\0\0", "\0a", "a"]
cells = st.one_of(st.text("ab é\r", max_size=10), st.sampled_from(CLASHING))


def assert_split(rows, positions):
    data = "".join("|".join(row) + "\n" for row in rows).encode()
    columns, widths = split(data, "|", positions)
    assert count_lines(data) == len(rows)
    assert widths.tolist() == [len(row) for row in rows]
    for at in positions:
        expected = [(row[at - 1].removesuffix("\r") or None) if at <= len(row) else None for row in rows]
        assert columns[at].text.to_list() == expected
        assert set(columns[at].spellings) == {None, *expected}
    return columns


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.lists(cells, min_size=1, max_size=5), max_size=12), st.sets(st.integers(1, 6), min_size=1))
def test_cells_are_those_of_splitting_each_line(rows, positions):
    assert_split(rows, sorted(positions))


def test_more_spellings_than_the_table_holds():
    draw = random.Random(0)
    values = [f"{draw.randrange(20_000):0{draw.choice([5, 12])}}" for _ in range(30_000)]
    rows = [[value, str(index % 7)] for index, value in enumerate(values) for _ in range(2)]
    many, few = assert_split(rows, [1, 2]).values()
    assert (many.codes[::2] == many.codes[1::2]).all()
    assert len(few.spellings) == 8


def test_empty_lines_are_counted():
    assert_split([[""]] * 1000, [2])


def test_dropping_rows_drops_their_spellings():
    column = Coded.of(pl.Series(["heading", None, "1", "2"])).take(np.array([1, 3]))
    assert column.text.to_list() == column.spellings.to_list() == [None, "2"]
