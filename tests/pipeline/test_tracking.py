"""An MLflow that homes share, that is down, or that is of another release; and Dagster's databases."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from importlib import metadata

import dagster as dg
import mlflow
import polars as pl
import pytest
from alembic import command as alembic
from dagster._core.storage.event_log import SqliteEventLogStorage
from mlflow.exceptions import MlflowException
from mlflow.store.db.utils import _get_alembic_config
from sqlalchemy import create_engine

from pipelines.event_log import OpenEventLog
from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.links import use_ports
from resources.logged_model import MODEL_FILE, write_model
from resources.registry import Registry
from resources.tracking import connect, runs_logged, track
from rollrate.errors import InputError, RunFailed
from rollrate.models.learning import serving
from rollrate.notes import collect_notes
from rollrate.storage.home import Home
from tests.release.pins import STORED_BOOK, unpack_home
from tests.support import query

pytestmark = pytest.mark.xdist_group("tracking")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return unpack_home(tmp_path_factory.mktemp("released"))


@pytest.fixture
def stored(released, home):
    """A copy of the home that the first release built."""
    shutil.copytree(released, home.path)
    return home


@pytest.fixture(scope="module")
def saved(released):
    return Registry(Home.locate(released), STORED_BOOK, "state").champion()


@pytest.fixture
def shared(saved, released, tmp_path, monkeypatch):
    """Points every home at one MLflow. Gives a function that makes a home's model the champion of its book `loans`."""
    monkeypatch.setenv(
        "MLFLOW_TRACKING_URI", f"sqlite:///{shutil.copy(released / 'mlflow/mlflow.db', tmp_path)}"
    )

    def crown(home):
        registry, model = (
            Registry(home.create(), "loans", "state"),
            saved.model_copy(update={"name": home.path.name}),
        )
        with track(home, "loans", "fit", {"dagster.run_id": home.path.name}, {}) as log:
            log.text("model/data/model.json", model.model_dump_json())
        registry.move_alias(registry.register(log.id, model).version)
        return registry

    return crown


def sql(database, statement):
    with closing(sqlite3.connect(database)) as db, db:
        return db.execute(statement).fetchall()


def champion(home, **options):
    return getattr(Registry(home.create(), "loans", "state", **options).champion(), "name", None)


def test_homes_on_one_mlflow_keep_their_own_champions_and_files(shared, tmp_path):
    first, second = (Home.locate(tmp_path / name) for name in ("first", "second"))
    assert shared(first).name == "loans-state"
    assert champion(second) is None
    with collect_notes() as notes:
        name = shared(second).name
    assert name in notes[0].text
    assert (champion(first), champion(second)) == ("first", "second")
    assert [len(list(home.path.rglob("model.json"))) for home in (first, second)] == [1, 1]


def test_a_copied_home_does_not_take_up_the_originals_later_champion(shared, tmp_path):
    first, copy = (Home.locate(tmp_path / name) for name in ("first", "copy"))
    shared(first)
    shutil.copytree(first.path, copy.path)
    assert champion(copy) == "first"
    shared(first)
    with pytest.warns(UserWarning, match="is another home's"):
        assert champion(copy) is None


def test_a_champion_from_before_the_ledger_is_known_by_its_dagster_run(shared, tmp_path):
    shared(Home.locate(tmp_path / "first"))
    moved = Home.locate(tmp_path / "moved")
    assert champion(moved, has_run="first".__eq__) == champion(moved) == "first"


def test_an_outage_while_publishing_is_told_truly_and_blocks_nothing(stored, command, monkeypatch):
    def down(*_, **__):
        raise MlflowException("API request to http://user:secret@127.0.0.1 failed")

    def alias():
        return connect(stored).get_registered_model("stored-monthly").aliases.get("champion")

    folder = stored.inbox / STORED_BOOK
    connect(stored).delete_registered_model_alias("stored-monthly", "champion")
    before = query(stored, "SELECT dagster_run FROM lineage WHERE asset = 'panel'")
    with monkeypatch.context() as outage:
        outage.setattr(mlflow.MlflowClient, "set_registered_model_alias", down)
        result = command("run", folder, "--until", "monthly_model")
        assert query(stored, "SELECT dagster_run FROM lineage WHERE asset = 'panel'") != before
        assert "unchanged" not in result.err
        assert (result.status, "are published, but MLflow's alias" in result.err) == (0, True), result.err
        assert "secret" not in result.err

        outage.setattr(mlflow.MlflowClient, "get_experiment_by_name", down)
        with pytest.raises(RunFailed, match=r"unchanged\. MLflow could not be used"):
            run_book(stored, STORED_BOOK, "transitions")
        run_book(stored, STORED_BOOK, "macro")
        assert "MLflow's alias" in command("status").out
    assert alias() is None
    run_book(stored, STORED_BOOK, "macro")
    assert (int(alias()), "MLflow's alias" in command("status").out) == (3, False)


