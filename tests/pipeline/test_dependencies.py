"""What is declared is what is tested."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = {
    each.name: each.specifier
    for each in map(Requirement, [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["celery"]])
}
LOCKED = {
    canonicalize_name(name): Version(version)
    for name, version in (line.split("==") for line in (ROOT / "requirements.lock").read_text().split())
}


def test_each_minimum_version_is_the_locked_one_that_the_tests_run_on():
    least = {
        name: [Version(s.version) for s in bounds if s.operator == ">="] for name, bounds in DECLARED.items()
    }
    assert least == {name: [LOCKED[name]] for name in DECLARED}


@pytest.mark.parametrize("name", ["dagster", "dagster-celery", "minisom", "mlflow", "plotly", "scikit-learn"])
def test_a_library_whose_private_parts_are_used_is_capped(name):
    assert "<" in [bound.operator for bound in DECLARED[name]]
    assert LOCKED[name] in DECLARED[name]
