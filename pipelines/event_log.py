"""Dagster's SQLite event log, with its files kept open for the length of a run.

Dagster makes a new engine for each statement. So SQLAlchemy compiles each afresh, and SQLite syncs and checkpoints
the file every time that it is closed, which is most of a small book's run. The files are the same either way.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage
from dagster._core.storage.event_log.sqlite.sqlite_event_log import SQLITE_BUSY_TIMEOUT_SECONDS

_OTHER_STORAGE = {"storage", "run_storage", "event_log_storage", "schedule_storage"}


def kept_open(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """What to add to the settings of the instance in this folder. Storage that the user has chosen stays."""
    config = {"base_dir": str(folder / "history" / "runs")}
    ours = {"module": __name__, "class": OpenEventLog.__name__, "config": config}
    return {} if _OTHER_STORAGE & settings.keys() else {"event_log_storage": ours}


class OpenEventLog(SqliteEventLogStorage):
    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, sqlalchemy.Engine] = {}
        self._tables: list[str] = []
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    @contextmanager
    def _connect(self, shard: str) -> Iterator[sqlalchemy.Connection]:
        with self._db_lock, self._engine(shard).begin() as connection:
            yield connection

    def has_table(self, table_name: str) -> bool:
        if table_name not in self._tables:
            self._tables = sqlalchemy.inspect(self._engine("index")).get_table_names()
        return table_name in self._tables

    def dispose(self) -> None:
        while self._engines:
            self._engines.popitem()[1].dispose()
        super().dispose()

    def _engine(self, shard: str) -> sqlalchemy.Engine:
        if shard not in self._engines:
            engine = sqlalchemy.create_engine(
                self.conn_string_for_shard(shard), connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS}
            )
            self._initdb(engine)
            engine.dispose()
            sqlalchemy.event.listen(engine, "connect", _sync_less)
            self._engines[shard] = engine
        return self._engines[shard]


def _sync_less(db: sqlite3.Connection, _: object) -> None:
    """With a write-ahead log, a power cut can then lose the last events but cannot damage the file."""
    if db.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        db.execute("PRAGMA synchronous = NORMAL")
