"""Every example in the README and the manual is run, in a folder that has the demo's home and a small tape."""

import re
import shlex
import shutil
from pathlib import Path

import dagster as dg
import pytest
import typer
import yaml

import rollrate as library
from pipelines.cli import app
from pipelines.runner import job
from rollrate.settings import load_settings
from tests.support import rollrate

pytestmark = pytest.mark.xdist_group("demo")
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These run until they are stopped, or take minutes, and have tests of their own. Here only their options are checked.
ELSEWHERE = ("ui", "worker", "demo")


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if examples(page, language)], ids=lambda p: p.name
    )


@pages_with("toml")
def test_settings_are_valid(page, tmp_path):
    for example in examples(page, "toml"):
        (tmp_path / "book.toml").write_text(example)
        assert load_settings(tmp_path).model_fields_set


def test_the_launchpad_example_is_valid(tmp_path):
    [example] = [each for each in examples(ROOT / "docs" / "operations.md", "yaml") if "book_files" in each]
    config = yaml.safe_load(example)
    assert dg.validate_run_config(job(), config)
    settings = load_settings(tmp_path, **config["resources"]["book_files"]["config"]["settings"])
    assert settings.loss.correlation == "fitted"


@pages_with("python")
def test_python_runs(page, demo, tmp_path, monkeypatch):
    (tmp_path / "rollrate-home").symlink_to(demo.path)
    monkeypatch.chdir(tmp_path)
    # An example may choose MLflow's store for the whole process.
    monkeypatch.setattr("mlflow.tracking._tracking_service.utils._tracking_uri", None)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")
    names = {}
    for example in examples(page, "python"):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 1


@pages_with("sh")
def test_commands_run(page, tapes, tmp_path):
    shutil.copytree(tapes, tmp_path / "my-tapes")
    lines = [
        shlex.split(line, comments=True) for example in examples(page, "sh") for line in example.splitlines()
    ]
    for program, *arguments in filter(None, lines):
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "rollrate" and arguments[0] in ELSEWHERE:
            typer.main.get_command(app).commands[arguments[0]].make_context(arguments[0], arguments[1:])
        elif program == "rollrate":
            if arguments[0] == "init":
                (tmp_path / arguments[1] / "book.toml").unlink(missing_ok=True)
            result = rollrate(*arguments, cwd=tmp_path)
            assert result.returncode == 0, (arguments, result.stderr)
        else:
            assert program in ("source", "export"), f"{program} is not run by any test"


def test_the_manual_documents_the_public_names_and_imports_no_others():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in library.__all__ if not (getattr(library, name) and name in text)] == []
    assert set(re.findall(r"from (rollrate\S*) import", text)) == {"rollrate", "rollrate.synthetic"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                anchor
            )
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