def downgrade_mlflow(database):
    engine = create_engine(f"sqlite:///{database}")
    with engine.begin() as connection:
        config = _get_alembic_config("")
        config.attributes["connection"] = connection
        alembic.downgrade(config, "-1")
    engine.dispose()
    return sql(database, "SELECT * FROM alembic_version")


def test_an_older_mlflow_database_is_backed_up_and_migrated(stored, monkeypatch):
    database = stored.path / "mlflow" / "mlflow.db"
    old = downgrade_mlflow(database)
    with monkeypatch.context() as broken:
        broken.setattr(alembic, "upgrade", lambda *_: 1 / 0)
        with pytest.raises(RunFailed, match="could not be migrated"):
            connect(stored)
    assert sql(database, "SELECT * FROM alembic_version") == old

    assert Registry(stored, STORED_BOOK, "state").champion().version == 1
    connect(stored)
    [backup] = stored.path.glob("backups/*/mlflow/mlflow.db")
    assert (
        sql(backup, "SELECT * FROM alembic_version") == old != sql(database, "SELECT * FROM alembic_version")
    )


def test_the_homes_database_is_read_as_mlflow_reads_it(stored, monkeypatch):
    client, name = connect(stored), f"{STORED_BOOK}-state"
    first = client.get_model_version(name, "1")
    for number in range(10):
        client.create_model_version(name, first.source, first.run_id if number else None)
    client.set_model_version_tag(name, "10", "approved", "yes")
    client.set_model_version_tag(name, "10", "a", "")
    client.set_registered_model_alias(name, "another", "10")
    client.delete_model_version(name, "4")
    runs = [run.info.run_id for run in client.search_runs([client.get_run(first.run_id).info.experiment_id])]
    client.delete_run(runs[0])

    def read():
        registry = Registry(stored, STORED_BOOK, "state")
        return (
            registry.as_found,
            registry.run_url(1),
            [run.url for run in runs_logged(stored, STORED_BOOK, runs[1:])],
        )

    read()  # The ledger learns which versions are this home's.
    with monkeypatch.context() as without:
        without.delattr(mlflow, "MlflowClient")
        direct = read()
    assert [run.id for run in runs_logged(stored, STORED_BOOK, runs)] == runs[1:]
    for module in ("tracking", "registry"):
        monkeypatch.setattr(f"resources.{module}.look_up", lambda *_: None)
    assert direct == read()
    assert ("4" in direct[0].versions, direct[0].aliases["another"]) == (False, "10")


@pytest.mark.parametrize("blank", [b"", b"damaged" * 999], ids=["empty", "damaged"])
def test_a_new_mlflow_database_is_whole_whatever_blank_one_was_kept(home, tmp_path, monkeypatch, blank):
    monkeypatch.setattr("resources.databases.cache_from_source", lambda _: tmp_path / "compiled")
    kept = tmp_path / f"mlflow-{mlflow.__version__}.db"
    kept.write_bytes(blank)
    assert connect(home.create()).create_experiment("first") == "1"

    monkeypatch.setattr(alembic, "upgrade", lambda *_: 1 / 0)
    assert connect(Home.locate(tmp_path / "second").create()).create_experiment("second") == "1"


