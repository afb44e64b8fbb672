import os

import pytest

from rollrate.synthetic import write_book
from tests.support import book_in, sample

# Tests must not write to the developer's own home or tracking server.
for variable in ("ROLLRATE_HOME", "DAGSTER_HOME", "MLFLOW_TRACKING_URI", "ROLLRATE_ON_FAILURE"):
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


_SLOW_FIXTURES = {"mortgages", "lending_club", "large", "synthetic", "made_up", "demo", "home", "logit"}
_SLOW_FOLDERS = {"pipeline", "report"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Besides those marked by hand, a test is slow if it needs a large book, a fitted model or the pipeline."""
    for item in items:
        if _SLOW_FIXTURES & set(item.fixturenames) or item.path.parent.name in _SLOW_FOLDERS:
            item.add_marker(pytest.mark.slow)
