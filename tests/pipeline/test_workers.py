"""Scale-out, with a real Redis server on loopback and two worker processes."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import dagster as dg
import pytest

from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.books import PARTITION_TAG, hold_book
from resources.lake import BookStore
from resources.shards import Dealt, ShardFiles
from resources.workers import require_workers
from rollrate.errors import InputError
from rollrate.notes import collect_notes, note
from rollrate.storage.home import Home
from tests.pipeline.homes import assert_same, free_ports, results, wait_for
from tests.support import rollrate

pytestmark = pytest.mark.xdist_group("demo")
ROOT = Path(__file__).parents[2]


@contextmanager
def running(command, log, **options):
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serving(root, workers):
    """A home that some workers serve, and the environment that sends runs to them."""
    pytest.importorskip("dagster_celery")
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    home, [port] = Home.locate(root / "home"), free_ports(1)
    environment = os.environ | {"ROLLRATE_BROKER": f"redis://127.0.0.1:{port}/0", "PYTHONPATH": str(ROOT)}
    with ExitStack() as stack:
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", root]
        stack.enter_context(running(redis, root / "redis.log"))
        wait_for(lambda: "Ready to accept" in (root / "redis.log").read_text())
        logs = [root / f"worker-{number}.log" for number in range(workers)]
        for log in logs:
            worker = [sys.executable, "-m", "tests.pipeline.doomed", "worker", "--home", home.path]
            stack.enter_context(running(worker, log, env=environment))
        wait_for(lambda: all(" ready." in log.read_text() for log in logs), 180)
        yield home, environment


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("cluster"), 2) as served:
        yield served


def steps_with(home, kind):
    """The steps of the latest run that had an event of this kind."""
    with open_instance(home) as instance:
        logs = instance.all_logs(instance.get_runs()[0].run_id, dg.DagsterEventType[kind])
    return [entry.step_key for entry in logs]


def test_two_workers_give_the_local_runs_results(cluster, demo):
    shared, environment = cluster
    out = demo.path / "demo" / "demo-mortgages"
    options = ["--macro", out / "macro", "--book", "demo-mortgages"]
    result = rollrate("run", out / "tapes", *options, home=shared.path, env=environment)
    assert result.returncode == 0, result.stderr
    assert "Warning:" not in result.stderr
    assert " panel (" in result.stderr
    expected = results(demo, "demo-mortgages")
    assert all(len(expected[name]) for name in ("state_forecasts", "projection", "ecl", "loss_summary"))
    assert_same(results(shared, "demo-mortgages"), expected)

    sharded = {key.split(".")[0] for key in steps_with(shared, "STEP_SUCCESS") if key.endswith("[1]")}
    assert sharded >= {"raw", "panel", "features", "state_forecasts", "projection"}
    with open_instance(shared) as instance:
        events = [entry.dagster_event for entry in instance.all_logs(instance.get_runs()[-1].run_id)]
    details = [event.engine_event_data.metadata for event in events if event and event.is_engine_event]
    assert len({each["Celery worker"].text for each in details if "Celery worker" in each}) == 2


def test_a_run_on_workers_takes_the_book_before_any_step_starts(cluster, demo, tmp_path):
    home, environment = cluster
    tapes, log = demo.path / "demo" / "demo-mortgages" / "tapes", tmp_path / "run.log"
    command = [sys.executable, "-m", "pipelines", "run", tapes, "--book", "held", "--until", "panel"]
    with ExitStack() as stack:
        with home.lock("held"):
            run = stack.enter_context(running([*command, "--home", home.path], log, env=environment))
            wait_for(lambda: "waiting for another run of held" in log.read_text(), 120)
        assert run.wait(300) == 0, log.read_text()


def test_a_worker_refuses_a_step_of_a_run_that_has_lost_the_book(tmp_path, monkeypatch):
    celery = pytest.importorskip("celery")
    home = Home.locate(tmp_path / "home").create()
    monkeypatch.setenv("ROLLRATE_HOME", str(home.path))
    store = BookStore(home, "book")
    store.begin("later")

    @celery.Celery(set_as_current=False).task(shared=False)
    def step(run_id):
        run = dg.DagsterRun("job", run_id, tags={PARTITION_TAG: "book"})
        with hold_book(dg.DagsterInstance.ephemeral(), run):
            return "ran"

    assert step("later") == "ran"
    with pytest.raises(dg.Failure, match="no longer holds the book"):
        step("killed")
    assert store.draft().run == "later"


def test_a_shard_whose_worker_is_killed_is_retried_and_a_step_with_none_left_fails(home, tapes, tmp_path):
    (tapes / "book.toml").write_text("shard_rows = 250")
    run_book(home, "a", "features", folder=tapes)
    (tmp_path / "cluster").mkdir()
    with serving(tmp_path / "cluster", 2) as (shared, environment):
        options = {"home": shared.path, "env": environment | {"ROLLRATE_LOST_SECONDS": "4"}, "timeout": 600}
        for order in ("shard.process", "shard.worker"):
            (shared.path / order).touch()
        result = rollrate("run", tapes, "--book", "a", "--until", "features", **options)
        assert result.returncode == 0, result.stderr
        assert_same(results(shared, "a"), results(home, "a"))
        assert [key.split("[")[0] for key in steps_with(shared, "STEP_UP_FOR_RETRY")] == ["panel.shard"] * 2
        assert {"raw.shard[1]", "panel.shard[2]", "features.shard[2]"} <= set(
            steps_with(shared, "STEP_SUCCESS")
        )

        (shared.path / "labels.worker").touch()
        result = rollrate("run", tapes, "--book", "a", "--until", "labels", **options)
        assert (result.returncode, "labels did not finish. No worker answers" in result.stderr) == (1, True)
        assert not any("shard" in key for key in steps_with(shared, "STEP_START"))
        assert "reading the tapes (unchanged)" in result.stderr


def test_results_come_back_with_their_notes_unless_an_input_has_changed_since_the_deal(tmp_path):
    def gathered(settings):
        files = ShardFiles(tmp_path, "run", "step")
        with pytest.raises(Dealt):
            files.deal([partial(note, "info", "from a worker"), partial(abs, -2)], lambda: {"settings": "a"})
        files.make(0)
        with collect_notes() as notes:
            return list(files.gather([partial(abs, -3)], {"settings": settings}.get)), [n.text for n in notes]

    assert gathered("a") == ([None, 2], ["from a worker"])
    assert gathered("b") == ([3], [])


def test_bad_input_on_a_worker_exits_2(cluster, tmp_path):
    home, environment = cluster
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    result = rollrate("run", tmp_path, "--book", "bad", "--until", "panel", home=home.path, env=environment)
    assert (result.returncode, "a.csv is in no known layout" in result.stderr) == (2, True), result.stderr


def test_a_broker_that_does_not_answer_is_refused(monkeypatch):
    pytest.importorskip("dagster_celery")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("ROLLRATE_BROKER", f"redis://:secret@127.0.0.1:{closed.getsockname()[1]}/0")
        with pytest.raises(InputError, match="no Redis server that answers") as error:
            require_workers()
    assert "secret" not in str(error.value)


@pytest.fixture(scope="module")
def over_tls(tmp_path_factory):
    """The address of a Redis server that speaks only TLS, and the file of its certificate."""
    pytest.importorskip("dagster_celery")
    if not (shutil.which("redis-server") and shutil.which("openssl")):
        pytest.skip("redis-server or openssl is not installed")
    root, [port] = tmp_path_factory.mktemp("tls"), free_ports(1)
    key, certificate = root / "key.pem", root / "certificate.pem"
    signing = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*signing.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    redis = f"redis-server --bind 127.0.0.1 --port 0 --tls-port {port} --tls-auth-clients no".split()
    files = ["--tls-cert-file", certificate, "--tls-key-file", key, "--dir", root, "--save", ""]
    with running([*redis, *files], root / "redis.log"):
        wait_for(lambda: "Ready to accept" in (root / "redis.log").read_text(), 30)
        yield f"rediss://127.0.0.1:{port}/0", certificate


@pytest.mark.parametrize("option", ["", "&ssl_cert_reqs=CERT_REQUIRED"])
def test_a_run_goes_to_a_worker_over_tls(over_tls, tapes, tmp_path, option):
    environment = os.environ | {"ROLLRATE_BROKER": "{}?ssl_ca_certs={}".format(*over_tls) + option}
    home, log = Home.locate(tmp_path / "home"), tmp_path / "worker.log"
    command = [sys.executable, "-m", "pipelines", "worker", "--home", home.path]
    with running(command, log, env=environment) as worker:
        wait_for(lambda: " ready." in log.read_text() or worker.poll() is not None, 120)
        result = rollrate("run", tapes, "--until", "raw", home=home.path, env=environment)
        assert result.returncode == 0, result.stderr
    assert worker.returncode == 0
    assert "succeeded" in log.read_text()


def test_a_broker_whose_certificate_is_unknown_is_refused(over_tls, command, monkeypatch):
    monkeypatch.setenv("ROLLRATE_BROKER", over_tls[0])
    result = command("worker")
    assert (result.status, "ssl_ca_certs=FILE" in result.err) == (2, True)


def test_a_worker_that_crashes_exits_1(cluster):
    home, environment = cluster
    script = "from celery.worker.consumer import Consumer; Consumer.start = None; import pipelines.__main__"
    command = [sys.executable, "-c", script, "worker", "--home", home.path]
    result = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=120, check=False
    )
    assert (result.returncode, "Unrecoverable error" in result.stderr) == (1, True), result.stderr
