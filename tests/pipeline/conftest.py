import subprocess
import sys
from types import SimpleNamespace

import pytest

from pipelines import cli
from rollrate.storage.home import Home
from rollrate.synthetic import write_book

QUICK = """
synthetic = true
shard_rows = 30_000
models = { max_rows = 8_000, min_events = 20 }
pools = { select = false, regression.epochs = 2, classifier.epochs = 2 }
projection.paths = 20
loss.simulations = 10_000
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A new home. A run in this process points the environment at it, which is undone afterwards."""
    for variable in ("ROLLRATE_HOME", "DAGSTER_HOME"):
        monkeypatch.setenv(variable, "")
        monkeypatch.delenv(variable)
    return Home.locate(tmp_path / "home [1]")


@pytest.fixture
def command(home, monkeypatch, capsys):
    """Runs the command line on the home, in this process, and gives its `status`, `out` and `err`."""

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["rollrate", *map(str, arguments), "--home", str(home.path)])
        with pytest.raises(SystemExit) as end:
            cli.main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=end.value.code, out=out, err=err)

    return run


@pytest.fixture
def tapes(tmp_path):
    """A book too small for any model, so that a whole run is quick."""
    write_book(tmp_path / "small", "freddie", loans=40, seed=1, months=40)
    return tmp_path / "small" / "tapes"


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The home of a `rollrate demo` that has one book, of several shards, with settings that make it quick."""
    home = Home.locate(tmp_path_factory.mktemp("demo") / "home")
    out = home.path / "demo" / "demo-mortgages"
    write_book(out, "freddie", loans=1_500, seed=0)
    (out / "tapes" / "book.toml").write_text(QUICK)
    script = (
        "from pipelines import cli, demo; demo.BOOKS = [demo.BOOKS[-1]._replace(earlier=None)]; cli.main()"
    )
    command = [sys.executable, "-c", script, "demo", "--home", home.path]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines()[-1] == f"Report: {home.report('demo-mortgages')}"
    return home
