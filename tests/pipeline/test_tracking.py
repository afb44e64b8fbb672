"""An MLflow that homes share, that is down, or that is of another release; and Dagster's databases."""

import os
import re
import shutil
import sqlite3
from contextlib import closing

import mlflow
import pytest
from alembic import command as alembic
from mlflow.exceptions import MlflowException
from mlflow.store.db.utils import _get_alembic_config
from sqlalchemy import create_engine

from pipelines.instance import open_instance
from pipelines.runner import run_book
from resources.links import use_ports
from resources.registry import Registry
from resources.tracking import connect, track
from rollrate.errors import InputError, RunFailed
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
