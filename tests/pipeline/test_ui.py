"""A real `rollrate ui`, on loopback ports of its own."""

import json
import os
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import pytest

from pipelines.instance import open_instance
from rollrate.storage.home import Home
from rollrate.storage.manifest import published_book
from tests.pipeline.homes import descendants, free_ports, is_alive, keeping, wait_for
from tests.support import browser_page, query, rollrate


@pytest.fixture
def home(home):
    return Home.locate(home.path.with_name("home"))


@contextmanager
def serving(home, *options):
    """Gives the process, its two addresses, and a function that waits for it to print some text."""
    (*ports, reports), log = free_ports(3), home.path.with_name("terminal.log")
    command = ["ui", "--home", home.path, "--port", ports[0], "--mlflow-port", ports[1], *options]
    command += ["--reports-port", reports]
    environment = os.environ | {"ROLLRATE_QUIET_SECONDS": "4"}

    def printed(text):
        wait_for(lambda: text in log.read_text() or server.poll() is not None, 300)
        return text in log.read_text()

    with (
        log.open("w") as terminal,
        subprocess.Popen(
            [sys.executable, "-m", "pipelines", *map(str, command)], stdout=terminal, env=environment
        ) as server,
    ):
        try:
            assert printed("Ctrl+C")
            started = descendants(server.pid)
            yield server, [f"http://127.0.0.1:{port}" for port in ports], printed
        finally:
            server.terminate()
    try:
        wait_for(lambda: not any(map(is_alive, started)), 60)
    finally:
        for pid in filter(is_alive, started):
            os.kill(pid, signal.SIGKILL)


@pytest.fixture
def ui(home):
    with serving(home) as (server, addresses, _):
        yield addresses
    assert server.returncode == 0


def test_a_failed_delivery_is_announced_and_closing_the_terminal_ends_the_servers(home, tmp_path):
    (home.create().inbox / "drop").mkdir()
    (home.inbox / "drop" / "notes.csv").write_text("a,b\n1,2\n")
    with serving(home, "--on-failure", keeping(alerts := tmp_path / "alerts")) as (server, _, printed):
        assert printed("retrained on the first of each month")
        assert printed("notes.csv is in no known layout")
        wait_for(lambda: alerts.exists() and "notes.csv is in no known layout" in alerts.read_text(), 60)
        assert "is watching the inbox" in rollrate("status", home=home.path).stdout
        second = rollrate("ui", home=home.path)
        assert (second.returncode, "already running" in second.stderr) == (2, True)
        server.send_signal(signal.SIGHUP)
        server.wait(60)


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
        labels = published_book(home, "drop").steps["labels"]
        assert (labels.dagster_run, labels.kept_by) == (run.run_id, latest.run_id)