def test_a_logged_model_has_what_mlflow_itself_would_write(stored, tmp_path):
    saved, ours, theirs = Registry(stored, STORED_BOOK, "state").version(1), tmp_path / "a", tmp_path / "b"
    ours.mkdir()
    write_model(ours, saved, pl.Schema(dict.fromkeys(saved.model.inputs, pl.Float64)))
    mlflow.pyfunc.save_model(
        theirs,
        loader_module=serving.__name__,
        data_path=ours / MODEL_FILE,
        pip_requirements=[f"rollrate>={metadata.version('rollrate')}"],
    )

    def read(folder):
        files = sorted(path.relative_to(folder) for path in folder.rglob("*"))
        flavour = {"code": None} | mlflow.models.Model.load(folder).flavors["python_function"]
        return files, flavour, (folder / "requirements.txt").read_text().split()

    assert read(ours) == read(theirs)


def test_events_are_stored_as_dagster_stores_them(tmp_path):
    @dg.asset(check_specs=[dg.AssetCheckSpec("whole", asset="table")])
    def table():
        yield dg.MaterializeResult(data_version=dg.DataVersion("1"))
        yield dg.AssetCheckResult(passed=False)

    with dg.DagsterInstance.ephemeral() as instance:
        runs = [dg.materialize([table], instance=instance).run_id for _ in range(2)]
        events = [event for run in runs for event in instance.all_logs(run)]

    def stored(kind):
        log = kind(str(tmp_path / kind.__name__))
        for event in events:
            log.store_event(event)
        # Read while it is open, as the UI does.
        rows = {
            (file.name, name): sql(file, f"SELECT {columns} FROM {name}")
            for file in (tmp_path / kind.__name__).glob("*.db")
            for name, columns in sql(
                file,
                "SELECT t.name, group_concat('[' || c.name || ']') FROM sqlite_master t, pragma_table_info(t.name) c "
                "WHERE t.type = 'table' AND c.name NOT IN ('create_timestamp', 'migration_completed') GROUP BY 1",
            )
        }
        log.dispose()
        return rows

    ours = stored(OpenEventLog)
    assert ours == stored(SqliteEventLogStorage)
    assert len(ours["index.db", "asset_check_executions"]) == 2


def test_older_dagster_databases_are_backed_up_and_migrated(stored):
    database, index = (
        stored.path / "dagster/history/runs.db",
        "SELECT 1 FROM sqlite_master WHERE name = 'backfill_tags'",
    )
    [(head,)] = sql(database, "SELECT * FROM alembic_version")
    # As it was before Dagster 1.9.
    sql(database, "UPDATE alembic_version SET version_num = '284a732df317'")
    sql(database, "DROP TABLE backfill_tags")
    with open_instance(stored) as instance:
        assert len(instance.get_runs()) == 2
    assert (sql(database, "SELECT * FROM alembic_version"), sql(database, index)) == ([(head,)], [(1,)])
    [backup] = stored.path.glob("backups/*/dagster/history/runs.db")
    assert (sql(backup, index), sql(backup, "SELECT count(*) FROM runs")) == ([], [(2,)])


@pytest.mark.parametrize(
    ("file", "use"), [("mlflow/mlflow.db", connect), ("dagster/history/runs.db", open_instance)]
)
def test_a_database_of_a_later_release_is_refused(stored, file, use):
    sql(stored.path / file, "UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(InputError, match="was written by a later"):
        use(stored)


def test_a_book_named_default_writes_only_in_the_home(home, tapes, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    run_book(home, "Default", "transitions", folder=tapes)
    [(run,)] = query(home, "SELECT mlflow_runs FROM lineage WHERE asset = 'transitions'")
    assert connect(home).get_run(run).info.artifact_uri.startswith(home.path.as_uri())
    assert list((tmp_path / "here").iterdir()) == []


def test_links_of_earlier_and_later_runs_follow_the_uis_ports(stored, tapes):

    def linked_ports():
        with open_instance(stored) as instance:
            events = [entry for run in instance.get_runs() for entry in instance.all_logs(run.run_id)]
        client = connect(stored)
        runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
        return [
            set(re.findall(r"http://127.0.0.1:(\d+)/", str(each)))
            for each in ([r.data.tags for r in runs], events)
        ]

    assert linked_ports() == [{"3000"}, {"5000"}]
    use_ports(stored, {"dagster": 3111, "mlflow": 5111})
    # A run from the command line has only the home to go by.
    for variable in ("ROLLRATE_DAGSTER_PORT", "ROLLRATE_MLFLOW_PORT"):
        del os.environ[variable]
    run_book(stored, "later", "transitions", folder=tapes)
    assert linked_ports() == [{"3111"}, {"5111"}]
