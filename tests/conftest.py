import os

import pytest

from rollrate.synthetic import write_book
from tests.support import book_in, sample

# Tests must not write to the developer's own home or tracking server.
for variable in ("ROLLRATE_HOME", "DAGSTER_HOME", "MLFLOW_TRACKING_URI"):
    os.environ.pop(variable, None)


@pytest.fixture(scope="session")
def mortgages(tmp_path_factory):
    """A synthetic Freddie Mac book. Its tables are built once, when first asked for. `.truth` is a folder."""
    out = tmp_path_factory.mktemp("mortgages")
    write_book(out, "freddie", loans=4_000, seed=0)
    book = book_in(out / "tapes", out / "macro")
    book.truth = out / "truth"
    return book


@pytest.fixture(scope="session")
def lending_club():
    """The real Lending Club book, with no macro series."""
    return book_in(sample("lendingclub-2007-2011"))
