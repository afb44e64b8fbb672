"""The command line, as a user runs it."""

import csv
import hashlib
import io
import json
import shutil
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import dagster as dg
import openpyxl
import pytest

from pipelines.export import export_book
from pipelines.index import serving_reports
from resources.tracking import connect
from rollrate.storage.home import Home
from tests.pipeline.homes import free_ports
from tests.support import query, rollrate

pytestmark = pytest.mark.xdist_group("commands")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A folder with a small synthetic book and the home that it was run in, and what the run printed."""
    root = tmp_path_factory.mktemp("commands")
    assert (
        rollrate("synth", root / "out", "--layout", "fannie-legacy", "--loans", 60, "--seed", 3).returncode
        == 0
    )
    acquisition = next((root / "out" / "tapes").glob("Acquisition*"))
    first, *rest = acquisition.read_text().splitlines()
    cells = first.split("|")
    acquisition.write_text("\n".join(["|".join([*cells[:2], "=1+1", *cells[3:]]), *rest]))
    result = rollrate(
        "run", root / "out" / "tapes", "--macro", root / "out" / "macro", "--book", "b", home=root / "home"
    )
    assert result.returncode == 0, result.stderr
    return root, result


def test_a_run_ends_with_a_summary_and_the_reports_path(done):
    root, result = done
    assert "b (synthetic): 60 loans" in result.stdout
    assert result.stdout.splitlines()[-1] == f"Report: {root / 'home/reports/b/index.html'}"
    assert "Synthetic data" in (root / "home/reports/b/index.html").read_text()
    assert result.stdout.splitlines()[-2] == f"Summary: {root / 'home/reports/b/summary.html'}"
    assert "Tie-out" in (root / "home/reports/b/summary.html").read_text()
    assert 0 < result.stdout.count("  warning: ") + result.stdout.count("  assumed: ") <= 5
    assert "STEP_START" not in result.stderr + result.stdout
    assert "Warning" not in result.stderr


def test_the_workbook_opens_on_numbers_that_add_up_to_the_warehouses(done):
    root, home = done[0], Home.locate(done[0] / "home")
    export_book(home, "b", root / "b.xlsx")
    book = openpyxl.load_workbook(root / "b.xlsx")
    assert book.sheetnames[:4] == ["Summary", "Contents", "Columns", "allowance_summary"]
    rows = list(book["Summary"].values)
    start = [row[0] for row in rows].index("CECL allowance (USD)")
    first = dict(zip(rows[start + 1], rows[start + 2], strict=True))
    [stored] = query(home, "SELECT balance, allowance FROM allowance_summary WHERE standard = 'cecl'")
    assert (first["Balance"], first["Allowance"]) == pytest.approx(stored)


def test_the_index_leads_to_the_pages_that_dagster_links_to_and_to_no_other_file(done):
    home, [port] = Home.locate(done[0] / "home"), free_ports(1)

    def get(path, **headers):
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.read()

    with dg.DagsterInstance.from_config(str(home.path / "dagster")) as instance:
        report, allowance = (
            instance.get_latest_materialization_event(dg.AssetKey(name)).asset_materialization.metadata
            for name in ("report", "allowance_summary")
        )
    [(stored,)] = query(home, "SELECT sum(allowance) FROM allowance_summary WHERE standard = 'cecl'")
    assert allowance["allowance_cecl"].value == pytest.approx(stored)
    link = urlsplit(report["open_summary"].url).path
    with serving_reports(home, port):
        index = get("/")[1].decode()
        assert (f'href="{link}"' in index, f"{stored:,.0f} USD CECL" in index) == (True, True)
        assert get(link) == (200, home.summary("b").read_bytes())
        assert get("/reports/b/../../warehouse.duckdb")[0] == 404
        assert get(link, Host="example.com")[0] == 403


def test_thin_models_are_skipped_with_a_reason(done):
    notes = query(
        done[0] / "home", "SELECT text FROM notes WHERE kind = 'skipped' AND step = 'state_forecasts'"
    )
    assert "needs 50" in notes[0][0]


def test_the_matrix_run_links_to_dagster_and_records_the_files(done, tmp_path):
    root, _ = done
    [(dagster_run, mlflow_run)] = query(
        root / "home", "SELECT dagster_run, mlflow_runs FROM lineage WHERE asset = 'transitions'"
    )
    client = connect(Home.locate(root / "home"))
    run = client.get_run(mlflow_run)
    assert run.info.status == "FINISHED"
    assert run.data.tags["dagster.run_id"] == dagster_run
    hashes = json.loads(
        Path(client.download_artifacts(mlflow_run, "input_hashes.json", str(tmp_path))).read_text()
    )
    assert hashes == {
        tape.name: hashlib.sha256(tape.read_bytes()).hexdigest() for tape in root.glob("out/tapes/*.txt")
    }


def test_sql_prints_csv_in_which_text_stays_text(done):
    result = rollrate(
        "sql", "SELECT seller, -1.5 AS x FROM loans WHERE seller LIKE '=%'", "--csv", home=done[0] / "home"
    )
    assert list(csv.reader(io.StringIO(result.stdout))) == [["seller", "x"], ["'=1+1", "-1.5"]]


def test_sql_prints_a_table(done):
    result = rollrate("sql", "SELECT count(*) AS loans FROM loans", home=done[0] / "home")
    assert result.stdout.split()[::2] == ["loans", "60"]


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({}, [], "is empty"),
        ({"notes.csv": "a,b\n1,2\n"}, [], "notes.csv is in no known layout"),
        ({"book.toml": "[loss]\nlgdd = 0.2"}, [], "Did you mean lgd?"),
        ({}, ["--as-of", "March"], "YYYY-MM"),
        ({}, ["--until", "pannel"], "Did you mean panel?"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results(done, tmp_path, files, options, message):
    home = shutil.copytree(done[0] / "home", tmp_path / "home")
    before = query(home, "FROM lineage")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    result = rollrate("run", tmp_path, "--book", "b", *options, home=home)
    assert result.returncode == 2
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert query(home, "FROM lineage") == before
    assert query(home, "SELECT count(DISTINCT loan_id) FROM panel") == [(60,)]


def test_a_bad_query_exits_2(done):
    result = rollrate("sql", "SELECT * FROM lons", home=done[0] / "home")
    assert (result.returncode, "loans" in result.stderr) == (2, True)


def test_a_run_with_nothing_changed_loads_no_numerical_library_and_no_mlflow(tapes, home):
    heavy = {"mlflow", "numba", "pandas", "scipy.special", "scipy.optimize", "sklearn", "torch"}
    script = (
        f"import sys, pipelines.cli as cli; cli.app(standalone_mode=False); print({heavy} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, "run", tapes, "--home", home.path]
    first, second = (subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2))
    assert "mlflow" in first.stdout.splitlines()[-1]
    assert second.stdout.splitlines()[-1] == "set()"


def test_help_imports_nothing_heavy():
    script = "import sys, pipelines.cli; print(sorted({'torch', 'mlflow', 'dagster', 'polars'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
