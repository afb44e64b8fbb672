"""Every public name has an example in its docstring, and every example runs."""

import doctest
import inspect

import pytest

import rollrate
import rollrate.synthetic
from rollrate.models.survival.aalen_johansen import AalenJohansen

pytestmark = [pytest.mark.xdist_group("demo"), pytest.mark.filterwarnings("ignore::UserWarning")]

NAMES = [getattr(module, name) for module in (rollrate, rollrate.synthetic) for name in module.__all__]


@pytest.fixture(scope="module")
def folder(demo, tmp_path_factory):
    made = tmp_path_factory.mktemp("examples")
    rollrate.synthetic.write_book(made, loans=1_500)
    (made / "rollrate-home").symlink_to(demo.path)
    return made


@pytest.mark.parametrize("value", [*filter(callable, NAMES), AalenJohansen], ids=lambda value: value.__name__)
def test_the_example_runs(value, folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert ">>>" in inspect.getdoc(value)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(
        value, globs={"rollrate": rollrate, "AalenJohansen": AalenJohansen}
    ):
        runner.run(test)
    assert (runner.tries > 0, runner.failures) == (True, 0)
