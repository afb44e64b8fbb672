"""A real `rollrate ui`, on loopback ports of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys
import urllib.request

import pytest

from pipelines.instance import open_instance
from rollrate.storage.home import Home
from tests.pipeline.homes import free_ports, wait_for
from tests.support import browser_page, query


@pytest.fixture
def home(home):
    return Home.locate(home.path.with_name("home"))


@pytest.fixture
def ui(home):
    port, mlflow_port = free_ports(2)
    command = [
        sys.executable,
        "-m",
        "pipelines",
        "ui",
        "--home",
        home.path,
        "--port",
        port,
        "--mlflow-port",
        mlflow_port,
    ]
    environment = os.environ | {"ROLLRATE_QUIET_SECONDS": "8"}
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment
    ) as server:
        try:
            assert any("Ctrl+C" in line for line in server.stdout)
            yield f"http://127.0.0.1:{port}", f"http://127.0.0.1:{mlflow_port}"
        finally:
            server.terminate()
        assert server.wait(120) == 0
    for number in (port, mlflow_port):
        with socket.socket() as probe:
            assert probe.connect_ex(("127.0.0.1", number)) != 0


def test_a_drop_starts_one_run_and_an_asset_can_be_materialised_in_the_browser(home, tapes, ui):
    dagster, mlflow = ui
    shutil.copytree(tapes, home.inbox / "drop")
    (home.inbox / "drop" / "next.txt.part").write_text("half a file")
    with open_instance(home) as instance:

        def finished(count):
            runs = instance.get_runs()
            return len(runs) >= count and all(run.is_finished for run in runs) and runs

        [run] = wait_for(lambda: finished(1))
        assert run.is_success
        assert query(home, "SELECT book, count(*) FROM loans GROUP BY book") == [("drop", 40)]
        assert home.report("drop").exists()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{mlflow}/api/2.0/mlflow/experiments/get-by-name?experiment_name=drop") as answer:
            assert json.load(answer)["experiment"]["name"] == "drop"

        with browser_page() as page:
            page.route(lambda url: not url.startswith(dagster), lambda route: route.abort())
            page.goto(f"{dagster}/assets/labels?view=lineage&lineageScope=upstream&lineageDepth=3")
            page.get_by_text("raw", exact=True).first.wait_for()
            page.goto(f"{dagster}/assets/labels")
            page.get_by_role("button", name="Materialize").first.click()
            page.get_by_role("dialog").get_by_text("All", exact=True).click()
            page.get_by_role("button", name="Launch 1 run").click()
            # The page's requests are routed only while Playwright is being called.
            latest, _ = wait_for(lambda: page.wait_for_timeout(500) or finished(2), 300)
        assert latest.is_success
        assert query(home, "SELECT dagster_run FROM lineage WHERE asset = 'labels'") == [(latest.run_id,)]
