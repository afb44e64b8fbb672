"""The list of steps, and what a step can read."""

import polars as pl
import pytest

from rollrate.errors import RunFailed
from rollrate.panel.tables import BOOK_MONTHS, LOANS
from rollrate.steps.graph import ARTIFACTS, LAST, STEPS, needs, parameters
from rollrate.steps.step import Step
from rollrate.storage.results import Results
from tests.tapes.books import history, tape


def test_each_step_follows_what_it_reads_and_looks_back_only_at_its_own_artifacts():
    for place, step in enumerate(STEPS):
        assert set(needs(step)) <= set(STEPS[:place]), step.name
        earlier = [name.removeprefix(LAST) for name, kind, _ in parameters(step.build) if kind == "last"]
        assert all(ARTIFACTS[name][0] is step for name in earlier)


def test_a_parameter_that_names_nothing_is_refused():
    def build(book: pl.DataFrame):
        return {}

    with pytest.raises(TypeError, match="takes book, which is no table"):
        needs(Step(build, "", "", [BOOK_MONTHS]))


def test_a_step_cannot_read_what_it_did_not_declare(tmp_path):
    book = tape(tmp_path, history("a", "2020-01", "C " * 14))
    assert len(book["labels"])

    def build(results: Results):
        assert len(results["panel"]) == 14
        return {"book_months": results["labels"]}

    with pytest.raises(LookupError, match="does not declare that it reads labels"):
        book.build(Step(build, "", "", [BOOK_MONTHS], reads=[LOANS]))


def test_a_failed_check_blocks_in_memory_too(tmp_path):
    book = tape(tmp_path, history("a", "2020-01", "C C"))

    def build(book_months: pl.DataFrame):
        return [{"book_months": book_months}] * 2

    with pytest.raises(RunFailed, match="2 rows repeat the key"):
        book.build(Step(build, "", "", [BOOK_MONTHS], stored_as="twice"))
    assert "twice" not in book.held
