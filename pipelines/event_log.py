"""Dagster's SQLite event log, with its files kept open for the length of a run.

Dagster makes a new engine for each statement. So SQLAlchemy compiles each afresh, and SQLite syncs and checkpoints
the file every time that it is closed, which is most of a small book's run. It also asks the same questions for each of
a run's events. The files are the same either way, and each event is committed before the run goes on.
"""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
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
        self._connections: dict[str, sqlalchemy.Connection] = {}
        self._found: set[tuple[object, ...]] = set()
        self._turn = threading.RLock()
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    @contextmanager
    def _connect(self, shard: str) -> Iterator[sqlalchemy.Connection]:
        """A transaction, or the one that has begun."""
        with self._turn:
            connection = self._connection(shard)
            with nullcontext() if connection.in_transaction() else connection.begin():
                yield connection

    def has_table(self, table_name: str) -> bool:
        return self._lasting(super().has_table, table_name)

    def has_secondary_index(self, name: str) -> bool:
        return self._lasting(super().has_secondary_index, name)

    def has_dynamic_partition(self, partitions_def_name: str, partition_key: str) -> bool:
        return self._lasting(super().has_dynamic_partition, partitions_def_name, partition_key)

    def _has_asset_key_col_on_connection(self, conn: sqlalchemy.Connection, column_name: str) -> bool:
        return self._lasting(super()._has_asset_key_col_on_connection, conn, column_name)

    def _lasting(self, has: Callable[..., bool], *what: Any) -> bool:
        """What has been found once is there for the rest of the run."""
        if (key := (has.__name__, *what)) not in self._found and has(*what):
            self._found.add(key)
        return key in self._found

    def dispose(self) -> None:
        with self._turn:
            while self._connections:
                self._connections.popitem()[1].close()
        super().dispose()

    def _connection(self, shard: str) -> sqlalchemy.Connection:
        if shard not in self._connections:
            engine = sqlalchemy.create_engine(
                self.conn_string_for_shard(shard),
                poolclass=sqlalchemy.NullPool,
                connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS, "check_same_thread": False},
            )
            self._initdb(engine)
            sqlalchemy.event.listen(engine, "connect", _sync_less)
            self._connections[shard] = engine.connect()
        return self._connections[shard]


def _sync_less(db: sqlite3.Connection, _: object) -> None:
    """With a write-ahead log, a power cut can then lose the last events but cannot damage the file."""
    if db.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        db.execute("PRAGMA synchronous = NORMAL")
