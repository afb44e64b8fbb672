import pytest

from resources.home import Home
from rollrate.synthetic import write_book


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A new home. A run in this process points the environment at it, which is undone afterwards."""
    for variable in ("ROLLRATE_HOME", "DAGSTER_HOME"):
        monkeypatch.setenv(variable, "")
        monkeypatch.delenv(variable)
    return Home.locate(tmp_path / "home [1]")


@pytest.fixture
def tapes(tmp_path):
    """A book too small for any model, so that a whole run is quick."""
    write_book(tmp_path / "small", "freddie", loans=40, seed=1, months=40)
    return tmp_path / "small" / "tapes"
