"""A home's own SQLite databases: making MLflow's, and bringing it and Dagster's up to the installed releases."""

import io
import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from importlib import metadata, resources
from importlib.util import cache_from_source
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollrate import system
from rollrate.errors import InputError, RunFailed
from rollrate.progress import progress
from rollrate.storage.home import Home, write_atomically

if TYPE_CHECKING:
    from dagster import DagsterInstance

_DAGSTER_DATABASES = ("history/runs.db", "history/runs/index.db", "schedules/schedules.db")
_MIGRATIONS = {"mlflow": "store/db_migrations", "dagster": "_core/storage/alembic"}


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def prepare_mlflow(home: Home, database: Path) -> None:
    """Make the database, or migrate it. MLflow can resume neither, so it works on a copy.

    The caller holds the home's lock for MLflow.
    """
    for leftover in database.parent.glob(".new-*"):
        leftover.unlink()
    new = database.with_name(f".new-{uuid.uuid4().hex}")
    if not database.exists():
        _make_mlflow(new)
        system.replace(new, database)
    elif _is_behind("mlflow", database):
        with _backed_up(home, "mlflow", [database]):
            _copy(database, new)
            _upgrade_mlflow(new)
            _copy(new, database)
        new.unlink()


def migrate_dagster(home: Home, instance: "DagsterInstance") -> None:
    """The caller holds the home's lock for Dagster. A database on a server is left to its owner."""
    folder = home.path / "dagster"
    main = [folder / name for name in _DAGSTER_DATABASES]
    is_own = type(instance.run_storage).__name__ == "SqliteRunStorage" and all(map(Path.exists, main))
    if is_own and (behind := [database for database in main if _is_behind("dagster", database)]):
        files = list(dict.fromkeys([*behind, *main, *folder.glob("history/runs/*.db")]))
        with (
            _backed_up(home, "dagster", files),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            instance.upgrade()


def _make_mlflow(database: Path) -> None:
    """MLflow makes a database by replaying all its migrations. So a blank one is kept beside the compiled code."""
    blank = Path(cache_from_source(__file__)).with_name(f"mlflow-{metadata.version('mlflow')}.db")
    with suppress(OSError, sqlite3.Error, InputError):
        write_atomically(database, blank.read_bytes())
        if not _is_behind("mlflow", database):
            return
    database.unlink(missing_ok=True)
    _upgrade_mlflow(database)
    with suppress(OSError):
        write_atomically(blank, database.read_bytes())


def _upgrade_mlflow(database: Path) -> None:
    from mlflow.db import commands
    from sqlalchemy import Engine, event

    # A pool would keep the file open, and Windows could then neither rename nor remove it.
    pool = "MLFLOW_SQLALCHEMYSTORE_POOLCLASS"
    before, os.environ[pool] = os.environ.get(pool), "NullPool"

    # Nothing uses the file until it is whole, so one sync at the end serves for those of hundreds of statements.
    def sync_later(db: Any, _: object) -> None:
        if isinstance(db, sqlite3.Connection) and db.execute("PRAGMA database_list").fetchone()[2].endswith(
            database.name
        ):
            db.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")

    event.listen(Engine, "connect", sync_later)
    try:
        commands.main(["upgrade", sqlite_uri(database)], standalone_mode=False)
        with database.open("r+b") as file:
            os.fsync(file.fileno())
    finally:
        event.remove(Engine, "connect", sync_later)
        del os.environ[pool]
        os.environ.update({pool: before} if before else {})


@cache
def _revisions(library: str) -> list[str]:
    """The schemas that the installed library knows, newest first."""
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(resources.files(library) / _MIGRATIONS[library]))
    return [script.revision for script in scripts.walk_revisions()]


def _revision(database: Path) -> str:
    try:
        with closing(sqlite3.connect(database, timeout=60)) as db:
            stamped = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchall()
            rows = db.execute("SELECT version_num FROM alembic_version").fetchall() if stamped else []
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError as error:
        raise InputError(f"{database} is damaged: {error}. Restore it from a copy of the home.") from None
    return rows[0][0] if rows else ""


def _is_behind(library: str, database: Path) -> bool:
    revision, known = _revision(database), _revisions(library)
    if revision and revision not in known:
        raise InputError(
            f"{database} was written by a later {library} than {metadata.version(library)}, which is installed. "
            f"Upgrade {library}, or restore the file from the home's backups folder."
        )
    return revision != known[0]


@contextmanager
def _backed_up(home: Home, library: str, databases: list[Path]) -> Iterator[None]:
    """Copy the databases into the home's backups, and put them back if the block fails."""
    version = metadata.version(library)
    folder = home.path / "backups" / f"before-{library}-{version}-{uuid.uuid4().hex[:6]}"
    progress(f"migrating the home's databases to {library} {version}, with copies in {folder}")
    copies = {database: folder / database.relative_to(home.path) for database in databases}
    for database, copy in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        _copy(database, copy)
    try:
        yield
    except Exception as error:
        for database, copy in copies.items():
            _copy(copy, database)
        shutil.rmtree(folder, ignore_errors=True)
        raise RunFailed(
            f"{databases[0]} could not be migrated to {library} {version}, and is as it was: {error}. "
            f"Install the {library} that it was last used with."
        ) from error


def _copy(source: Path, target: Path) -> None:
    """SQLite's own copy is one transaction, and works while others have either file open."""
    with (
        closing(sqlite3.connect(source, timeout=60)) as old,
        closing(sqlite3.connect(target, timeout=60)) as new,
    ):
        old.backup(new)
